//! The ways to another node.

use std::net::{IpAddr, SocketAddr};

use crate::trust::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub remote: SocketAddr,
    /// The address of ours that the other side wrote to. A reply from any other would not pass its NAT.
    pub local: Option<IpAddr>,
}

impl From<SocketAddr> for Endpoint {
    fn from(remote: SocketAddr) -> Self {
        Self { remote, local: None }
    }
}

/// How a frame came, or is to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    Direct(Endpoint),
    /// Inside a relay frame, from or to this node.
    Relayed(NodeId),
}
