//! The MPRs that a flood's source names in it, so that later relays can leave their neighbours to them.

use std::net::Ipv4Addr;

use crate::cursor::{Cursor, Malformed};
use crate::trust::NodeId;

/// A source with more MPRs names only some, which costs transmissions but no delivery.
const MAX_NAMED: usize = 8;

/// A short list of members, which needs no allocation.
#[derive(Clone, Copy)]
pub struct FirstRelays {
    ids: [NodeId; MAX_NAMED],
    count: usize,
}

impl FirstRelays {
    pub const NONE: Self = Self { ids: [NodeId(Ipv4Addr::UNSPECIFIED); MAX_NAMED], count: 0 };

    /// Takes as many of `mprs` as fit.
    pub fn of(mprs: impl Iterator<Item = NodeId>) -> Self {
        let mut list = Self::NONE;
        for (place, id) in list.ids.iter_mut().zip(mprs) {
            *place = id;
            list.count += 1;
        }
        list
    }

    pub fn parse(input: &mut Cursor) -> Result<Self, Malformed> {
        let count = usize::from(input.u8()?);
        let (ids, _) = input.bytes(count * size_of::<Ipv4Addr>())?.as_chunks::<4>();
        Ok(Self::of(ids.iter().map(|&octets| NodeId(octets.into()))))
    }

    pub fn emit(&self, out: &mut Vec<u8>) {
        out.push(self.count as u8);
        out.extend(self.ids[..self.count].iter().flat_map(|id| id.0.octets()));
    }

    /// Returns those that are named before `relay`, which are all if it is not named.
    pub fn before(&self, relay: NodeId) -> impl Iterator<Item = NodeId> {
        self.ids[..self.count].iter().copied().take_while(move |&id| id != relay)
    }
}
