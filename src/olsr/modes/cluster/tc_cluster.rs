//! The TC_Cluster message, in which a clusterhead lists its members. It is laid out as a TC.

use std::net::IpAddr;

use crate::cursor::{Cursor, Malformed};
use crate::olsr::wire::{Bytes, Family, Sequence, ansn_header, parse_ansn_header, split_addresses};

/// The body of a TC_Cluster message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TcCluster {
    /// The number of this list, which advances whenever the members change.
    pub ansn: Sequence,
    /// The members, without the head itself.
    pub members: Vec<IpAddr>,
}

impl TcCluster {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let ansn = parse_ansn_header(&mut input)?;
        Ok(Self { ansn, members: input.repeat(|input| input.address(family.width()))? })
    }

    /// Returns as many bodies as it takes to stay within `room` each.
    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        split_addresses(&ansn_header(self.ansn), &self.members, family, room)
    }
}
