//! Who takes part in multicast, and who listens and sends to each group, as the other members have flooded it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::forward::multicast::Stream;
use crate::olsr::wire::{GroupEntry, GroupRole};
use crate::trust::NodeId;

#[derive(Default)]
pub struct GroupTable {
    /// The members that take part. Each lists at least the group of all hosts.
    pub members: BTreeSet<NodeId>,
    pub streams: BTreeSet<Stream>,
    listeners: BTreeMap<IpAddr, Vec<NodeId>>,
}

impl GroupTable {
    pub fn of(entries: impl Iterator<Item = (NodeId, GroupEntry)>) -> Self {
        let mut group_table = Self::default();
        for (member, GroupEntry { role, group }) in entries {
            group_table.members.insert(member);
            match role {
                GroupRole::Listener => group_table.listeners.entry(group).or_default().push(member),
                GroupRole::Source => {
                    group_table.streams.insert(Stream { source: member, group });
                }
            }
        }
        group_table
    }

    pub fn listeners_of(&self, group: IpAddr) -> &[NodeId] {
        self.listeners.get(&group).map_or(&[], Vec::as_slice)
    }

    /// Returns the groups that have a listener.
    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.listeners.keys().copied()
    }
}
