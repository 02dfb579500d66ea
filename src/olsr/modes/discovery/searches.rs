//! When this node floods a ROUTE message, and which nodes that seeks (MPRDV section 3).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::message::RouteMessage;
use crate::time::{Time, TokenBucket};

/// How long each try at finding a route waits for its answer.
const TRY_WAITS: [Duration; 3] = [Duration::from_millis(500), Duration::from_secs(1), Duration::from_secs(2)];
/// How many ROUTE messages a node may originate at once.
const ROUTE_BURST: u32 = 10;
/// The time between a node's ROUTE messages, once the burst is spent.
const ROUTE_SPACING: Duration = Duration::from_millis(100);
const MAX_SEARCHES: usize = 1024;

/// The search for one destination.
struct Search {
    /// The time at which it is tried again, or given up.
    due: Time,
    tries: usize,
}

/// The searches that are under way, and the reply that this node owes.
pub struct Searches {
    by_destination: BTreeMap<IpAddr, Search>,
    reply_due: Time,
    rate: TokenBucket,
}

impl Searches {
    pub fn new() -> Self {
        Self {
            by_destination: BTreeMap::new(),
            reply_due: Time::NEVER,
            rate: TokenBucket::new(ROUTE_SPACING, ROUTE_BURST),
        }
    }

    /// Starts a search, unless one for `destination` is under way.
    pub fn start(&mut self, destination: IpAddr) {
        if self.by_destination.len() < MAX_SEARCHES {
            self.by_destination.entry(destination).or_insert(Search { due: Time::ZERO, tries: 0 });
        }
    }

    /// Ends any search for `destination`, because it has been heard from.
    pub fn finish(&mut self, destination: IpAddr) {
        self.by_destination.remove(&destination);
    }

    /// Plans a reply, which gives every node a route to this one.
    pub fn reply_by(&mut self, deadline: Time) {
        self.reply_due = self.reply_due.min(deadline);
    }

    pub fn deadline(&self) -> Time {
        let due = self.by_destination.values().map(|search| search.due).fold(self.reply_due, Time::min);
        due.max(self.rate.next_allowed())
    }

    /// Returns the request or the reply that is due.
    pub fn poll(&mut self, now: Time) -> Option<RouteMessage> {
        if now < self.deadline() {
            return None;
        }
        let sought = self.retry_due_searches(now);
        // A request stops at the last node that it seeks, so it cannot stand in for a reply.
        if sought.is_empty() {
            if self.reply_due > now {
                return None;
            }
            self.reply_due = Time::NEVER;
        }
        self.rate.record(now, ROUTE_SPACING);
        Some(RouteMessage { sought })
    }

    /// Returns the destinations that are due for a try, and gives up those that have had their last.
    fn retry_due_searches(&mut self, now: Time) -> Vec<IpAddr> {
        self.by_destination.retain(|_, search| search.due > now || search.tries < TRY_WAITS.len());
        let mut sought = Vec::new();
        for (&destination, search) in &mut self.by_destination {
            if search.due <= now {
                search.due = now + TRY_WAITS[search.tries];
                search.tries += 1;
                sought.push(destination);
            }
        }
        sought
    }
}
