//! Handshakes: Noise XX, behind a gate that only members pass.
//!
//! ```text
//! Knock       ->             the gate's tag shows a member; nothing is stored
//!             <- Cookie      binds what follows to this address and these few seconds
//! Initiation  ->             the first public-key operation
//!             <- Response    the responder's certificate
//! Finish      ->             the initiator's certificate
//!             <- Confirm     a control frame under the new keys
//! ```
//! Through relays it starts at the initiation, since every hop has vouched for the sender.
//! Only the initiator resends.

mod gate;
mod initiator;
mod noise;
mod responder;

pub use gate::{Envelope, Gate};
pub use initiator::{Goal, Initiator};
pub use responder::Responder;

use std::collections::VecDeque;
use std::sync::Arc;

use super::{KeyIndex, Transmit, Via};
use crate::trust::{AddressClaim, Entropy, Identity};

/// What both roles need of the node that they act for.
pub struct Local {
    pub identity: Identity,
    pub address_claim: Arc<AddressClaim>,
    pub has_fast_aes: bool,
    pub gate: Gate,
    pub entropy: Entropy,
    pub transmits: VecDeque<Transmit>,
}

impl Local {
    pub fn send(&mut self, via: Via, frame: Vec<u8>) {
        self.transmits.push_back(Transmit { via, frame, is_nat_opener: false });
    }

    /// An index for which `is_taken` is false.
    pub fn new_index(&mut self, is_taken: impl Fn(KeyIndex) -> bool) -> KeyIndex {
        loop {
            let index = KeyIndex::from(self.entropy.array());
            if !is_taken(index) {
                return index;
            }
        }
    }
}
