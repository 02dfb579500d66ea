//! The parts of the fisheye, cluster and reactive modes that stand alone. docs/modes.md describes each mode.

mod discovery;
mod election;
pub mod fisheye;

pub use discovery::Discovery;
pub use election::Election;
