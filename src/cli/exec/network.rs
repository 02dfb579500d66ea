//! The network of the command's namespace, and the descriptors by which a node serves it.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4, TcpListener, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result};
use ipnetwork::IpNetwork;

use crate::agent::control::Client;
use crate::agent::{Ipv6Need, tun::configure_tun};
use crate::os::netlink::{self, MAIN_TABLE, Netlink, Route, Target};
use crate::os::tcp::{self, Endpoints};
use crate::os::tun::{DEVICE_PATH, Queue, Tun};
use crate::os::{IpVersion, descriptors, hosts, namespace, places};
use crate::stack::reset_unserved;
use crate::trust::MESH_DOMAIN_SUFFIX;

const DEVICE: &str = "tunhop0";
/// Where the node serves DNS inside the namespace. The C library also asks here if there is no resolv.conf.
const DNS_SERVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 53);

/// A TUN with a node's addresses, and the sockets of a DNS server.
pub struct Network {
    tun: Queue,
    dns_udp: UdpSocket,
    dns_tcp: TcpListener,
    addresses: Vec<IpNetwork>,
}

impl Network {
    /// Sets the network up in this process's namespaces, which must be new ones.
    pub fn create(addresses: Vec<IpNetwork>) -> Result<Self> {
        let tun = Tun::open_offloaded(DEVICE, 1).with_context(|| {
            format!(
                "cannot open {DEVICE_PATH}; run `sudo modprobe tun && sudo chmod 0666 {DEVICE_PATH}`, \
                 or use the proxy instead"
            )
        })?;
        Netlink::open()?.set_up(netlink::link_index("lo")?)?;
        add_addresses_and_routes(&addresses)?;
        namespace::allow_own_group_to_ping();
        redirect_name_resolution().context("cannot point the command's resolver at the mesh")?;
        Ok(Self {
            tun: tun.writer,
            dns_udp: UdpSocket::bind(DNS_SERVER)?,
            dns_tcp: TcpListener::bind(DNS_SERVER)?,
            addresses,
        })
    }

    pub fn descriptors(&self) -> [BorrowedFd<'_>; 3] {
        [self.tun.as_fd(), self.dns_udp.as_fd(), self.dns_tcp.as_fd()]
    }

    /// Has `node` serve the network for as long as the returned socket is open. That socket becomes readable
    /// when the node lets go.
    pub fn hand_over(&self, node: &mut Client) -> Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        let [tun, dns_udp, dns_tcp] = self.descriptors();
        descriptors::send(node.stream(), &[tun, dns_udp, dns_tcp, theirs.as_fd()])?;
        node.await_reply::<()>()?;
        Ok(ours)
    }

    /// Follows a node that has come back with other addresses.
    pub fn set_addresses(&mut self, addresses: Vec<IpNetwork>) -> Result<()> {
        if addresses != self.addresses {
            let netlink = Netlink::open()?;
            let index = netlink::link_index(DEVICE)?;
            for &old in &self.addresses {
                // The host may have IPv6 disabled, so that the address was never added.
                netlink.remove_address(index, old).ok();
            }
            add_addresses_and_routes(&addresses)?;
            self.addresses = addresses;
        }
        Ok(())
    }

    /// Resets the connections that leave the namespace. Call it only while no node reads the TUN.
    pub fn reset_connections(&self) {
        for Endpoints { local, remote } in tcp::connections() {
            if !remote.ip().is_loopback() && remote.ip() != local.ip() {
                reset_unserved(&self.tun, local, remote);
            }
        }
    }
}

/// Gives the TUN the node's addresses, and the default routes.
fn add_addresses_and_routes(addresses: &[IpNetwork]) -> Result<()> {
    let netlink = Netlink::open()?;
    configure_tun(DEVICE, addresses, Ipv6Need::Optional)?;
    let tun = Target::Link(netlink::link_index(DEVICE)?);
    for version in IpVersion::BOTH {
        if addresses.iter().any(|address| IpVersion::of(address.ip()) == version) {
            let outcome = netlink.add_route(&Route::new(MAIN_TABLE, version.default_route(), 0, tun));
            // The host may have IPv6 disabled, so only IPv4 must work.
            if version == IpVersion::V4 {
                outcome?;
            }
        }
    }
    Ok(())
}

/// Sends the command's name look-ups to the node.
///
/// The host's resolver, its caching daemon (nscd) and mDNS would all ask outside the mesh.
fn redirect_name_resolution() -> io::Result<()> {
    namespace::mount_over_file("/etc/resolv.conf", format!("nameserver {}\n", DNS_SERVER.ip()))?;
    let nsswitch = std::fs::read_to_string("/etc/nsswitch.conf").unwrap_or_default();
    namespace::mount_over_file("/etc/nsswitch.conf", with_hosts_from_files_and_dns(&nsswitch))?;
    // The host's entries for members would come before the node's answers. They lack IPv6 addresses, and may
    // be those of another mesh.
    let hosts_file = std::fs::read(places::hosts_file()).unwrap_or_default();
    let without_members = hosts::without_blocks(&hosts_file, MESH_DOMAIN_SUFFIX);
    if without_members != hosts_file {
        namespace::mount_over_file(places::hosts_file(), without_members)?;
    }
    namespace::mount_over_file("/var/run/nscd/socket", "")
}

/// Returns the text of an nsswitch.conf with its `hosts` line replaced.
fn with_hosts_from_files_and_dns(nsswitch: &str) -> String {
    let mut lines: Vec<&str> =
        nsswitch.lines().filter(|line| !line.trim_start().starts_with("hosts:")).collect();
    lines.push("hosts: files dns");
    lines.join("\n") + "\n"
}
