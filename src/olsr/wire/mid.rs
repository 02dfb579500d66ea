//! The MID (multiple interface declaration) message (section 5.1).

use std::net::IpAddr;

use super::{Bytes, Family, split_addresses};
use crate::cursor::{Cursor, Malformed};

/// The body of a MID: the originator's interface addresses other than its main address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mid(pub Vec<IpAddr>);

impl Mid {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        Cursor(body).repeat(|input| input.address(family.width())).map(Self)
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        split_addresses(&[], &self.0, family, room)
    }
}
