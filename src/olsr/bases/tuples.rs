//! What the information bases have in common: bounded sets of tuples that expire.

use std::net::IpAddr;

use rustc_hash::FxHashMap;

use crate::olsr::tuning::{MAX_LINKS, MAX_TUPLES};
use crate::time::Time;

/// One entry of an information base, without its owner.
struct Tuple<K, V> {
    key: K,
    value: V,
    expires: Time,
}

/// At most `LIMIT` tuples, grouped by their owner, which is the address that they are about. An owner has one
/// tuple for each key, and at most `QUOTA`, so that no one node can fill the set.
pub struct Tuples<K, V = (), const LIMIT: usize = MAX_TUPLES, const QUOTA: usize = MAX_LINKS> {
    /// Each list is sorted by key, and is never empty.
    by_owner: FxHashMap<IpAddr, Vec<Tuple<K, V>>>,
    count: usize,
    /// No tuple expires before this. Refreshes leave it early, which costs one idle sweep.
    earliest: Time,
    changed: bool,
    refused: u64,
}

impl<K, V, const LIMIT: usize, const QUOTA: usize> Default for Tuples<K, V, LIMIT, QUOTA> {
    fn default() -> Self {
        Self { by_owner: FxHashMap::default(), count: 0, earliest: Time::NEVER, changed: false, refused: 0 }
    }
}

impl<K: Ord + Copy, V: PartialEq, const LIMIT: usize, const QUOTA: usize> Tuples<K, V, LIMIT, QUOTA> {
    pub fn insert(&mut self, owner: IpAddr, key: K, value: V, expires: Time) {
        self.insert_all(owner, [(key, value)].into_iter(), expires);
    }

    /// Records or refreshes tuples. A full set, or an owner at its quota, refuses new ones.
    pub fn insert_all(&mut self, owner: IpAddr, new: impl ExactSizeIterator<Item = (K, V)>, expires: Time) {
        let tuples = self.by_owner.entry(owner).or_insert_with(|| Vec::with_capacity(new.len()));
        for (key, value) in new {
            match tuples.binary_search_by_key(&key, |tuple| tuple.key) {
                Ok(index) => {
                    self.changed |= tuples[index].value != value;
                    tuples[index] = Tuple { key, value, expires };
                }
                Err(index) if self.count < LIMIT && tuples.len() < QUOTA => {
                    tuples.insert(index, Tuple { key, value, expires });
                    self.count += 1;
                    self.changed = true;
                }
                Err(_) => self.refused += 1,
            }
        }
        if tuples.is_empty() {
            self.by_owner.remove(&owner);
        }
        self.earliest = self.earliest.min(expires);
    }

    pub fn remove(&mut self, owner: IpAddr, key: K) {
        if self.contains(owner, key) {
            self.remove_where(owner, |other| other == key);
        }
    }

    pub fn remove_where(&mut self, owner: IpAddr, is_chosen: impl Fn(K) -> bool) {
        let Some(tuples) = self.by_owner.get_mut(&owner) else { return };
        let removed = tuples.extract_if(.., |tuple| is_chosen(tuple.key)).count();
        self.count -= removed;
        self.changed |= removed > 0;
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

    /// Has the tuples of `owner` expire at `deadline`, or earlier if they would.
    pub fn expire_by(&mut self, owner: IpAddr, deadline: Time) {
        for tuple in self.by_owner.get_mut(&owner).into_iter().flatten() {
            tuple.expires = tuple.expires.min(deadline);
            self.earliest = self.earliest.min(deadline);
        }
    }

    pub fn contains(&self, owner: IpAddr, key: K) -> bool {
        let has_key =
            |tuples: &Vec<Tuple<K, V>>| tuples.binary_search_by_key(&key, |tuple| tuple.key).is_ok();
        self.by_owner.get(&owner).is_some_and(has_key)
    }

    pub fn has_owner(&self, owner: IpAddr) -> bool {
        self.by_owner.contains_key(&owner)
    }

    /// Returns the tuples of `owner`, in the order of their keys.
    pub fn of(&self, owner: IpAddr) -> impl Iterator<Item = (K, &V)> {
        self.by_owner.get(&owner).into_iter().flatten().map(|tuple| (tuple.key, &tuple.value))
    }

    /// Returns every tuple as its owner, key and value, in no particular order of owners.
    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, K, &V)> {
        self.by_owner
            .iter()
            .flat_map(|(&owner, tuples)| tuples.iter().map(move |tuple| (owner, tuple.key, &tuple.value)))
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn expire(&mut self, now: Time) {
        if now < self.earliest {
            return;
        }
        let mut earliest = Time::NEVER;
        let mut count = 0;
        self.by_owner.retain(|_, tuples| {
            tuples.retain(|tuple| tuple.expires > now);
            earliest = tuples.iter().fold(earliest, |earliest, tuple| earliest.min(tuple.expires));
            count += tuples.len();
            !tuples.is_empty()
        });
        self.changed |= count != self.count;
        self.earliest = earliest;
        self.count = count;
    }

    /// Returns when `expire` is next due.
    pub fn deadline(&self) -> Time {
        self.earliest
    }

    /// Whether anything but an expiry time has changed since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Returns how many tuples did not fit.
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
        assert!(!tuples.take_changed());
        assert_eq!(tuples.deadline(), seconds(9));
        tuples.expire(seconds(9));
        assert!(tuples.take_changed());
        assert_eq!(tuples.iter().count(), 0);
    }

    #[test]
    fn an_owner_at_its_quota_leaves_room_for_the_others() {
        let mut tuples = Tuples::<u8, (), 3, 2>::default();
        tuples.insert_all(host(1), (0..9).map(|key| (key, ())), seconds(1));
        tuples.insert(host(2), 0, (), seconds(1));
        assert_eq!([1, 2].map(|owner| tuples.of(host(owner)).count()), [2, 1]);
        assert_eq!(tuples.refused(), 7);
    }

    #[test]
    fn a_full_set_refuses_new_tuples_and_refreshes_old_ones() {
        let mut tuples = Tuples::<u8, (), 2>::default();
        for (key, expires) in [(0, 1), (1, 1), (2, 9), (1, 9)] {
            tuples.insert(host(1), key, (), seconds(expires));
        }
        tuples.expire(seconds(1));
        assert_eq!(tuples.of(host(1)).collect::<Vec<_>>(), [(1, &())]);
        assert_eq!(tuples.refused(), 1);
    }
}
