//! The Disclaimer message, in which a node denies that it is in some clusters. It is not in the RFC.

use std::net::IpAddr;

use super::{Bytes, Family, split_addresses};
use crate::cursor::{Cursor, Malformed};

/// The body of a Disclaimer: the clusterheads that have wrongly listed the originator as a member.
pub struct Disclaimer(pub Vec<IpAddr>);

impl Disclaimer {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        Cursor(body).repeat(|input| input.address(family.width())).map(Self)
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        split_addresses(&[], &self.0, family, room)
    }
}
