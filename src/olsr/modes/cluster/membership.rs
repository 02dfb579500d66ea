//! The table of which node is in which cluster, which TC_Cluster messages fill.

use std::cmp::Reverse;
use std::net::IpAddr;

use rustc_hash::FxHashMap;

use super::tc_cluster::TcCluster;
use crate::cursor::Malformed;
use crate::olsr::tuning::MAX_TUPLES;
use crate::olsr::wire::{Bytes, Family, Message, Sequence};
use crate::time::Time;

/// One head may list this many members, which is as many as a mesh has.
const MAX_MEMBERS: usize = 1 << 14;

/// The members of one cluster, as its head last listed them.
struct MemberList {
    ansn: Sequence,
    /// The bodies as they came. At four bytes for a member that is the most compact form, and this table is
    /// all that grows with the whole mesh.
    bodies: Vec<Bytes>,
    /// How many entries the bodies count for toward the limit.
    count: usize,
    last_heard: Time,
}

/// The members of every cluster whose head can be reached.
#[derive(Default)]
pub struct MembershipSet {
    by_head: FxHashMap<IpAddr, MemberList>,
    count: usize,
    refused: u64,
}

impl MembershipSet {
    /// Records a part of its head's newest TC_Cluster. Returns whether that part is new.
    pub fn record(&mut self, now: Time, message: &Message) -> Result<bool, Malformed> {
        let TcCluster { ansn, members } = TcCluster::parse(Family::of(message.originator), &message.body)?;
        let empty = || MemberList { ansn, bodies: Vec::new(), count: 0, last_heard: now };
        let list = self.by_head.entry(message.originator).or_insert_with(empty);
        if list.ansn != ansn {
            self.count -= list.count;
            *list = empty();
        }
        list.last_heard = now;
        if list.bodies.contains(&message.body) {
            return Ok(false);
        }
        let added = members.len().max(1);
        if self.count + added > MAX_TUPLES || list.count + added > MAX_MEMBERS {
            self.refused += 1;
            return Ok(false);
        }
        list.bodies.reserve_exact(1);
        list.bodies.push(message.body.clone());
        list.count += added;
        self.count += added;
        Ok(true)
    }

    /// Forgets the clusters whose heads cannot be reached.
    pub fn retain(&mut self, is_reachable: impl Fn(IpAddr) -> bool) {
        for (_, list) in self.by_head.extract_if(|&head, _| !is_reachable(head)) {
            self.count -= list.count;
        }
    }

    /// Returns each head with its members, itself included. The head that was heard last comes first, so
    /// that it wins where two heads claim a node.
    pub fn clusters(&self) -> impl Iterator<Item = (IpAddr, impl Iterator<Item = IpAddr>)> {
        let mut lists: Vec<_> = self.by_head.iter().collect();
        lists.sort_unstable_by_key(|&(head, list)| Reverse((list.last_heard, head)));
        lists.into_iter().map(|(&head, list)| {
            let parts =
                list.bodies.iter().filter_map(move |body| TcCluster::parse(Family::of(head), body).ok());
            (head, parts.flat_map(|part| part.members).chain([head]))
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
