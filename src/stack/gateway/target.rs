//! Where the gateway's own socket connects for a member's flow, and how a failure there is reported.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::packet::icmp::Problem;

/// The far end of the gateway's own socket.
#[derive(Clone, Copy)]
pub enum Target {
    /// The address that the member asked for. The packet path has checked that this node has or announces it.
    Address(SocketAddr),
    /// An exposed port on the host's loopback.
    Loopback { port: u16 },
}

impl Target {
    /// The addresses that TCP tries, in order.
    pub fn addresses(self) -> Vec<SocketAddr> {
        match self {
            Self::Address(address) => vec![address],
            Self::Loopback { port } => vec![self.first_address(), (Ipv6Addr::LOCALHOST, port).into()],
        }
    }

    /// The one address that UDP and echo use.
    pub fn first_address(self) -> SocketAddr {
        match self {
            Self::Address(address) => address,
            Self::Loopback { port } => (Ipv4Addr::LOCALHOST, port).into(),
        }
    }
}

/// What the member is told when the gateway's own socket fails with `error`.
pub fn problem_of(error: &io::Error) -> Problem {
    if error.kind() == ErrorKind::ConnectionRefused { Problem::Refused } else { Problem::Unreachable }
}
