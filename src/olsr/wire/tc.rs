//! The TC (topology control) message, in which a node advertises its links (section 9.1).

use std::net::IpAddr;

use super::{Bytes, Family, Sequence, split_addresses};
use crate::cursor::{Cursor, Malformed};

/// The size of the ANSN and the two reserved bytes that start a TC, and every message that is laid out like
/// one.
pub const ANSN_HEADER_SIZE: usize = 4;

/// The body of a TC as it is written. A [`LinkList`](super::LinkList) reads it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tc {
    /// The Advertised Neighbor Sequence Number, which advances whenever the list changes.
    pub ansn: Sequence,
    /// The main addresses of the advertised neighbours.
    pub neighbors: Vec<IpAddr>,
}

impl Tc {
    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        split_addresses(&ansn_header(self.ansn), &self.neighbors, family, room)
    }
}

pub fn parse_ansn_header(input: &mut Cursor) -> Result<Sequence, Malformed> {
    let ansn = Sequence(input.u16()?);
    let _reserved = input.u16()?;
    Ok(ansn)
}

pub fn ansn_header(ansn: Sequence) -> [u8; ANSN_HEADER_SIZE] {
    let [high, low] = ansn.0.to_be_bytes();
    [high, low, 0, 0]
}
