//! The packet sockets on the plain interfaces, which are opened as those interfaces appear or change.

use std::io;
use std::net::{IpAddr, Ipv6Addr, UdpSocket};
use std::sync::Arc;

use socket2::Socket;
use tracing::{info, warn};

use super::interfaces::{self, Interface};
use crate::olsr::PORT;
use crate::os::IpVersion;
use crate::os::packet_socket::{self, FrameFilter};
use crate::plain::frame::GROUP;

/// The sockets for one IP version on one link.
pub struct Port {
    pub interface: Interface,
    /// OLSR has a socket to itself, so that data cannot crowd it out.
    pub olsr: Socket,
    pub data: Socket,
    /// For IPv6, this socket keeps the link in OLSR's multicast group.
    _group_membership: Option<UdpSocket>,
}

impl Port {
    fn open(interface: Interface) -> io::Result<Self> {
        let version = interface.version();
        Ok(Self {
            olsr: packet_socket::bind(interface.index, FrameFilter::UdpBroadcast { version, port: PORT })?,
            data: packet_socket::bind(interface.index, FrameFilter::Unicast(version))?,
            _group_membership: match version {
                IpVersion::V4 => None,
                IpVersion::V6 => Some(join_group(interface.index)?),
            },
            interface,
        })
    }

    pub fn address(&self) -> IpAddr {
        self.interface.network.ip()
    }
}

fn join_group(link_index: u32) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?;
    socket.join_multicast_v6(&GROUP, link_index)?;
    Ok(socket)
}

/// The ports on the configured links.
/// A port stays while its link is down, so that its router need not start again.
pub struct Ports {
    link_names: Vec<String>,
    open: Vec<Arc<Port>>,
}

/// What a scan of the links has found, as the addresses of ports.
pub struct PortChanges {
    /// No port had these addresses before the scan.
    pub added: Vec<IpAddr>,
    /// These ports' interfaces are down or gone.
    pub down: Vec<IpAddr>,
}

impl Ports {
    pub fn new(link_names: Vec<String>) -> Self {
        Self { link_names, open: Vec::new() }
    }

    pub fn all(&self) -> &[Arc<Port>] {
        &self.open
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.open.iter().map(|port| port.address())
    }

    /// Opens a port for each interface that is new or has changed, and calls `watch` with each of its
    /// sockets.
    pub fn rescan(&mut self, watch: impl Fn(&Socket) -> io::Result<()>) -> PortChanges {
        let found = interfaces::scan(&self.link_names);
        let old_addresses: Vec<_> = self.addresses().collect();
        let has_port = |interface: &Interface| self.open.iter().any(|port| port.interface == *interface);
        let changed: Vec<_> = found.iter().filter(|interface| !has_port(interface)).cloned().collect();
        for interface in changed {
            let name = interface.name.clone();
            let address = interface.network.ip();
            match self.reopen(interface, &watch) {
                Ok(()) => info!("speaking plain OLSR on {name} as {address}"),
                Err(error) => warn!("cannot speak plain OLSR on {name}: {error}"),
            }
        }
        let down = self.open.iter().filter(|port| !found.contains(&port.interface));
        PortChanges {
            added: self.addresses().filter(|address| !old_addresses.contains(address)).collect(),
            down: down.map(|port| port.address()).collect(),
        }
    }

    /// Opens a port for `interface`, after dropping any of the same link and IP version.
    fn reopen(&mut self, interface: Interface, watch: impl Fn(&Socket) -> io::Result<()>) -> io::Result<()> {
        self.open.retain(|port| {
            port.interface.name != interface.name || port.interface.version() != interface.version()
        });
        let port = Port::open(interface)?;
        watch(&port.olsr)?;
        watch(&port.data)?;
        self.open.push(port.into());
        Ok(())
    }
}
