//! What the mesh tests share.

mod background;
mod bad_wire;
mod commands;
mod harness;
mod internet;
mod lab;
mod traffic;

pub use background::Background;
pub use bad_wire::BadWire;
pub use commands::*;
pub use harness::*;
pub use internet::*;
pub use lab::{Lab, from_state, in_network};
pub use traffic::*;
