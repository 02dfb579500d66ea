//! The ways to another node.

use std::net::{IpAddr, SocketAddr};

use crate::trust::NodeId;

/// Both ends of a direct path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub remote: SocketAddr,
    /// The address of ours that the other side wrote to, if known. A reply from any other would not pass its
    /// NAT.
    pub local: Option<IpAddr>,
    /// The spare port of ours that the path runs on, if it does not use the node's own.
    pub spare_port: Option<u16>,
    pub is_tcp: bool,
}

impl Endpoint {
    /// Whether both may stand for one path. A local address that is not known matches any.
    pub fn matches(self, other: Self) -> bool {
        let local = self.local.or(other.local);
        Self { local, ..self } == Self { local: other.local.or(local), ..other }
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(remote: SocketAddr) -> Self {
        Self { remote, local: None, spare_port: None, is_tcp: false }
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{}{}", self.remote, if self.is_tcp { " by TCP" } else { "" })
    }
}

/// How a frame came, or is to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    Direct(Endpoint),
    /// The frame is inside a relay frame, from or to this node.
    Relayed(NodeId),
}

impl std::fmt::Display for Via {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Direct(endpoint) => endpoint.fmt(formatter),
            Self::Relayed(id) => write!(formatter, "relays:{id}"),
        }
    }
}
