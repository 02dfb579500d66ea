//! The routing modes, which decide how a node learns routes beyond two hops. docs/modes.md describes each.
//!
//! Each mode is a folder that implements [`RoutingMode`], and has one row in `table`. Nothing outside this
//! folder asks which mode runs. `discovery` is not a mode: it holds what `cluster` and `reactive` share.

mod cluster;
mod discovery;
mod fisheye;
mod flat;
mod foreign;
mod hooks;
mod reactive;
mod received;
mod table;
#[cfg(test)]
mod tests;

pub(super) use hooks::{HelloExtension, ModeSettings, RoutingMode};
pub use received::{Handling, Received};
pub use table::Mode;
