//! Remembers when each member was last reachable, from one run to the next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::node::Node;
use crate::trust::{Certificate, PublicKey, Rotation};

/// Of the members that are away, this many are remembered, each for this many seconds.
const MAX_ABSENT: usize = 1024;
const RETENTION: u64 = 90 * 24 * 3600;

/// A running node looks more often than this. After more seconds, the host has slept or its clock has jumped.
const LONGEST_GAP: u64 = 60;

/// The list is written at most this often when members come and go, and this often when only their times
/// change.
const WRITE_SPACING: u64 = 60;
const REFRESH_SPACING: u64 = 900;

/// All times here are Unix times in seconds.
pub struct LastSeen {
    members: BTreeMap<PublicKey, (u64, Arc<Certificate>)>,
    present: BTreeSet<PublicKey>,
    updated_at: u64,
    written_at: u64,
    has_changed: bool,
}

impl LastSeen {
    pub fn new(stored: Vec<(u64, Arc<Certificate>)>) -> Self {
        let members = stored.into_iter().map(|entry| (entry.1.key, entry)).collect();
        Self { members, present: BTreeSet::new(), updated_at: 0, written_at: 0, has_changed: false }
    }

    /// Notes the members that `node` has a path to.
    pub fn observe(&mut self, now: u64, node: &Node) {
        let is_present =
            |member: &&Arc<Certificate>| member.key != node.own().key && node.table().path(member.id).is_ok();
        let present = node.status().known_members().filter(is_present);
        self.update(
            now,
            present.map(|member| node.rotations().current().carried(member).unwrap_or(member)).collect(),
        );
    }

    /// Takes the members' new certificates, and forgets those who are known to be left out.
    pub fn follow(&mut self, rotation: &Rotation) {
        self.members.retain(|_, (_, member)| rotation.carry(member));
        self.has_changed = true;
        self.written_at = 0;
    }

    fn update(&mut self, now: u64, present: Vec<&Arc<Certificate>>) {
        // Those that have gone since the last look were there until about now.
        if now.abs_diff(self.updated_at) <= LONGEST_GAP {
            for key in &self.present {
                self.members.entry(*key).and_modify(|(time, _)| *time = now);
            }
        }
        self.updated_at = now;
        self.members.extend(present.iter().map(|&member| (member.key, (now, member.clone()))));
        let keys = present.iter().map(|member| member.key).collect();
        if keys != self.present {
            self.present = keys;
            self.has_changed = true;
            self.forget_some(now, &present);
        }
    }

    /// Forgets those that have long gone, and those whose name another has now, as when a container is made
    /// anew.
    fn forget_some(&mut self, now: u64, present: &[&Arc<Certificate>]) {
        let lower_case = |member: &Certificate| member.name().as_str().to_ascii_lowercase();
        let names: BTreeSet<_> = present.iter().map(|member| lower_case(member)).collect();
        let mut absent: Vec<_> = self.members.extract_if(.., |key, _| !self.present.contains(key)).collect();
        absent.retain(|(_, (time, member))| {
            now.saturating_sub(*time) < RETENTION && !names.contains(&lower_case(member))
        });
        absent.sort_by_key(|(_, (time, _))| *time);
        self.members.extend(absent.into_iter().rev().take(MAX_ABSENT));
    }

    pub fn time_of(&self, member: &Certificate) -> Option<u64> {
        self.members.get(&member.key).map(|&(time, _)| time)
    }

    pub fn members(&self) -> impl Iterator<Item = &Arc<Certificate>> {
        self.members.values().map(|(_, member)| member)
    }

    /// Whether it is time to write the list.
    pub fn is_write_due(&self, now: u64) -> bool {
        now.abs_diff(self.written_at) >= if self.has_changed { WRITE_SPACING } else { REFRESH_SPACING }
    }

    /// Returns the list to write, unless the last one still holds.
    pub fn take_list(&mut self, now: u64) -> Option<Vec<(u64, Arc<Certificate>)>> {
        if !std::mem::take(&mut self.has_changed) && self.present.is_empty() {
            return None;
        }
        self.written_at = now;
        let mut list: Vec<_> = self.members.values().cloned().collect();
        list.sort_by_key(|&(time, _)| std::cmp::Reverse(time));
        list.truncate(self.present.len() + MAX_ABSENT);
        Some(list)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{identity, secret};

    fn member(number: usize) -> Arc<Certificate> {
        identity(&secret(), number).certificate
    }

    #[test]
    fn a_member_was_seen_until_it_went_but_not_while_the_host_slept() {
        let [early, late] = [1, 2].map(member);
        let mut seen = LastSeen::new(Vec::new());
        seen.update(1000, vec![&early, &late]);
        seen.update(1020, vec![&late]);
        seen.update(9000, Vec::new());
        assert_eq!(seen.time_of(&early), Some(1020));
        assert_eq!(seen.time_of(&late), Some(1020));
    }

    #[test]
    fn a_member_is_forgotten_when_its_name_is_taken_or_it_has_long_gone() {
        let [first, other] = [1, 2].map(member);
        let successor = secret().certify(member(3).key, first.claims.clone());
        let mut seen = LastSeen::new(vec![(1000, first.clone()), (1000, other.clone())]);
        seen.update(2000, vec![&successor]);
        assert_eq!(seen.time_of(&first), None);
        assert_eq!(seen.time_of(&other), Some(1000));
        seen.update(1000 + RETENTION, Vec::new());
        assert_eq!(seen.time_of(&other), None);
    }

    #[test]
    fn a_member_that_comes_and_goes_causes_one_write_a_minute() {
        let flapping = member(1);
        let mut seen = LastSeen::new(Vec::new());
        let mut writes = 0;
        for now in 1000..1600 {
            seen.update(now, [&flapping].repeat(now as usize % 2));
            writes += usize::from(seen.is_write_due(now) && seen.take_list(now).is_some());
        }
        assert_eq!(writes, 10);
    }
}
