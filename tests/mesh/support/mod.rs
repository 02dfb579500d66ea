//! What the mesh tests share.

mod background;
mod commands;
mod harness;
mod internet;
mod lab;
mod traffic;

pub use background::Background;
pub use commands::*;
pub use harness::*;
pub use internet::*;
pub use lab::{Lab, from_state};
pub use traffic::*;
