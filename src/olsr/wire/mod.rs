//! Wire formats. A [`Message`] keeps its body as bytes, so relaying cannot alter it;
//! the body types parse those bytes on demand.

mod ballot;
mod bodies;
mod bulletin;
#[cfg(test)]
mod capture_tests;
mod hello;
mod lq;
mod packet;
mod sequence;
mod validity;

use std::net::IpAddr;

pub use ballot::{Ballot, Footing};
pub use bodies::{Bridged, Costs, Hna, Mid, Tc};
pub use bulletin::{Digest, Stamp, Summary, Topic, hash_of};
pub use hello::{Entry, Hello, LinkBlock, LinkCode, LinkType, NeighborType};
pub use lq::{LqEntry, LqTc, Quality};
pub use packet::{Bytes, Kind, Message, Packet};
pub use sequence::Sequence;
pub use validity::Validity;

/// One OLSR network has addresses of one width (section 17).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn other(self) -> Self {
        if self == Self::V4 { Self::V6 } else { Self::V4 }
    }

    pub fn width(self) -> usize {
        if self == Self::V4 { 4 } else { 16 }
    }
}
