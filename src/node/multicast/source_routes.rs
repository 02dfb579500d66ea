//! Finds and keeps the routes to sources, in a mode that finds routes on demand. No packet of a stream goes
//! that way, so nothing else would.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::olsr::Router;
use crate::time::Time;
use crate::trust::NodeId;

/// A route is renewed this many times within one `route_hold_time`.
const RENEWALS_PER_HOLD_TIME: u32 = 3;
/// A source that has died is announced for up to an hour more, so the gap between searches for it doubles
/// between these. The router's own tries at one search take a little less than the first.
const FIRST_GAP: Duration = Duration::from_secs(4);
const LONGEST_GAP: Duration = Duration::from_secs(64);

struct Search {
    due: Time,
    gap: Duration,
}

#[derive(Default)]
pub struct SourceRoutes {
    /// The wanted sources that have a route, each with the time of its next renewal.
    found: BTreeMap<NodeId, Time>,
    missing: BTreeMap<NodeId, Search>,
}

impl SourceRoutes {
    /// Sets the sources that are wanted.
    pub fn set(&mut self, now: Time, sources: &BTreeSet<NodeId>, has_route: impl Fn(NodeId) -> bool) {
        self.found.retain(|&source, _| sources.contains(&source) && has_route(source));
        self.missing.retain(|&source, _| sources.contains(&source) && !has_route(source));
        for &source in sources {
            if has_route(source) {
                self.found.entry(source).or_insert(now);
            } else {
                self.missing.entry(source).or_insert(Search { due: now, gap: FIRST_GAP });
            }
        }
    }

    /// Gives `router` the renewals and the searches that are due.
    pub fn send_due(&mut self, now: Time, router: &mut Router) {
        for (source, due) in self.found.iter_mut().filter(|(_, due)| **due <= now) {
            router.handle_traffic(now, source.address());
            *due = now + router.settings().route_hold_time / RENEWALS_PER_HOLD_TIME;
        }
        for (source, search) in self.missing.iter_mut().filter(|(_, search)| search.due <= now) {
            router.request_route(source.address());
            search.due = now + search.gap;
            search.gap = (search.gap * 2).min(LONGEST_GAP);
        }
    }

    pub fn deadline(&self) -> Time {
        let searches = self.missing.values().map(|search| search.due);
        searches.chain(self.found.values().copied()).min().unwrap_or(Time::NEVER)
    }
}
