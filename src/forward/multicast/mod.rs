//! The path of the packets that are for several members: multicast, and the subnet's broadcast.
//!
//! 1. At its `origin` a packet from the host is checked against its sender's `rate`, and `signed`. A stream's
//!    first packets wait in the `backlog` until its tree has grown.
//! 2. The `fanout` seals a copy for each link that the control plane's [`Plan`] names: for a flood the links
//!    that an MPR must serve (RFC 6621), and for a stream those of its tree.
//! 3. Each `relay` opens its copy, asks the record of its `source` whether it is a duplicate, verifies the
//!    signature, and then gives it to the host, to the fanout, or to both.
//!
//! Any member may join any group, so a key that was shared by the listeners would keep no member out, and
//! would let each listener forge. That is why links encrypt, and sources sign.

mod backlog;
mod fanout;
mod first_relays;
mod origin;
mod plan;
mod rate;
mod relay;
mod signed;
mod source;

#[cfg(any(test, feature = "fuzz"))]
pub use first_relays::FirstRelays;
pub use origin::Origin;
pub use plan::{Neighbor, OwnStream, Participation, Plan, Stream};
pub use rate::{FLOOD_RATE, STREAM_RATE};
pub use relay::Relay;
pub use signed::Signer;
pub use source::Source;
