//! When this node floods a ROUTE message, and whom that asks for (MPRDV section 3).

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::olsr::tuning::{DISCOVERY_WAITS, MAX_DISCOVERIES, ROUTE_BURST, ROUTE_SPACING};
use crate::time::{Time, TokenBucket};

struct Search {
    due: Time,
    tries: usize,
}

pub struct Discovery {
    searches: BTreeMap<IpAddr, Search>,
    reply_due: Time,
    rate: TokenBucket,
}

impl Discovery {
    pub fn new() -> Self {
        Self {
            searches: BTreeMap::new(),
            reply_due: Time::NEVER,
            rate: TokenBucket::new(ROUTE_SPACING, ROUTE_BURST),
        }
    }

    pub fn seek(&mut self, destination: IpAddr) {
        if self.searches.len() < MAX_DISCOVERIES {
            self.searches.entry(destination).or_insert(Search { due: Time::ZERO, tries: 0 });
        }
    }

    pub fn found(&mut self, destination: IpAddr) {
        self.searches.remove(&destination);
    }

    pub fn reply_by(&mut self, deadline: Time) {
        self.reply_due = self.reply_due.min(deadline);
    }

    pub fn deadline(&self) -> Time {
        let due = self.searches.values().map(|search| search.due).fold(self.reply_due, Time::min);
        due.max(self.rate.next_allowed())
    }

    /// Whom to ask for, if a ROUTE is due. Nobody, if it is only a reply.
    pub fn poll(&mut self, now: Time) -> Option<Vec<IpAddr>> {
        if now < self.deadline() {
            return None;
        }
        let mut sought = Vec::new();
        self.searches.retain(|&destination, search| {
            if search.due <= now {
                let Some(&wait) = DISCOVERY_WAITS.get(search.tries) else { return false };
                *search = Search { due: now + wait, tries: search.tries + 1 };
                sought.push(destination);
            }
            true
        });
        // A request stops at the last node that it asks for, so it cannot stand in for a reply.
        if sought.is_empty() {
            if self.reply_due > now {
                return None;
            }
            self.reply_due = Time::NEVER;
        }
        self.rate.record(now, ROUTE_SPACING);
        Some(sought)
    }
}
