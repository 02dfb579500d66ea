//! The directory of members, which holds the last valid node info of each.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use super::entry::Entry;
use super::node_info::NodeInfo;
use crate::olsr::wire::Bytes;
use crate::overlay::Counters;
use crate::time::Time;
use crate::trust::{Certificate, Mesh, NodeId, PublicKey, WallClock};

/// The verified node infos of the other members. A member is listed for as long as OLSR holds its node info,
/// and it has neither expired nor been revoked.
pub struct Directory {
    mesh: Mesh,
    counters: Arc<Counters>,
    entries: BTreeMap<NodeId, Entry>,
    /// The earliest time at which an entry changes by itself.
    deadline: Time,
}

impl Directory {
    pub fn new(mesh: Mesh, counters: Arc<Counters>) -> Self {
        Self { mesh, counters, entries: BTreeMap::new(), deadline: Time::NEVER }
    }

    /// Catches up with the node infos that the router holds, each given with its originator.
    ///
    /// Returns the ids of the members whose node infos are new, in order.
    pub fn update<'a>(
        &mut self,
        now: Time,
        clock: WallClock,
        node_infos: impl Iterator<Item = (IpAddr, &'a Bytes)>,
        is_revoked: impl Fn(&Certificate) -> bool,
    ) -> Vec<NodeId> {
        let mut previous = std::mem::take(&mut self.entries);
        for (originator, bytes) in node_infos {
            let Some(id) = NodeId::from_address(originator) else { continue };
            let mut entry = previous.remove(&id).unwrap_or_default();
            entry.forget(&is_revoked);
            let outcome = entry.handle_node_info(now, clock, &self.mesh, id, bytes, &is_revoked);
            self.counters.count_failure(outcome.map_err(Into::into));
            self.entries.insert(id, entry);
        }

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

    /// Returns when `update` is due even if no node info has changed.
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

    /// Returns the members that have `key`. There are several if a state folder was copied.
    pub fn ids_with_key(&self, key: PublicKey) -> impl Iterator<Item = NodeId> {
        let certificates = self.members().map(NodeInfo::certificate);
        certificates.filter(move |member| member.key == key).map(|member| member.id)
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
