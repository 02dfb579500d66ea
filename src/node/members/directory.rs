//! The directory of members, which holds the last valid node info of each.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::entry::Entry;
use super::node_info::NodeInfo;
use super::shut_out::ShutOut;
use crate::olsr::Speaker;
use crate::time::Time;
use crate::trust::{Certificate, NodeId, PublicKey, WallClock};

/// The verified node infos of the other members. A member is listed for as long as OLSR holds its node info,
/// and it has neither expired nor been revoked.
pub struct Directory {
    entries: BTreeMap<NodeId, Entry>,
    /// The members that have been refused because they cannot sign.
    pub shut_out: ShutOut,
    /// The earliest time at which an entry needs to settle.
    deadline: Time,
}

impl Directory {
    pub fn new() -> Self {
        Self { entries: BTreeMap::new(), shut_out: ShutOut::default(), deadline: Time::NEVER }
    }

    /// Takes an authentic node info. Returns who speaks for its id.
    pub fn admit(&mut self, now: Time, clock: WallClock, info: NodeInfo) -> Speaker {
        let id = info.certificate().id;
        self.shut_out.remove(id);
        self.deadline = self.deadline.min(now);
        let entry = self.entries.entry(id).or_default();
        entry.handle_node_info(now, clock, info);
        entry.holder().expect("an entry's first node info is its holder's").speaker
    }

    /// Removes the ids that members who are no longer welcome hold or have claimed, and returns them.
    pub fn remove_where(&mut self, is_unwelcome: impl Fn(&Arc<Certificate>) -> bool) -> Vec<NodeId> {
        self.shut_out.remove_where(&is_unwelcome);
        self.entries
            .extract_if(.., |_, entry| entry.claimants().any(&is_unwelcome))
            .map(|(id, _)| id)
            .collect()
    }

    /// Removes the members whose node infos the router no longer holds, and returns their ids.
    pub fn retain(&mut self, held: impl Iterator<Item = IpAddr>) -> Vec<NodeId> {
        let held = BTreeSet::from_iter(held);
        self.entries.extract_if(.., |id, _| !held.contains(&id.address())).map(|(id, _)| id).collect()
    }

    /// Settles who holds each id. Returns the ids of the members whose node infos are new, in order.
    pub fn update(&mut self, now: Time, clock: WallClock) -> Vec<NodeId> {
        let vacated = self.vacated_ids();
        let mut updated = Vec::new();
        for (&id, entry) in &mut self.entries {
            if vacated.contains(&id) {
                entry.admit_challenger();
            }
            if entry.settle(now, clock) {
                updated.push(id);
            }
        }
        self.deadline = self.entries.values().map(Entry::deadline).min().unwrap_or(Time::NEVER);
        updated
    }

    /// Returns when `update` is due.
    pub fn poll_timeout(&self) -> Time {
        self.deadline
    }

    /// Whether a member has expired by `clock` since the last `update`, or no longer has.
    pub fn is_outdated(&self, clock: WallClock) -> bool {
        self.entries.values().any(|entry| entry.is_outdated(clock))
    }

    /// Returns every member's node info, in the order of their ids.
    pub fn members(&self) -> impl Iterator<Item = &NodeInfo> {
        self.entries.values().filter_map(Entry::current)
    }

    pub fn get(&self, id: NodeId) -> Option<&NodeInfo> {
        self.entries.get(&id)?.current()
    }

    /// Returns the node info of the holder of `id`, even if it has expired.
    pub fn holder_of(&self, id: NodeId) -> Option<&NodeInfo> {
        self.entries.get(&id)?.holder()
    }

    /// Returns the keys of the invited members that have claimed an id to which another has the better right.
    pub fn address_conflict_losers(&self) -> impl Iterator<Item = PublicKey> {
        self.entries.values().filter_map(Entry::conflict_loser)
    }

    /// Returns the challenged ids whose holders have since started with another.
    fn vacated_ids(&self) -> Vec<NodeId> {
        let has_moved = |holder: &NodeInfo| {
            self.members().any(|other| {
                other.certificate().key == holder.certificate().key
                    && other.address_claim.started > holder.address_claim.started
            })
        };
        let challenged = self.entries.iter().filter(|(_, entry)| entry.deadline() != Time::NEVER);
        challenged.filter(|(_, entry)| entry.current().is_some_and(has_moved)).map(|(&id, _)| id).collect()
    }
}
