//! Decides which announced prefixes this node uses, and through which gateway.
//!
//! The exit is the gateway that is chosen for a default route.

mod choice;
mod log;
mod patience;
mod policy;
mod selection;

pub use choice::{GatewayChoice, Offer};
pub use patience::Presence;
pub use policy::{Exit, GatewayPolicy, SHORTEST_IPV4_SUBNET, SHORTEST_IPV6_SUBNET, is_default_route};
pub use selection::Origin;
