//! The members that this node shares keys with.

mod link_changes;
mod peer;
mod table;

pub use peer::Peer;
pub use table::PeerTable;
