//! The Costs message, which is a TC with a cost for each link. It is not in the RFC.

use std::net::IpAddr;

use super::split::split;
use super::{Bytes, Family, Sequence, ansn_header};
use crate::cursor::put_address;

/// The flags are in the first of the two bytes that a TC reserves.
const FLAGS_OFFSET: usize = 2;
const FLAG_IS_MPR: u8 = 1;

/// The body of a Costs message as it is written. A [`LinkList`](super::LinkList) reads its links.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Costs {
    pub ansn: Sequence,
    /// Whether the originator has MPR selectors, and sends no TC that would show it.
    pub is_mpr: bool,
    /// Each symmetric neighbour's main address, with the cost of the link to it.
    pub links: Vec<(IpAddr, u32)>,
}

impl Costs {
    /// Whether a body has the flag `is_mpr`.
    pub fn is_of_mpr(body: &[u8]) -> bool {
        body.get(FLAGS_OFFSET).is_some_and(|flags| flags & FLAG_IS_MPR != 0)
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        let mut header = ansn_header(self.ansn);
        header[FLAGS_OFFSET] = if self.is_mpr { FLAG_IS_MPR } else { 0 };
        let entry_size = family.width() + size_of::<u32>();
        split(&header, &self.links, entry_size, room, |body, &(neighbor, cost)| {
            put_address(body, neighbor);
            body.extend(cost.to_be_bytes());
        })
    }
}
