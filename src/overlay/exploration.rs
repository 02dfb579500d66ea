//! Looks for further paths to a peer that has a link, by trying each of its endpoints from each of our
//! uplinks.
//!
//! A path that answers becomes a standby of the link. A link at rest is left alone unless something changes.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use super::Endpoint;
use super::link::Link;
use super::tuning::EXPLORE_INTERVAL;
use crate::time::Time;

/// One search tries at most this many paths.
const MAX_TRIALS: usize = 24;
/// However much changes, one search follows another no sooner than this.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
/// A new address may take a moment to work, and a trial may be lost, so a change is worth this many searches.
const SEARCHES_PER_CHANGE: u8 = 3;

#[derive(Default)]
pub struct Exploration {
    /// Where the peer is said to listen.
    endpoints: BTreeSet<SocketAddr>,
    searches_owed: u8,
    last_search: Option<Time>,
}

impl Exploration {
    /// Sets where the peer is said to listen. An endpoint that is new is a change.
    pub fn set_endpoints(&mut self, endpoints: BTreeSet<SocketAddr>) {
        if !endpoints.is_subset(&self.endpoints) {
            self.handle_change();
        }
        self.endpoints = endpoints;
    }

    /// Handles a change at either end that may have opened a path.
    pub fn handle_change(&mut self) {
        self.searches_owed = SEARCHES_PER_CHANGE;
    }

    /// Returns the paths to try now, if a search is due. `configured` yields further addresses of the peer,
    /// and `ways_to` the ways from this host to one address.
    pub fn poll_trials(
        &mut self,
        now: Time,
        link: &Link,
        configured: impl Iterator<Item = SocketAddr>,
        ways_to: impl Fn(SocketAddr) -> Vec<Endpoint>,
    ) -> Vec<Endpoint> {
        let interval = if self.searches_owed > 0 || !link.is_healthy() {
            MIN_INTERVAL
        } else if link.is_busy(now) {
            EXPLORE_INTERVAL
        } else {
            return Vec::new();
        };
        // A link that has stayed down is for the dialler and for hole punching to mend.
        if !link.is_up() || self.last_search.is_some_and(|last| now < last + interval) {
            return Vec::new();
        }
        self.last_search = Some(now);
        self.searches_owed = self.searches_owed.saturating_sub(1);

        let in_use =
            Some(link.endpoint()).filter(|endpoint| !endpoint.is_tcp).map(|endpoint| endpoint.remote);
        let others: BTreeSet<_> = configured
            .chain(self.endpoints.iter().copied())
            .filter(|&remote| Some(remote) != in_use)
            .collect();
        in_use
            .into_iter()
            .chain(others)
            .flat_map(ways_to)
            .filter(|&way| !link.has_path(way))
            .take(MAX_TRIALS)
            .collect()
    }
}
