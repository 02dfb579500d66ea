//! The stack's settings. docs/gateways.md describes the keys that fill them.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

/// A protocol that the stack carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Tcp,
    Udp,
    /// ICMP echo, whose identifier serves as the port of the end that asks.
    Echo,
}

/// A port number and its protocol, as in `22/tcp`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port(pub u16, pub Protocol);

/// A place to connect to, whose name has not been resolved yet.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostPort {
    /// A name, or an address without brackets.
    pub host: String,
    pub port: u16,
}

/// A port forward, which leads a local socket to a place in the mesh or beyond a gateway.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forward {
    pub listen: SocketAddr,
    pub to: HostPort,
    pub protocol: Protocol,
}

/// How this node carries other members' flows. The timeouts apply to its own flows too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewaySettings {
    /// Whether the stack carries the traffic for announced prefixes. If not, those packets go to the TUN.
    pub in_userspace: bool,
    /// The DNS servers that an exit asks. If there are none, it asks those of /etc/resolv.conf.
    pub resolvers: Vec<SocketAddr>,
    /// The most flows that one member may have open through this node.
    pub flows_per_member: usize,
    /// A TCP connection ends after it has been idle this long.
    pub tcp_timeout: Duration,
    /// A UDP or echo flow ends after it has been idle this long.
    pub udp_timeout: Duration,
}

/// The services that the stack offers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub gateway: GatewaySettings,
    /// The loopback ports that members may reach on a node without a TUN.
    pub expose: Vec<Port>,
    /// Where the SOCKS5 and HTTP proxy listens.
    pub proxy: Option<SocketAddr>,
    /// Where the DNS server listens.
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
