//! Logs what the node reports about its links and about other members' settings.

use std::time::Duration;

use tracing::{info, warn};

use crate::overlay::{Endpoint, LinkDownReason};
use crate::time::{Time, TokenBucket};
use crate::trust::Certificate;

const MISMATCH_SPACING: Duration = Duration::from_secs(60);
const MISMATCH_BURST: u32 = 5;

pub fn link_up(peer: &Certificate, endpoint: Endpoint) {
    info!("link up to {} ({}) at {endpoint}", peer.name(), peer.shown_address());
}

pub fn link_moved(peer: &Certificate, endpoint: Endpoint) {
    info!("link to {} ({}) is now at {endpoint}", peer.name(), peer.shown_address());
}

pub fn link_down(peer: &Certificate, reason: LinkDownReason) {
    info!("link down to {} ({}): {reason}", peer.name(), peer.shown_address());
}

/// Warns, at a limited rate, of members whose routing mode or metric does not work with this node's.
pub struct MismatchWarnings(TokenBucket);

impl MismatchWarnings {
    pub fn new() -> Self {
        Self(TokenBucket::new(MISMATCH_SPACING, MISMATCH_BURST))
    }

    pub fn warn(&mut self, now: Time, text: &str) {
        if self.0.allow(now) {
            warn!("{text}");
        }
    }
}
