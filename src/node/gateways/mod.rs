//! Decides which announced prefixes this node uses, and through which gateway.
//!
//! The exit is the gateway that is chosen for a default route.

mod choice;
mod log;
mod policy;
mod selection;

pub use choice::{GatewayChoice, Offer, Origin};
pub use policy::{Exit, GatewayPolicy, is_default_route};
