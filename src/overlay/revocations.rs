//! The revoked keys, and how neighbours keep their lists of them equal.
//!
//! Revocations go from neighbour to neighbour, apart from routing. So no member can supersede or withdraw
//! one, and any member can hand one on, long after its signer has gone.
//!
//! A new one is passed on at once. Neighbours then compare tallies, which are digests of their lists, until
//! those agree. That repairs losses, and brings up to date whoever was away.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::DropReason;
use super::control::Control;
use crate::trust::{Certificate, MAX_REVOCATIONS, Mesh, PublicKey, Revocation, derive_bytes};

/// This many revocations fit one frame on any link.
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

    /// Stores a revocation, and returns whether its key is new. It fails if the list is full.
    pub fn insert(&mut self, revocation: &Revocation) -> Result<bool, DropReason> {
        if self.by_key.len() >= MAX_REVOCATIONS {
            return Err(DropReason::OverLimit);
        }
        let is_new = self.by_key.insert(revocation.key, revocation.clone()).is_none();
        if is_new {
            self.tally ^= u64::from_be_bytes(derive_bytes(b"tunhop 1 tally", &revocation.key.exchange));
        }
        Ok(is_new)
    }

    /// Verifies those of a neighbour's revocations that are not in the list. One forgery refuses them all.
    pub fn verify_unknown(&self, mesh: &Mesh, received: &[&[u8]]) -> Result<Vec<Revocation>, DropReason> {
        let is_known =
            |encoded| Revocation::key_in(encoded).is_some_and(|key| self.by_key.contains_key(&key));
        let unknown = received.iter().filter(|encoded| !is_known(encoded));
        unknown.map(|encoded| mesh.verify_revocation(encoded).ok_or(DropReason::Forged)).collect()
    }
}

/// How far one neighbour's list is known to agree with ours.
#[derive(Default)]
pub struct RevocationSync {
    /// The tally that the neighbour last told. Zero is that of an empty list.
    tally: u64,
    last_sent: Option<PublicKey>,
}

impl RevocationSync {
    pub fn handle_tally(&mut self, tally: u64) {
        self.tally = tally;
    }

    /// Returns the revocations to send next, or `None` if the tallies agree.
    ///
    /// A tally does not tell which ones the neighbour lacks, so the turns go round the whole list.
    pub fn next_turn(&mut self, ours: &RevocationList) -> Option<Vec<Revocation>> {
        if self.tally == ours.tally {
            return None;
        }
        let rest = ours.by_key.range((self.last_sent.map_or(Unbounded, Excluded), Unbounded));
        let wrapping_round = rest.chain(&ours.by_key).map(|(_, revocation)| revocation.clone());
        let turn: Vec<_> = wrapping_round.take(PER_TURN.min(ours.by_key.len())).collect();
        self.last_sent = turn.last().map(|last| last.key);
        Some(turn)
    }
}

/// Packs revocations into control messages.
pub fn messages(revocations: &[Revocation]) -> impl Iterator<Item = Control<'_>> {
    revocations
        .chunks(PER_MESSAGE)
        .map(|some| Control::Revocations(some.iter().map(Revocation::encoded).collect()))
}
