//! Encrypted links between neighbours, and sessions between any two members.
//!
//! [`Overlay`] decides when to shake hands and with whom, by joining these parts:
//!
//! - `dialer` knocks wherever a link is wanted and missing.
//! - `handshake` agrees on keys, and `admission` decides whether the other side may become a peer.
//! - `peers` holds each peer's sessions, and its `link` if there is a direct path to it.
//! - `hole_punching` opens a direct path through NATs, and `exploration` finds further ones.
//! - `revocations` holds the revoked keys, and keeps the neighbours' lists in step.
//! - `rotation` follows the mesh to a new secret, and helps those who were away to catch up.
//!
//! The [`Session`]s that result are shared with the packet threads, which seal and open every [`frame`].
//! docs/protocol.md has the formats.

mod abilities;
mod admission;
mod beacon;
mod cipher;
mod control;
mod counters;
mod dialer;
mod endpoint;
mod exploration;
pub mod frame;
mod handshake;
mod hole_punching;
mod host_addresses;
mod key_index;
mod link;
mod list_sync;
mod machine;
mod nat;
mod outbox;
mod peers;
pub mod pieces;
mod replay;
mod revocations;
mod rotation;
mod session;
mod settings;
mod shared_cipher;
mod tuning;

pub use abilities::Abilities;
pub use beacon::{Beacon, BeaconKey};
pub use cipher::Cipher;
pub use control::{emit_endpoints, is_probe_or_reply, parse_endpoints};
pub use counters::{Counters, DropReason, Traffic};
pub use dialer::Target;
pub use endpoint::{Endpoint, Via};
pub use handshake::Gates;
#[cfg(any(test, feature = "fuzz"))]
pub use handshake::{Envelope, Gate};
pub use hole_punching::{Failure as PunchingFailure, SPARE_RANGE};
pub use host_addresses::HostNetwork;
pub use key_index::KeyIndex;
pub use link::{FULL_MTU, HOP_COST, Path as LinkPath, SendError};
pub use machine::Overlay;
pub use nat::{Nat, NatKind};
pub use outbox::{Event, LinkDownReason, Milestone, Purpose, Transmit};
pub use replay::{REPLAY_WINDOW, ReplayWindow};
pub use rotation::Rotations;
pub use session::{Sealing, Session, Window};
pub use settings::Settings;
pub use tuning::{ROTATE_AFTER, ROTATE_AFTER_FRAMES};
