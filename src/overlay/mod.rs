//! Encrypted links between neighbours, and sessions between any two members.
//!
//! [`Overlay`] decides when to shake hands and with whom. The [`Session`]s that result are shared
//! with the packet threads, which seal and open every frame. docs/protocol.md has the formats.

mod control;
mod counters;
mod endpoint;
pub mod frame;
mod handshake;
mod link;
mod machine;
mod peer;
mod replay;
mod session;
mod tuning;

pub use counters::{Counters, DropReason};
pub use endpoint::{Endpoint, Via};
pub use handshake::{BootId, Gate};
pub use machine::{Event, Loss, Overlay, Settings};
pub use session::{KeyIndex, Session};
pub use tuning::{ROTATE_AFTER, ROTATE_AFTER_FRAMES};
