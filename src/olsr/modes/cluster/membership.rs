//! The table of which node is in which cluster, which TC_Cluster messages fill.

use std::net::IpAddr;

use super::tc_cluster::TcCluster;
use crate::cursor::Malformed;
use crate::olsr::few::Few;
use crate::olsr::node_map::NodeMap;
use crate::olsr::tuning::MAX_TUPLES;
use crate::olsr::wire::{Bytes, Family, Message, Sequence};

/// One head may list this many members, which is as many as a mesh has.
const MAX_MEMBERS: usize = 1 << 14;

/// The members of one cluster, as its head last listed them.
struct MemberList {
    ansn: Sequence,
    /// The bodies as they came. At four bytes for a member that is the most compact form, and this table is
    /// all that grows with the whole mesh.
    bodies: Few<Bytes>,
    /// How many entries the bodies count for toward the limit.
    count: u16,
    /// The value of the set's `messages_heard` when the head was last heard.
    last_heard: u32,
}

/// The members of every cluster whose head can be reached.
#[derive(Default)]
pub struct MembershipSet {
    by_head: NodeMap<MemberList>,
    count: usize,
    /// This wraps, and serves as a clock that takes half the room of a time.
    messages_heard: u32,
    refused: u64,
}

impl MembershipSet {
    /// Records a part of its head's newest TC_Cluster. Returns whether that part is new.
    pub fn record(&mut self, message: &Message) -> Result<bool, Malformed> {
        let members = TcCluster::read(Family::of(message.originator), &message.body)?;
        let ansn = members.ansn;
        let empty = || MemberList { ansn, bodies: Few::default(), count: 0, last_heard: 0 };
        let list = self.by_head.get_or_insert_with(message.originator, empty);
        if list.ansn != ansn {
            self.count -= usize::from(list.count);
            *list = empty();
        }
        self.messages_heard = self.messages_heard.wrapping_add(1);
        list.last_heard = self.messages_heard;
        if list.bodies.contains(&message.body) {
            return Ok(false);
        }
        let added = members.len().max(1);
        if self.count + added > MAX_TUPLES || usize::from(list.count) + added > MAX_MEMBERS {
            self.refused += 1;
            return Ok(false);
        }
        list.bodies.push(message.body.clone());
        list.count += added as u16;
        self.count += added;
        Ok(true)
    }

    /// Forgets the clusters whose heads cannot be reached.
    pub fn retain(&mut self, is_reachable: impl Fn(IpAddr) -> bool) {
        self.by_head.retain(|head, _| is_reachable(head));
        self.count = self.by_head.values().map(|list| usize::from(list.count)).sum();
    }

    /// Returns each head with its members, itself included. The head that was heard last comes first, so
    /// that it wins where two heads claim a node.
    pub fn clusters(&self) -> impl Iterator<Item = (IpAddr, impl Iterator<Item = IpAddr>)> {
        let mut lists: Vec<_> = self.by_head.iter().collect();
        lists.sort_unstable_by_key(|(_, list)| self.messages_heard.wrapping_sub(list.last_heard));
        lists.into_iter().map(|(head, list)| {
            let parts =
                list.bodies.iter().filter_map(move |body| TcCluster::read(Family::of(head), body).ok());
            (head, parts.flat_map(|part| part.addresses()).chain([head]))
        })
    }

    pub fn head_of(&self, node: IpAddr) -> Option<IpAddr> {
        for (head, mut members) in self.clusters() {
            if members.any(|member| member == node) {
                return Some(head);
            }
        }
        None
    }

    /// Returns how many members are listed in all.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Returns how many messages did not fit.
    pub fn refused(&self) -> u64 {
        self.refused
    }
}
