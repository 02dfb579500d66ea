//! `tunhop exec`: runs a command in a network namespace whose only way out is the running node.
//!
//! This process makes the namespace with a TUN in it, hands the TUN to the node, and replaces itself with the
//! command. The exit status and the signals are then the command's own.

use std::ffi::OsString;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV4, TcpListener, UdpSocket};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use clap::Args;
use ipnetwork::IpNetwork;

use super::options::Socket;
use crate::agent::control::{Client, Question, Request, Status};
use crate::agent::{Ipv6Need, configure_tun};
use crate::os::netlink::{self, MAIN_TABLE, Netlink, Target};
use crate::os::tun::{DEVICE_PATH, Tun};
use crate::os::{descriptors, namespace};

const DEVICE: &str = "tunhop0";
/// Where the node serves DNS inside the namespace. The C library also asks here if there is no resolv.conf.
const DNS_SERVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 53);
/// The variables that name proxies on the host's network, which the command cannot reach.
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
        format!(
            "cannot open {DEVICE_PATH}; run `sudo modprobe tun && sudo chmod 0666 {DEVICE_PATH}`, \
             or use the proxy instead"
        )
    })?;
    set_up_network(&status.addresses)?;
    redirect_name_resolution().context("cannot point the command's resolver at the mesh")?;

    let dns_udp = UdpSocket::bind(DNS_SERVER)?;
    let dns_tcp = TcpListener::bind(DNS_SERVER)?;
    // The node learns from this descriptor when the command has ended.
    let process = descriptors::of_this_process()?;
    node.hand_over(&[tun.writer.as_fd(), dns_udp.as_fd(), dns_tcp.as_fd(), process.as_fd()])?;

    let (program, arguments) = options.command.split_first().expect("clap requires a command");
    let mut command = Command::new(program);
    command.args(arguments);
    for name in PROXY_VARIABLES {
        command.env_remove(name);
    }
    Err(become_command(&mut command).into())
}

/// The error for a program that could not be started.
#[derive(Debug, thiserror::Error)]
#[error("cannot run {program}: {cause}")]
pub struct ExecFailed {
    program: String,
    cause: io::Error,
}

impl ExecFailed {
    /// Returns the status that a shell would give, so that a script can tell this from the command's own
    /// failure.
    pub fn exit_status(&self) -> u8 {
        const NOT_FOUND: u8 = 127;
        const NOT_EXECUTABLE: u8 = 126;
        if self.cause.kind() == io::ErrorKind::NotFound { NOT_FOUND } else { NOT_EXECUTABLE }
    }
}

/// Replaces this process with `command`, and returns only if that fails.
pub fn become_command(command: &mut Command) -> ExecFailed {
    let cause = command.exec();
    ExecFailed { program: command.get_program().display().to_string(), cause }
}

/// Gives the namespace a loopback, the node's addresses, and default routes into the TUN.
fn set_up_network(addresses: &[IpNetwork]) -> Result<()> {
    let netlink = Netlink::open()?;
    netlink.set_up(netlink::link_index("lo")?)?;
    configure_tun(DEVICE, addresses, Ipv6Need::Optional)?;
    let tun = Target::Link(netlink::link_index(DEVICE)?);
    for address in addresses {
        let unspecified: IpAddr =
            if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let outcome = netlink.set_route(MAIN_TABLE, IpNetwork::new(unspecified, 0)?, tun);
        // The host may have IPv6 disabled, so only IPv4 must work.
        if address.is_ipv4() {
            outcome?;
        }
    }
    namespace::allow_own_group_to_ping();
    Ok(())
}

/// Sends the command's name look-ups to the node.
///
/// The host's resolver, its caching daemon (nscd) and mDNS would all ask outside the mesh.
fn redirect_name_resolution() -> io::Result<()> {
    namespace::mount_over_file("/etc/resolv.conf", &format!("nameserver {}\n", DNS_SERVER.ip()))?;
    let nsswitch = std::fs::read_to_string("/etc/nsswitch.conf").unwrap_or_default();
    namespace::mount_over_file("/etc/nsswitch.conf", &with_hosts_from_files_and_dns(&nsswitch))?;
    namespace::mount_over_file("/var/run/nscd/socket", "")
}

/// Returns the text of an nsswitch.conf with its `hosts` line replaced.
fn with_hosts_from_files_and_dns(nsswitch: &str) -> String {
    let mut lines: Vec<&str> =
        nsswitch.lines().filter(|line| !line.trim_start().starts_with("hosts:")).collect();
    lines.push("hosts: files dns");
    lines.join("\n") + "\n"
}
