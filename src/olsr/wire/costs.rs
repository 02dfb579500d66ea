//! The Costs message, which is a TC with a cost for each link. It is not in the RFC.

use std::net::IpAddr;

use super::split::split;
use super::{Bytes, Family, Sequence, ansn_header, parse_ansn_header};
use crate::cursor::{Cursor, Malformed, put_address};

/// The body of a Costs message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Costs {
    pub ansn: Sequence,
    /// Each symmetric neighbour's main address, with the cost of the link to it.
    pub links: Vec<(IpAddr, u32)>,
}

impl Costs {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let ansn = parse_ansn_header(&mut input)?;
        Ok(Self { ansn, links: input.repeat(|input| Ok((input.address(family.width())?, input.u32()?)))? })
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        let entry_size = family.width() + size_of::<u32>();
        split(&ansn_header(self.ansn), &self.links, entry_size, room, |body, &(neighbor, cost)| {
            put_address(body, neighbor);
            body.extend(cost.to_be_bytes());
        })
    }
}
