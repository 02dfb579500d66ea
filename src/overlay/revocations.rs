//! The revoked keys, and how neighbours keep their lists of them equal.
//!
//! Revocations go from neighbour to neighbour, apart from routing. So no member can supersede or withdraw
//! one, and any member can hand one on, long after its signer has gone.
//!
//! A new one is passed on at once, and `list_sync` repairs losses.

use std::collections::BTreeMap;

use super::DropReason;
use super::control::Control;
use super::list_sync::ListSync;
use crate::time::Time;
use crate::trust::{
    Certificate, InvalidStatement, MAX_REVOCATIONS, Mesh, PublicKey, Revocation, derive_bytes,
};

/// This many revocations fit one datagram at IPv6's minimum MTU.
const PER_MESSAGE: usize = 5;
/// This many are sent each second to a neighbour whose tally differs.
const PER_TURN: usize = 200;

#[derive(Default)]
pub struct RevocationList {
    by_key: BTreeMap<PublicKey, Revocation>,
    /// The XOR of a hash of each key, which does not depend on the order in which they came.
    tally: u64,
}

impl RevocationList {
    /// Returns the revocation of `member`, if it has been revoked.
    pub fn of(&self, member: &Certificate) -> Option<&Revocation> {
        self.by_key.get(&member.key)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Revocation> {
        self.by_key.values()
    }

    pub fn tally(&self) -> u64 {
        self.tally
    }

    /// Stores a revocation, and returns whether its key is new. It fails if it is, and the list is full.
    pub fn insert(&mut self, revocation: &Revocation) -> Result<bool, DropReason> {
        if self.by_key.contains_key(&revocation.key) {
            return Ok(false);
        }
        if self.by_key.len() >= MAX_REVOCATIONS {
            return Err(DropReason::OverLimit);
        }
        self.by_key.insert(revocation.key, revocation.clone());
        self.tally ^= u64::from_be_bytes(derive_bytes(b"tunhop 1 tally", &revocation.key.exchange));
        Ok(true)
    }

    /// Returns the revocations to send a neighbour next, or `None` if the tallies agree or no turn is due.
    pub fn next_turn(&self, now: Time, sync: &mut ListSync) -> Option<Vec<Revocation>> {
        Some(sync.next_turn(now, self.tally, self.by_key.values(), PER_TURN)?.cloned().collect())
    }

    /// Verifies, one by one, those of a neighbour's revocations that are not in the list.
    pub fn verify_unknown(
        &self,
        mesh: &Mesh,
        received: &[&[u8]],
    ) -> Vec<Result<Revocation, InvalidStatement>> {
        let is_known =
            |encoded| Revocation::key_in(encoded).is_some_and(|key| self.by_key.contains_key(&key));
        let unknown = received.iter().filter(|encoded| !is_known(encoded));
        unknown.map(|encoded| mesh.verify_revocation(encoded)).collect()
    }
}

/// Packs revocations into control messages.
pub fn messages(revocations: &[Revocation]) -> impl Iterator<Item = Control<'_>> {
    revocations
        .chunks(PER_MESSAGE)
        .map(|some| Control::Revocations(some.iter().map(Revocation::encoded).collect()))
}

#[cfg(test)]
mod tests {
    use expect_test::expect;

    use super::*;
    use crate::testing::{revocation, seconds, secret};

    #[test]
    fn tallies_that_never_agree_are_compared_ever_more_seldom_until_one_changes() {
        let mut ours = RevocationList::default();
        ours.insert(&revocation(1)).unwrap();
        let mut sync = ListSync::default();
        sync.handle_tally(7);
        let turns =
            Vec::from_iter((0..2500).filter(|&time| ours.next_turn(seconds(time), &mut sync).is_some()));
        expect!["[0, 1, 2, 3, 4, 5, 6, 7, 9, 13, 21, 37, 69, 133, 261, 517, 1029, 1629, 2229]"]
            .assert_eq(&format!("{turns:?}"));

        ours.insert(&revocation(2)).unwrap();
        assert_eq!(ours.next_turn(seconds(2500), &mut sync).map(|turn| turn.len()), Some(2));
    }

    #[test]
    fn a_full_list_refuses_only_what_is_new() {
        let name = "gone".parse().unwrap();
        let mut revocation = secret().revoke(revocation(1).key, &name);
        let mut list = RevocationList::default();
        for number in 0..MAX_REVOCATIONS {
            revocation.key.exchange[..8].copy_from_slice(&(number as u64).to_be_bytes());
            assert_eq!(list.insert(&revocation), Ok(true));
        }
        assert_eq!(list.insert(&revocation), Ok(false));
        revocation.key.exchange[0] = 0xff;
        assert_eq!(list.insert(&revocation), Err(DropReason::OverLimit));
    }
}
