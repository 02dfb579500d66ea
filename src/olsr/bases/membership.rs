//! The node/cluster membership table, which TC_Cluster messages fill. Not in the RFC.

use std::net::IpAddr;

use rustc_hash::FxHashMap;

use crate::cursor::Malformed;
use crate::olsr::tuning::MAX_TUPLES;
use crate::olsr::wire::{Bytes, Family, Message, Sequence, Tc};
use crate::time::Time;

struct Roster {
    ansn: Sequence,
    /// Kept as they came, at four bytes for a member, since this is all that grows with the whole mesh.
    bodies: Vec<Bytes>,
    count: usize,
    heard: Time,
}

#[derive(Default)]
pub struct MembershipSet {
    by_head: FxHashMap<IpAddr, Roster>,
    count: usize,
    refused: u64,
}

impl MembershipSet {
    /// Takes a part of its head's newest TC_Cluster. Returns whether that is news.
    pub fn record(&mut self, now: Time, message: &Message) -> Result<bool, Malformed> {
        let Tc { ansn, neighbors: members } = Tc::parse(Family::of(message.originator), &message.body)?;
        let blank = || Roster { ansn, bodies: Vec::new(), count: 0, heard: now };
        let roster = self.by_head.entry(message.originator).or_insert_with(blank);
        if roster.ansn != ansn {
            self.count -= std::mem::replace(roster, blank()).count;
        }
        roster.heard = now;
        if roster.bodies.contains(&message.body) {
            return Ok(false);
        }
        let count = members.len().max(1);
        if self.count + count > MAX_TUPLES {
            self.refused += 1;
            return Ok(false);
        }
        roster.bodies.reserve_exact(1);
        roster.bodies.push(message.body.clone());
        (roster.count, self.count) = (roster.count + count, self.count + count);
        Ok(true)
    }

    pub fn retain(&mut self, is_reachable: impl Fn(IpAddr) -> bool) {
        let gone = self.by_head.extract_if(|&head, _| !is_reachable(head));
        self.count -= gone.map(|(_, roster)| roster.count).sum::<usize>();
    }

    /// Each head with its members, itself included. Of two that claim a node, the later comes first.
    pub fn clusters(&self) -> impl Iterator<Item = (IpAddr, impl Iterator<Item = IpAddr>)> {
        let mut rosters: Vec<_> = self.by_head.iter().collect();
        rosters.sort_unstable_by_key(|&(head, roster)| std::cmp::Reverse((roster.heard, head)));
        rosters.into_iter().map(|(&head, roster)| {
            let parts = roster.bodies.iter().filter_map(move |body| Tc::parse(Family::of(head), body).ok());
            (head, parts.flat_map(|part| part.neighbors).chain([head]))
        })
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn refused(&self) -> u64 {
        self.refused
    }
}
