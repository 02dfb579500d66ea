//! The TC_Cluster message, in which a clusterhead lists its members. It is laid out as a TC.

use std::net::IpAddr;

use crate::cursor::Malformed;
use crate::olsr::wire::{Bytes, Family, Layout, LinkList, Sequence, ansn_header, split_addresses};

/// The body of a TC_Cluster message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TcCluster {
    /// The number of this list, which advances whenever the members change.
    pub ansn: Sequence,
    /// The members, without the head itself.
    pub members: Vec<IpAddr>,
}

impl TcCluster {
    /// Returns a view of the members that a body lists.
    pub fn read(family: Family, body: &[u8]) -> Result<LinkList<'_>, Malformed> {
        LinkList::parse(family, Layout::Addresses, body)
    }

    /// Returns as many bodies as it takes to stay within `room` each.
    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        split_addresses(&ansn_header(self.ansn), &self.members, family, room)
    }
}
