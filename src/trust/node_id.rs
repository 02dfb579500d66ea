//! The address by which routing knows a member.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use ipnetwork::IpNetwork;

use super::derive_bytes;
use crate::cursor::put_address;

/// The ids of members that have no IPv4 address lie in this /4, which is reserved (RFC 1112 section 4).
const STAND_IN_PREFIX: Ipv4Addr = Ipv4Addr::new(240, 0, 0, 0);

/// A member's OLSR main address, which also names it in relay headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub Ipv4Addr);

impl NodeId {
    /// Returns the id of the member with these addresses, which is its first IPv4 one. A member that has only
    /// IPv6 gets a stand-in, so that it can share a mesh with the others.
    pub(super) fn of(addresses: &[IpNetwork]) -> Self {
        if let Some(id) = addresses.iter().find_map(|address| Self::from_address(address.ip())) {
            return id;
        }
        let mut octets = Vec::new();
        if let Some(first) = addresses.first() {
            put_address(&mut octets, first.ip());
        }
        let hash = Ipv4Addr::from(derive_bytes::<4>(b"tunhop 1 node id", &octets));
        Self(STAND_IN_PREFIX | hash)
    }

    pub fn from_address(address: IpAddr) -> Option<Self> {
        match address {
            IpAddr::V4(address) => Some(Self(address)),
            IpAddr::V6(_) => None,
        }
    }

    pub fn address(self) -> IpAddr {
        self.0.into()
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
