//! What the stack is told to offer.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Tcp,
    Udp,
    /// ICMP echo, whose identifier serves as the asker's port.
    Echo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port(pub u16, pub Protocol);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostPort {
    /// A name, or an address without brackets.
    pub host: String,
    pub port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forward {
    pub listen: SocketAddr,
    pub to: HostPort,
    pub protocol: Protocol,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewaySettings {
    /// Otherwise packets for announced prefixes go to the TUN.
    pub in_userspace: bool,
    /// Empty for those of /etc/resolv.conf.
    pub resolvers: Vec<SocketAddr>,
    pub flows_per_member: usize,
    pub tcp_timeout: Duration,
    pub udp_timeout: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub gateway: GatewaySettings,
    pub expose: Vec<Port>,
    pub proxy: Option<SocketAddr>,
    pub dns: Option<SocketAddr>,
    pub forwards: Vec<Forward>,
}

impl fmt::Display for HostPort {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(formatter, "[{host}]:{port}")
        } else {
            write!(formatter, "{host}:{port}")
        }
    }
}
