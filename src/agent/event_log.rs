//! Logs what the node reports about its links, about other members' settings, and about strangers.

use std::time::Duration;

use tracing::{info, warn};

use crate::overlay::{Endpoint, LinkDownReason};
use crate::time::{Time, TokenBucket};
use crate::trust::Certificate;

const MISMATCH_SPACING: Duration = Duration::from_secs(60);
const MISMATCH_BURST: u32 = 5;
const STRANGER_MEMORY: Duration = Duration::from_secs(120);

pub fn link_up(peer: &Certificate, endpoint: Endpoint) {
    info!("link up to {} ({}) at {endpoint}", peer.name(), peer.shown_address());
}

pub fn link_moved(peer: &Certificate, endpoint: Endpoint) {
    info!("link to {} ({}) is now at {endpoint}", peer.name(), peer.shown_address());
}

pub fn link_down(peer: &Certificate, reason: LinkDownReason) {
    info!("link down to {} ({}): {reason}", peer.name(), peer.shown_address());
}

pub fn shut_out(member: &Certificate) {
    let name = member.name();
    warn!(
        "{name} cannot sign its routing messages, so `routing.require_signatures` shuts it out; upgrade tunhop there"
    );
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

/// Tells whether nodes with another secret have lately tried to link to this one.
#[derive(Default)]
pub struct Strangers {
    count: u64,
    last_heard: Option<Time>,
}

impl Strangers {
    /// Takes the count of their handshake frames, and logs the first after a quiet time.
    pub fn update(&mut self, now: Time, count: u64) {
        if std::mem::replace(&mut self.count, count) == count {
            return;
        }
        if self.recent_count(now).is_none() {
            info!("a node with another secret tries to link to this one, and gets no answer");
        }
        self.last_heard = Some(now);
    }

    /// Returns the count, unless it has stopped growing.
    pub fn recent_count(&self, now: Time) -> Option<u64> {
        self.last_heard.filter(|&heard| now < heard + STRANGER_MEMORY).map(|_| self.count)
    }
}
