//! Reverse routes: the way back along which each node's latest flood came.
//!
//! A next hop holds a newer flood, or the same one from fewer hops away, so reverse routes form no loop.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::olsr::bases::LinkId;
use crate::olsr::modes::received::Received;
use crate::olsr::node_map::NodeMap;
use crate::olsr::wire::Sequence;
use crate::time::Time;

/// A node that anyone has sought loses its route if it stays silent this long.
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_REVERSE_ROUTES: usize = 1 << 14;

/// The way to the originator of a flood.
#[derive(Clone)]
pub struct ReverseRoute {
    /// All routes over one link share this, which would otherwise be half of each.
    pub link: Arc<LinkId>,
    pub hops: u16,
    /// The sequence number of the flood.
    sequence: Sequence,
    /// The end of the flood's validity.
    valid_until: Time,
    /// The time until which traffic keeps the route.
    used_until: Time,
    /// The time by which the destination must answer, if somebody has sought it.
    reply_due: Time,
}

impl ReverseRoute {
    /// Whether traffic has taken the route lately.
    pub fn is_in_use(&self, now: Time) -> bool {
        self.used_until > now
    }

    fn expires(&self) -> Time {
        self.valid_until.max(self.used_until).min(self.reply_due)
    }
}

/// The reverse route to each originator.
pub struct ReverseRouteSet {
    by_destination: NodeMap<ReverseRoute>,
    /// The links that floods have come on.
    links: BTreeSet<Arc<LinkId>>,
    /// No route expires before this.
    earliest_expiry: Time,
    changed: bool,
    refused: u64,
}

impl ReverseRouteSet {
    pub fn new() -> Self {
        Self {
            by_destination: NodeMap::default(),
            links: BTreeSet::new(),
            earliest_expiry: Time::NEVER,
            changed: false,
            refused: 0,
        }
    }

    /// Learns from a copy of a flood. Returns whether it is the first copy of the originator's newest flood.
    pub fn record(&mut self, now: Time, received: &Received) -> bool {
        let Received { message, link, is_first_copy, .. } = *received;
        let hops = u16::from(message.hops) + 1;
        let valid_until = now + message.validity.duration();
        let mut heard = |used_until| {
            let link = self.links.get(&link).cloned().unwrap_or_else(|| Arc::new(link));
            self.links.insert(link.clone());
            ReverseRoute {
                link,
                hops,
                sequence: message.sequence,
                valid_until,
                used_until,
                reply_due: Time::NEVER,
            }
        };
        let is_full = self.by_destination.len() >= MAX_REVERSE_ROUTES;
        match self.by_destination.get_mut(message.originator) {
            // The papers keep the first copy. We keep the shortest, because jitter decides which is first.
            Some(known) if known.sequence == message.sequence && hops < known.hops => {
                known.link = heard(known.used_until).link;
                known.hops = hops;
                self.changed = true;
                return false;
            }
            _ if !is_first_copy => return false,
            Some(known)
                if known.sequence == message.sequence
                    || message.sequence.straggles_behind(known.sequence) =>
            {
                return false;
            }
            Some(known) => {
                self.changed |= *known.link != link || known.hops != hops;
                *known = heard(known.used_until);
            }
            None if is_full => {
                self.refused += 1;
                return false;
            }
            None => {
                self.by_destination.insert(message.originator, heard(Time::ZERO));
                self.changed = true;
            }
        }
        self.earliest_expiry = self.earliest_expiry.min(valid_until);
        true
    }

    /// Keeps the route to `destination` until `until`, because traffic is using it.
    pub fn keep_until(&mut self, destination: IpAddr, until: Time) {
        if let Some(route) = self.by_destination.get_mut(destination) {
            route.used_until = until;
        }
    }

    /// Drops the route to each `sought` node unless it answers soon. Without this, traffic would keep the
    /// route to a dead node for ever.
    pub fn expect_replies(&mut self, now: Time, sought: &[IpAddr]) {
        for &destination in sought {
            if let Some(route) = self.by_destination.get_mut(destination) {
                route.reply_due = route.reply_due.min(now + REPLY_TIMEOUT);
                self.earliest_expiry = self.earliest_expiry.min(route.reply_due);
            }
        }
    }

    /// Removes and returns the routes whose links are lost, each with its destination.
    pub fn take_broken(&mut self, is_lost: impl Fn(LinkId) -> bool) -> Vec<(IpAddr, ReverseRoute)> {
        if self.links.extract_if(.., |link| is_lost(**link)).count() == 0 {
            return Vec::new();
        }
        let broken = self.iter().filter(|(_, route)| !self.links.contains(&route.link));
        let broken = Vec::from_iter(broken.map(|(destination, route)| (destination, route.clone())));
        broken.iter().for_each(|&(destination, _)| self.remove(destination));
        broken
    }

    pub fn remove(&mut self, destination: IpAddr) {
        self.changed |= self.by_destination.remove(destination).is_some();
    }

    pub fn get(&self, destination: IpAddr) -> Option<&ReverseRoute> {
        self.by_destination.get(destination)
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, &ReverseRoute)> {
        self.by_destination.iter()
    }

    pub fn count(&self) -> usize {
        self.by_destination.len()
    }

    pub fn expire(&mut self, now: Time) {
        if now < self.earliest_expiry {
            return;
        }
        let count_before = self.count();
        self.by_destination.retain(|_, route| route.expires() > now);
        self.changed |= self.count() != count_before;
        self.earliest_expiry =
            self.by_destination.values().map(ReverseRoute::expires).min().unwrap_or(Time::NEVER);
    }

    pub fn deadline(&self) -> Time {
        self.earliest_expiry
    }

    /// Whether a route has come, gone or moved since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Returns how many routes did not fit.
    pub fn refused(&self) -> u64 {
        self.refused
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::olsr::wire::{Kind, Message};
    use crate::testing::{host, message, seconds};

    #[derive(PartialEq)]
    enum Arrival {
        First,
        Duplicate,
    }

    /// Returns the next hop toward host 9 after a copy of its flood, valid for 6 s, from `neighbor`.
    fn hear(
        routes: &mut ReverseRouteSet,
        neighbor: usize,
        sequence: u16,
        hops: u8,
        arrival: Arrival,
    ) -> Option<IpAddr> {
        let received = Received {
            message: &Message { sequence: Sequence(sequence), hops, ..message(Kind::ROUTE, host(9), &[]) },
            link: LinkId { local: host(0), remote: host(neighbor) },
            sender: host(neighbor),
            receiver: host(0),
            is_first_copy: arrival == Arrival::First,
        };
        routes.record(seconds(0), &received);
        routes.get(host(9)).map(|route| route.link.remote)
    }

    #[test]
    fn a_newer_flood_or_a_shorter_copy_wins_and_a_late_copy_revives_nothing() {
        let routes = &mut ReverseRouteSet::new();
        assert_eq!(hear(routes, 1, 1000, 3, Arrival::First), Some(host(1)));
        assert_eq!(hear(routes, 2, 1000, 3, Arrival::Duplicate), Some(host(1)));
        assert_eq!(hear(routes, 3, 1000, 2, Arrival::Duplicate), Some(host(3)));
        assert_eq!(hear(routes, 4, 999, 0, Arrival::First), Some(host(3)));
        assert_eq!(hear(routes, 5, 1001, 7, Arrival::First), Some(host(5)));
        assert_eq!(hear(routes, 6, 5, 7, Arrival::First), Some(host(6)));
        assert_eq!(routes.take_broken(|link| link.remote == host(6)).len(), 1);
        assert_eq!(hear(routes, 7, 5, 9, Arrival::Duplicate), None);
    }

    #[test]
    fn traffic_keeps_a_reverse_route_until_its_destination_fails_to_answer() {
        let routes = &mut ReverseRouteSet::new();
        hear(routes, 1, 1, 3, Arrival::First);
        routes.keep_until(host(9), seconds(60));
        routes.expire(seconds(10));
        assert!(routes.get(host(9)).is_some());
        routes.expect_replies(seconds(10), &[host(9)]);
        routes.expire(seconds(10) + REPLY_TIMEOUT);
        assert!(routes.get(host(9)).is_none());
    }
}
