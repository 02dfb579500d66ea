//! What the information bases have in common: bounded sets of tuples that expire.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::olsr::tuning::MAX_TUPLES;
use crate::time::Time;

/// Tuples grouped by the address that they are about.
pub struct Tuples<K, V = (), const LIMIT: usize = MAX_TUPLES> {
    by_owner: BTreeMap<IpAddr, BTreeMap<K, (V, Time)>>,
    count: usize,
    /// No tuple expires before this. Refreshes leave it early, which costs one idle sweep.
    earliest: Time,
    changed: bool,
    refused: u64,
}

impl<K, V, const LIMIT: usize> Default for Tuples<K, V, LIMIT> {
    fn default() -> Self {
        Self { by_owner: BTreeMap::new(), count: 0, earliest: Time::NEVER, changed: false, refused: 0 }
    }
}

impl<K: Ord + Copy, V: PartialEq, const LIMIT: usize> Tuples<K, V, LIMIT> {
    /// Records or refreshes a tuple. A full set refuses new ones.
    pub fn insert(&mut self, owner: IpAddr, key: K, value: V, expires: Time) {
        if let Some(tuple) = self.by_owner.get_mut(&owner).and_then(|tuples| tuples.get_mut(&key)) {
            self.changed |= tuple.0 != value;
            *tuple = (value, expires);
        } else if self.count < LIMIT {
            self.by_owner.entry(owner).or_default().insert(key, (value, expires));
            self.count += 1;
            self.changed = true;
        } else {
            self.refused += 1;
        }
        self.earliest = self.earliest.min(expires);
    }

    pub fn remove(&mut self, owner: IpAddr, key: K) {
        let Some(tuples) = self.by_owner.get_mut(&owner) else { return };
        if tuples.remove(&key).is_some() {
            self.count -= 1;
            self.changed = true;
        }
        if tuples.is_empty() {
            self.by_owner.remove(&owner);
        }
    }

    pub fn remove_owner(&mut self, owner: IpAddr) {
        if let Some(tuples) = self.by_owner.remove(&owner) {
            self.count -= tuples.len();
            self.changed = true;
        }
    }

    pub fn of(&self, owner: IpAddr) -> impl Iterator<Item = (K, &V)> {
        self.by_owner.get(&owner).into_iter().flatten().map(|(&key, (value, _))| (key, value))
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, K, &V)> {
        self.by_owner
            .iter()
            .flat_map(|(&owner, tuples)| tuples.iter().map(move |(&key, (value, _))| (owner, key, value)))
    }

    pub fn expire(&mut self, now: Time) {
        if now < self.earliest {
            return;
        }
        self.by_owner.retain(|_, tuples| {
            tuples.retain(|_, (_, expires)| *expires > now);
            !tuples.is_empty()
        });
        let expiries = || self.by_owner.values().flat_map(BTreeMap::values).map(|&(_, expires)| expires);
        self.earliest = expiries().min().unwrap_or(Time::NEVER);
        let count = expiries().count();
        self.changed |= count != self.count;
        self.count = count;
    }

    pub fn deadline(&self) -> Time {
        self.earliest
    }

    /// Whether anything but an expiry time has changed since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// How many tuples did not fit.
    pub fn refused(&self) -> u64 {
        self.refused
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{host, seconds};

    #[test]
    fn a_refresh_is_no_change_and_an_expiry_is() {
        let mut tuples = Tuples::<u8>::default();
        tuples.insert(host(1), 0, (), seconds(5));
        assert!(tuples.take_changed());
        tuples.insert(host(1), 0, (), seconds(9));
        tuples.expire(seconds(5));
        assert_eq!((tuples.take_changed(), tuples.deadline()), (false, seconds(9)));
        tuples.expire(seconds(9));
        assert_eq!((tuples.take_changed(), tuples.iter().count()), (true, 0));
    }

    #[test]
    fn a_full_set_refuses_new_tuples_and_refreshes_old_ones() {
        let mut tuples = Tuples::<u8, (), 2>::default();
        for (key, expires) in [(0, 1), (1, 1), (2, 9), (1, 9)] {
            tuples.insert(host(1), key, (), seconds(expires));
        }
        tuples.expire(seconds(1));
        assert_eq!((tuples.of(host(1)).collect::<Vec<_>>(), tuples.refused()), (vec![(1, &())], 1));
    }
}
