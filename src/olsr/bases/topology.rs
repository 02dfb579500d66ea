//! The Topology Set (sections 4.4 and 9.5).
//!
//! An originator's tuples all have one ANSN, and as a rule come in one message. So they are kept as the body
//! of that message, which the archive of bulletins and every other holder share.

use std::collections::BTreeMap;
use std::net::IpAddr;

use rustc_hash::FxHashMap;

use crate::cursor::Malformed;
use crate::olsr::node_map::NodeMap;
use crate::olsr::tuning::{MAX_LINKS, MAX_TUPLES};
use crate::olsr::wire::{ANSN_HEADER_SIZE, Bytes, Family, Layout, LinkList};
use crate::time::Time;

/// The tuples of one T_last_addr.
struct Advertised {
    /// A sorted [`LinkList`] that is not empty. It has T_seq, and each T_dest_addr.
    body: Bytes,
    /// The earliest T_time.
    expires: Time,
}

/// A link's cost, and its T_time.
type Tuple = (u32, Time);

/// An originator whose links have changed.
pub struct Revision<'a> {
    pub originator: IpAddr,
    pub before: Option<LinkList<'a>>,
    pub after: Option<LinkList<'a>>,
}

/// The links that other nodes advertise in one type of message.
pub struct TopologySet {
    layout: Layout,
    by_originator: NodeMap<Advertised>,
    /// The T_time of each tuple, for the few originators whose tuples do not expire together.
    uneven_expiries: FxHashMap<IpAddr, Vec<Time>>,
    count: usize,
    /// No tuple expires before this. Refreshes leave it early, which costs one idle sweep.
    earliest: Time,
    /// The bodies that have been replaced since the last `take_revisions`.
    replaced: Vec<(IpAddr, Option<Bytes>)>,
    refused: u64,
}

impl TopologySet {
    pub fn new(layout: Layout) -> Self {
        Self {
            layout,
            by_originator: NodeMap::default(),
            uneven_expiries: FxHashMap::default(),
            count: 0,
            earliest: Time::NEVER,
            replaced: Vec::new(),
            refused: 0,
        }
    }

    /// Processes a TC (section 9.5, steps 2 to 4).
    pub fn record(&mut self, originator: IpAddr, body: &Bytes, mut expires: Time) -> Result<(), Malformed> {
        let new = LinkList::parse(Family::of(originator), self.layout, body)?;
        let mut room = MAX_TUPLES - self.count;
        let mut tuples = BTreeMap::new();
        if let Some(advertised) = self.by_originator.get(originator) {
            let known = self.view(originator, &advertised.body);
            // Deviation, as in olsrd: only an ANSN that is a little behind counts as old. The RFC would
            // ignore a restarted node for as long as its last TC is valid.
            if new.ansn.straggles_behind(known.ansn) {
                return Ok(());
            }
            // Deviation: a TC never shortens a validity. A node at the rim of a fisheye's ring hears some of
            // the short-lived TCs and not others, and its tuples must last until the next that goes further.
            expires = expires.max(advertised.expires);
            room += known.len();
            if known.ansn == new.ansn && !known.has_links_of(new) {
                tuples = self.tuples_of(originator);
            }
        }
        let room = room.min(MAX_LINKS);
        if tuples.is_empty() && new.len() <= room && new.is_sorted() {
            self.set(originator, (new.len() > 0).then(|| Advertised { body: body.clone(), expires }));
            return Ok(());
        }
        for (destination, cost) in new.links() {
            if tuples.len() < room || tuples.contains_key(&destination) {
                tuples.insert(destination, (cost, expires));
            } else {
                self.refused += 1;
            }
        }
        self.set_tuples(originator, body, &tuples);
        Ok(())
    }

    pub fn forget(&mut self, originator: IpAddr) {
        if self.by_originator.contains(originator) {
            self.set(originator, None);
        }
    }

    /// Returns the links that `last_hop` advertises, if there are any.
    pub fn advertised_by(&self, last_hop: IpAddr) -> Option<LinkList<'_>> {
        Some(self.view(last_hop, self.body_of(last_hop)?))
    }

    pub fn body_of(&self, last_hop: IpAddr) -> Option<&Bytes> {
        self.by_originator.get(last_hop).map(|advertised| &advertised.body)
    }

    /// Returns the cost of the link that `last_hop` advertises to `destination`, if it does.
    pub fn cost(&self, last_hop: IpAddr, destination: IpAddr) -> Option<u32> {
        self.advertised_by(last_hop)?.cost_to(destination)
    }

    /// Returns every link as its last hop, its destination and its cost.
    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, IpAddr, u32)> {
        self.by_originator.iter().flat_map(|(last_hop, advertised)| {
            let links = self.view(last_hop, &advertised.body).links();
            links.map(move |(destination, cost)| (last_hop, destination, cost))
        })
    }

    /// Returns how many tuples there are.
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn expire(&mut self, now: Time) {
        if now < self.earliest {
            return;
        }
        let due = self.by_originator.iter().filter(|(_, advertised)| advertised.expires <= now);
        for (originator, body) in
            Vec::from_iter(due.map(|(node, advertised)| (node, advertised.body.clone())))
        {
            let mut tuples = self.tuples_of(originator);
            tuples.retain(|_, (_, expires)| *expires > now);
            self.set_tuples(originator, &body, &tuples);
        }
        self.earliest = self.by_originator.values().map(|held| held.expires).min().unwrap_or(Time::NEVER);
    }

    /// Returns when `expire` is next due.
    pub fn deadline(&self) -> Time {
        self.earliest
    }

    /// Tells `handle` of each originator whose links differ from those at the last call. Returns whether any
    /// do. A list that only has a new ANSN or a new validity is no change.
    pub fn take_revisions(&mut self, mut handle: impl FnMut(&Self, Revision)) -> bool {
        let mut has_changed = false;
        for (originator, body) in std::mem::take(&mut self.replaced) {
            let before = body.as_ref().map(|body| self.view(originator, body));
            let after = self.advertised_by(originator);
            let is_same = match (before, after) {
                (Some(before), Some(after)) => before.has_links_of(after),
                (before, after) => before.is_none() && after.is_none(),
            };
            if !is_same {
                has_changed = true;
                handle(self, Revision { originator, before, after });
            }
        }
        has_changed
    }

    /// Returns how many tuples did not fit.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    fn view<'a>(&self, originator: IpAddr, body: &'a Bytes) -> LinkList<'a> {
        LinkList::parse(Family::of(originator), self.layout, body).expect("only valid bodies are kept")
    }

    fn tuples_of(&self, originator: IpAddr) -> BTreeMap<IpAddr, Tuple> {
        let Some(advertised) = self.by_originator.get(originator) else { return BTreeMap::new() };
        let uneven = self.uneven_expiries.get(&originator);
        let expiry = |index: usize| uneven.map_or(advertised.expires, |expiries| expiries[index]);
        let links = self.view(originator, &advertised.body).links().enumerate();
        links.map(|(index, (destination, cost))| (destination, (cost, expiry(index)))).collect()
    }

    /// Replaces an originator's tuples with a body of our own making, which has the header of `original`.
    fn set_tuples(&mut self, originator: IpAddr, original: &Bytes, tuples: &BTreeMap<IpAddr, Tuple>) {
        let links = tuples.iter().map(|(&destination, &(cost, _))| (destination, cost));
        let listed = LinkList::emit(self.layout, self.view(originator, original).ansn, links);
        let body = [&original[..ANSN_HEADER_SIZE], &listed[ANSN_HEADER_SIZE..]].concat().into();
        let expiries = Vec::from_iter(tuples.values().map(|&(_, expires)| expires));
        let earliest = expiries.iter().min().copied();
        self.set(originator, earliest.map(|expires| Advertised { body, expires }));
        if expiries.iter().max().copied() != earliest {
            self.uneven_expiries.insert(originator, expiries);
        }
    }

    fn set(&mut self, originator: IpAddr, new: Option<Advertised>) {
        self.uneven_expiries.remove(&originator);
        let old = match new {
            Some(new) => {
                self.count += self.view(originator, &new.body).len();
                self.earliest = self.earliest.min(new.expires);
                self.by_originator.insert(originator, new)
            }
            None => self.by_originator.remove(originator),
        };
        self.count -= old.as_ref().map_or(0, |old| self.view(originator, &old.body).len());
        // A bulletin is replaced in steps, which are compared with what was there before the first.
        if self.replaced.last().is_none_or(|&(last, _)| last != originator) {
            self.replaced.push((originator, old.map(|old| old.body)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::olsr::wire::Sequence;
    use crate::testing::{host, seconds};

    fn record(topology: &mut TopologySet, ansn: u16, neighbors: &[usize], expires: Time) -> Bytes {
        let body =
            LinkList::emit(Layout::Addresses, Sequence(ansn), neighbors.iter().map(|&node| (host(node), 1)));
        topology.record(host(1), &body, expires).unwrap();
        body
    }

    fn neighbors(topology: &TopologySet) -> Vec<IpAddr> {
        topology.iter().map(|(_, neighbor, _)| neighbor).collect()
    }

    #[test]
    fn parts_add_up_a_newer_ansn_replaces_and_an_older_is_ignored_across_the_wrap() {
        let mut topology = TopologySet::new(Layout::Addresses);
        let mut after = |ansn, neighbor| {
            record(&mut topology, ansn, &[neighbor], Time::NEVER);
            neighbors(&topology)
        };
        assert_eq!(after(65535, 2), [host(2)]);
        assert_eq!(after(65535, 3), [host(2), host(3)]);
        assert_eq!(after(0, 4), [host(4)]);
        assert_eq!(after(65535, 2), [host(4)]);
        assert_eq!(after(40_000, 5), [host(5)]);
    }

    #[test]
    fn the_tuples_of_a_part_that_is_not_refreshed_expire_alone() {
        let mut topology = TopologySet::new(Layout::Addresses);
        record(&mut topology, 1, &[5, 2, 5], seconds(10));
        record(&mut topology, 1, &[3], seconds(20));
        topology.expire(seconds(9));
        assert_eq!(neighbors(&topology), [2, 3, 5].map(host));
        topology.expire(seconds(10));
        assert_eq!(neighbors(&topology), [host(3)]);
        assert_eq!(topology.deadline(), seconds(20));
        topology.expire(seconds(20));
        assert_eq!(topology.count(), 0);
    }

    #[test]
    fn a_body_is_shared_and_the_same_links_under_a_new_ansn_are_no_change() {
        let mut topology = TopologySet::new(Layout::Addresses);
        let body = record(&mut topology, 1, &[2, 3], seconds(10));
        assert!(Bytes::ptr_eq(topology.body_of(host(1)).unwrap(), &body));
        assert!(topology.take_revisions(|_, _| {}));
        topology.forget(host(1));
        record(&mut topology, 2, &[2, 3], seconds(20));
        assert!(!topology.take_revisions(|_, _| {}));
    }

    #[test]
    fn an_originator_is_believed_only_up_to_its_quota() {
        let mut topology = TopologySet::new(Layout::Addresses);
        record(&mut topology, 1, &Vec::from_iter(2..MAX_LINKS + 7), Time::NEVER);
        assert_eq!(topology.count(), MAX_LINKS);
        assert_eq!(topology.refused(), 5);
    }
}
