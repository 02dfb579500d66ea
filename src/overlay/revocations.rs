//! The revoked keys, and how neighbours keep their lists of them equal.
//!
//! Revocations go from neighbour to neighbour, apart from routing. So no member can supersede or withdraw
//! one, and any member can hand one on, long after its signer has gone.
//!
//! A new one is passed on at once. Neighbours then compare tallies, which are digests of their lists, until
//! those agree. That repairs losses, and brings up to date whoever was away.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use super::DropReason;
use super::control::Control;
use crate::time::Time;
use crate::trust::{
    Certificate, InvalidStatement, MAX_REVOCATIONS, Mesh, PublicKey, Revocation, derive_bytes,
};

/// This many revocations fit one frame on any link.
const PER_MESSAGE: usize = 5;
/// This many are sent each second to a neighbour whose tally differs.
const PER_TURN: usize = 200;
/// The whole list is sent this often at full pace while neither tally changes. Loss no longer explains the
/// difference then: the neighbour's list is full, or it holds what this version cannot read.
const EAGER_ROUNDS: u32 = 8;
/// The pause after each further round doubles between these.
const MIN_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(600);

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

/// How far one neighbour's list is known to agree with ours.
#[derive(Default)]
pub struct RevocationSync {
    /// The tally that the neighbour last told. Zero is that of an empty list.
    tally: u64,
    last_sent: Option<PublicKey>,
    /// The neighbour's tally and ours at the last turn.
    last_tallies: [u64; 2],
    /// How many turns there have been since either tally changed.
    fruitless_turns: u32,
    paused_until: Time,
}

impl RevocationSync {
    pub fn handle_tally(&mut self, tally: u64) {
        self.tally = tally;
    }

    /// Returns the revocations to send next, or `None` if the tallies agree or no turn is due.
    ///
    /// A tally does not tell which ones the neighbour lacks, so the turns go round the whole list.
    pub fn next_turn(&mut self, now: Time, ours: &RevocationList) -> Option<Vec<Revocation>> {
        let tallies = [self.tally, ours.tally];
        if std::mem::replace(&mut self.last_tallies, tallies) != tallies {
            self.fruitless_turns = 0;
            self.paused_until = Time::ZERO;
        }
        if self.tally == ours.tally || now < self.paused_until {
            return None;
        }
        self.count_turn(now, ours.by_key.len());
        let rest = ours.by_key.range((self.last_sent.map_or(Unbounded, Excluded), Unbounded));
        let wrapping_round = rest.chain(&ours.by_key).map(|(_, revocation)| revocation.clone());
        let turn: Vec<_> = wrapping_round.take(PER_TURN.min(ours.by_key.len())).collect();
        self.last_sent = turn.last().map(|last| last.key);
        Some(turn)
    }

    /// Starts a pause if this turn ends a round beyond the eager ones.
    fn count_turn(&mut self, now: Time, list_length: usize) {
        self.fruitless_turns += 1;
        let turns_per_round = list_length.div_ceil(PER_TURN).max(1) as u32;
        if self.fruitless_turns.is_multiple_of(turns_per_round)
            && let Some(late_rounds) = (self.fruitless_turns / turns_per_round).checked_sub(EAGER_ROUNDS)
        {
            self.paused_until =
                now + MIN_PAUSE.saturating_mul(2u32.saturating_pow(late_rounds)).min(MAX_PAUSE);
        }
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
        let mut sync = RevocationSync::default();
        sync.handle_tally(7);
        let turns = Vec::from_iter((0..2500).filter(|&time| sync.next_turn(seconds(time), &ours).is_some()));
        expect!["[0, 1, 2, 3, 4, 5, 6, 7, 9, 13, 21, 37, 69, 133, 261, 517, 1029, 1629, 2229]"]
            .assert_eq(&format!("{turns:?}"));

        ours.insert(&revocation(2)).unwrap();
        assert_eq!(sync.next_turn(seconds(2500), &ours).map(|turn| turn.len()), Some(2));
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
