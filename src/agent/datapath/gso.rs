//! Remembers the paths on which the kernel refuses offloaded sends (UDP GSO), as it does for some drivers,
//! for IPsec, and in older versions for a narrow path.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use tracing::warn;

use crate::os::host;
use crate::time::Time;

/// A path that has refused gets single datagrams for this long. Trying again costs one failed call.
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// A refusal is forgotten after this long, and the next is then logged again.
const FORGET_AFTER: Duration = Duration::from_secs(600);

pub struct Gso {
    is_available: bool,
    /// When each remote address last refused.
    refusals: ArcSwap<BTreeMap<SocketAddr, Time>>,
    /// Whether no offloaded send has succeeded, on any path, since the last refusal.
    is_failing: AtomicBool,
}

impl Gso {
    pub fn new(is_available: bool) -> Self {
        Self { is_available, refusals: ArcSwap::default(), is_failing: AtomicBool::new(false) }
    }

    /// Whether runs leave in one send on any path.
    pub fn is_in_use(&self) -> bool {
        self.is_available && !self.is_failing.load(Relaxed)
    }

    /// Whether a run for `remote` should leave in one send.
    pub fn suits(&self, remote: SocketAddr) -> bool {
        let has_refused_lately = |&refused_at: &Time| host::now() < refused_at + RETRY_AFTER;
        self.is_available && !self.refusals.load().get(&remote).is_some_and(has_refused_lately)
    }

    pub fn record_success(&self) {
        // Only the first success writes, so that threads do not contend.
        if self.is_failing.load(Relaxed) {
            self.is_failing.store(false, Relaxed);
        }
    }

    pub fn record_refusal(&self, remote: SocketAddr, error: &io::Error) {
        let now = host::now();
        self.is_failing.store(true, Relaxed);
        let before = self.refusals.rcu(|refusals| {
            let mut refusals = BTreeMap::clone(refusals);
            refusals.retain(|_, refused_at| now < *refused_at + FORGET_AFTER);
            refusals.insert(remote, now);
            refusals
        });
        if before.get(&remote).is_none_or(|&refused_at| now >= refused_at + FORGET_AFTER) {
            warn!(
                "the kernel or a driver rejects offloaded UDP sends to {remote} ({error}); sending it single datagrams"
            );
        }
    }
}
