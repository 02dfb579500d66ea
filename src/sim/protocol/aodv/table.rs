//! AODV's routing table (RFC 3561, sections 2 and 6.2).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::time::Time;

/// An unused route stays valid for this long.
pub const ACTIVE_ROUTE_TIMEOUT: Duration = Duration::from_secs(3);
/// An invalid route is kept for this long, for its sequence number and its length (section 10, with K = 5).
const DELETE_PERIOD: Duration = Duration::from_secs(15);

pub struct Route {
    pub next_hop: usize,
    pub hops: u8,
    /// The destination's sequence number, if one is known.
    pub sequence: Option<u32>,
    pub valid_until: Time,
    /// The neighbours that may be using the route, and must hear when it breaks.
    pub precursors: BTreeSet<usize>,
}

/// What a message says of the way to one node.
pub struct Offer {
    pub next_hop: usize,
    pub hops: u8,
    pub sequence: u32,
    pub valid_until: Time,
}

#[derive(Default)]
pub struct Table(BTreeMap<usize, Route>);

impl Table {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns the route to `destination`, valid or not, unless it has been deleted.
    pub fn known(&mut self, now: Time, destination: usize) -> Option<&mut Route> {
        self.0.get_mut(&destination).filter(|route| now < route.valid_until + DELETE_PERIOD)
    }

    pub fn valid(&mut self, now: Time, destination: usize) -> Option<&mut Route> {
        self.0.get_mut(&destination).filter(|route| now < route.valid_until)
    }

    /// Keeps a valid route for another ACTIVE_ROUTE_TIMEOUT, because data has used it.
    pub fn refresh(&mut self, now: Time, destination: usize) {
        if let Some(route) = self.valid(now, destination) {
            route.valid_until = route.valid_until.max(now + ACTIVE_ROUTE_TIMEOUT);
        }
    }

    /// Records that a message has come straight from `neighbor`, which tells no sequence number.
    pub fn add_neighbor(&mut self, now: Time, neighbor: usize) {
        let route = self.entry(now, neighbor);
        route.next_hop = neighbor;
        route.hops = 1;
        route.valid_until = route.valid_until.max(now + ACTIVE_ROUTE_TIMEOUT);
    }

    /// Takes an offer that is newer than the route, or as new and better (sections 6.2 and 6.7). Returns
    /// whether the route is now as good as the offer. A reply then goes on, though section 6.7 would drop one
    /// that has changed nothing and leave its requester without a route.
    pub fn consider(&mut self, now: Time, destination: usize, offer: Offer) -> bool {
        let route = self.entry(now, destination);
        let is_as_new = route.sequence == Some(offer.sequence);
        let is_valid = now < route.valid_until;
        let is_same = route.next_hop == offer.next_hop && route.hops == offer.hops;
        let is_taken = route.sequence < Some(offer.sequence)
            || (is_as_new && (!is_valid || offer.hops < route.hops || is_same));
        if is_taken {
            route.next_hop = offer.next_hop;
            route.hops = offer.hops;
            route.sequence = Some(offer.sequence);
            route.valid_until = route.valid_until.max(offer.valid_until);
        }
        is_taken || is_as_new
    }

    /// Returns the destinations of the valid routes that lead through `next_hop`.
    pub fn behind(&self, now: Time, next_hop: usize) -> Vec<usize> {
        let routes = self.0.iter().filter(|(_, route)| route.next_hop == next_hop && now < route.valid_until);
        routes.map(|(&destination, _)| destination).collect()
    }

    fn entry(&mut self, now: Time, destination: usize) -> &mut Route {
        if self.known(now, destination).is_none() {
            self.0.remove(&destination);
        }
        let invalid = Route {
            next_hop: destination,
            hops: 0,
            sequence: None,
            valid_until: now,
            precursors: BTreeSet::new(),
        };
        self.0.entry(destination).or_insert(invalid)
    }
}
