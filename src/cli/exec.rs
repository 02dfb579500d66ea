//! `tunhop exec`: moves to a network whose only way out is the node, and becomes the command.
//! Its exit status and signals are then the command's own.

use std::ffi::OsString;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use clap::Args;
use ipnetwork::IpNetwork;

use super::options::Socket;
use crate::agent::control::{Client, Question, Request, Status};
use crate::agent::set_up_link;
use crate::os::netlink::{self, MAIN_TABLE, Netlink, Target};
use crate::os::tun::{DEVICE_PATH, Tun};
use crate::os::{descriptors, namespace};

const DEVICE: &str = "tunhop0";
/// Also where the C library asks when there is no resolv.conf to replace.
const DNS: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 53);
/// They point at the host's network, which the command cannot reach.
const PROXY_VARIABLES: [&str; 6] =
    ["http_proxy", "https_proxy", "all_proxy", "HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"];

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    socket: Socket,
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    command: Vec<OsString>,
}

pub fn run(options: &Options) -> Result<()> {
    let status: Status = Client::ask(&options.socket.path(), Question::Status)?;
    let (mut node, ()) = Client::open(&options.socket.path(), &Request::Exec)?;
    namespace::isolate()
        .with_context(|| format!("cannot make a network for the command: {}", namespace::NOT_ALLOWED))?;
    let tun = Tun::open_offloaded(DEVICE, 1).with_context(|| {
        format!("cannot open {DEVICE_PATH}; run `sudo modprobe tun && sudo chmod 0666 {DEVICE_PATH}`, or use the proxy instead")
    })?;
    set_up_network(&status.addresses)?;
    take_over_names().context("cannot point the command's resolver at the mesh")?;

    let (udp, tcp, process) =
        (UdpSocket::bind(DNS)?, TcpListener::bind(DNS)?, descriptors::of_this_process()?);
    node.hand_over(&[tun.writer.as_fd(), udp.as_fd(), tcp.as_fd(), process.as_fd()])?;
    let mut command = Command::new(&options.command[0]);
    for name in PROXY_VARIABLES {
        command.env_remove(name);
    }
    Err(become_command(command.args(&options.command[1..])).into())
}

#[derive(Debug, thiserror::Error)]
#[error("cannot run {program}: {cause}")]
pub struct NotRun {
    program: String,
    cause: std::io::Error,
}

impl NotRun {
    /// A shell's, so that a script can tell it from the command's own failure.
    pub fn status(&self) -> u8 {
        if self.cause.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 }
    }
}

/// Returns only if that fails.
pub fn become_command(command: &mut Command) -> NotRun {
    NotRun { cause: command.exec(), program: command.get_program().display().to_string() }
}

fn set_up_network(addresses: &[IpNetwork]) -> Result<()> {
    let netlink = Netlink::open()?;
    netlink.set_up(netlink::link_index("lo")?)?;
    set_up_link(DEVICE, addresses, true)?;
    for address in addresses {
        let everything = IpNetwork::new(IpNetwork::new(address.ip(), 0)?.network(), 0)?;
        match netlink.set_route(MAIN_TABLE, everything, Target::Link(netlink::link_index(DEVICE)?)) {
            Err(error) if address.is_ipv4() => return Err(error.into()),
            _ => {}
        }
    }
    namespace::allow_own_group_to_ping();
    Ok(())
}

/// The host's resolver, caching daemon and mDNS would all ask outside the mesh.
fn take_over_names() -> std::io::Result<()> {
    namespace::mount_over_file("/etc/resolv.conf", &format!("nameserver {}\n", DNS.0))?;
    let databases = std::fs::read_to_string("/etc/nsswitch.conf").unwrap_or_default();
    let others = databases.lines().filter(|line| !line.trim_start().starts_with("hosts:"));
    namespace::mount_over_file(
        "/etc/nsswitch.conf",
        &others.chain(["hosts: files dns", ""]).collect::<Vec<_>>().join("\n"),
    )?;
    namespace::mount_over_file("/var/run/nscd/socket", "")
}
