//! Wire formats, with a type for each message. docs/olsr.md gives the layouts of the private ones.
//!
//! A [`Message`] keeps its body as bytes, so relaying cannot alter it, and the body types `parse` those bytes
//! on demand. A list can be too long for one message, so `emit` returns as many bodies as it takes to stay
//! within `room` bytes each. A message that only a routing mode reads has its type in `modes`.

mod bridged;
#[cfg(test)]
mod capture_tests;
mod costs;
mod digest;
mod disclaimer;
mod envelope;
mod family;
mod framing;
mod groups;
mod hello;
mod hna;
mod kind;
mod link_list;
mod lq;
mod mid;
mod outline;
mod packet;
mod receipt;
mod sequence;
mod signature;
mod split;
mod stamp;
mod stamped;
mod summary;
mod tc;
mod validity;

pub use bridged::Bridged;
pub use costs::Costs;
pub use digest::{Digest, Holdings, hash_of, weight_of};
pub use disclaimer::Disclaimer;
pub use envelope::Envelope;
pub use family::Family;
pub use framing::Framing;
pub use groups::{GroupEntry, GroupRole, Groups};
pub use hello::{Hello, LinkBlock, LinkCode, LinkType, NeighborType};
pub use hna::Hna;
pub use kind::Kind;
pub use link_list::{Layout, LinkList};
pub use lq::{LqEntry, LqTc, Quality};
pub use mid::Mid;
pub use outline::Outline;
pub use packet::{Bytes, Message, Packet};
pub use receipt::Receipt;
pub use sequence::Sequence;
pub use signature::Signature;
pub use split::split_addresses;
pub use stamp::{Stamp, Topic};
pub use stamped::Stamped;
pub use summary::{Span, Summary, SummaryEntry};
pub use tc::{ANSN_HEADER_SIZE, Tc, ansn_header, parse_ansn_header};
pub use validity::Validity;
