//! Who takes part in multicast, and who listens and sends to each group, as the other members
//! have flooded it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::listener_set::ListenerSet;
use crate::forward::multicast::Stream;
use crate::olsr::wire::{GroupEntry, GroupRole};
use crate::trust::NodeId;

#[derive(Default)]
pub struct GroupTable {
    /// The members that take part. Each lists at least the group of all hosts.
    pub members: BTreeSet<NodeId>,
    pub streams: BTreeSet<Stream>,
    listeners: BTreeMap<IpAddr, BTreeSet<NodeId>>,
}

impl GroupTable {
    pub fn of(entries: impl Iterator<Item = (NodeId, GroupEntry)>) -> Self {
        let mut group_table = Self::default();
        for (member, GroupEntry { role, group }) in entries {
            group_table.members.insert(member);
            match role {
                GroupRole::Listener => {
                    group_table.listeners.entry(group).or_default().insert(member);
                }
                GroupRole::Source => {
                    group_table.streams.insert(Stream { source: member, group });
                }
            }
        }
        group_table
    }

    /// Returns the other members that listen to `stream`, in the order of their ids.
    fn listeners_of(&self, stream: Stream) -> impl Iterator<Item = NodeId> {
        self.listeners
            .get(&stream.group)
            .into_iter()
            .flatten()
            .copied()
            .filter(move |&id| id != stream.source)
    }

    /// Returns the set that holds only this node, `own`, as a listener of `stream`.
    pub fn own_place(&self, stream: Stream, own: NodeId) -> ListenerSet {
        ListenerSet::of_rank(self.listeners_of(stream).take_while(|&id| id < own).count())
    }

    /// Returns the listeners of one of this node's streams that are not among the `joined`.
    pub fn missing_from(&self, stream: Stream, joined: ListenerSet) -> impl Iterator<Item = NodeId> {
        self.listeners_of(stream)
            .enumerate()
            .filter(move |&(rank, _)| !joined.has_rank(rank))
            .map(|(_, id)| id)
    }

    /// Returns the groups that have a listener.
    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.listeners.keys().copied()
    }
}
