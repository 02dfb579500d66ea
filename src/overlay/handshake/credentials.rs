//! What both roles of a handshake need of the node that they act for.

use std::sync::Arc;

use super::Gate;
use crate::overlay::Abilities;
use crate::trust::{AddressClaim, Entropy, Identity, WallClock};

pub struct Credentials {
    pub identity: Identity,
    /// The node presents this in a handshake. It holds the certificate.
    pub address_claim: Arc<AddressClaim>,
    pub abilities: Abilities,
    pub gate: Gate,
    /// The source of knocks, key indexes and ephemeral keys.
    pub entropy: Entropy,
    /// A peer's certificate must not have expired by this clock.
    pub clock: WallClock,
}
