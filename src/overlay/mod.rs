//! Encrypted links between neighbours, and sessions between any two members.
//!
//! [`Overlay`] decides when to shake hands and with whom. The [`Session`]s that result are shared
//! with the packet threads, which seal and open every frame. docs/protocol.md has the formats.

mod beacon;
mod control;
mod counters;
mod endpoint;
pub mod frame;
mod handshake;
mod link;
mod machine;
mod peer;
pub mod pieces;
mod replay;
mod session;
mod tuning;

pub use beacon::{Beacon, BeaconKey};
pub use control::{emit_endpoints, is_probe_or_reply, parse_endpoints};
pub use counters::{Counters, DropReason, Traffic};
pub use endpoint::{Endpoint, Via};
#[cfg(any(test, feature = "fuzz"))]
pub use handshake::Envelope;
pub use handshake::Gate;
pub use link::FULL_MTU;
pub use machine::{Event, LinkDownReason, Overlay, Settings, Target, Transmit};
pub use session::{KeyIndex, Session};
pub use tuning::{ROTATE_AFTER, ROTATE_AFTER_FRAMES};
