//! The record of the generation that this node is in, and that of the next while it arrives.

use std::time::Duration;

use crate::time::Time;
use crate::trust::{Certificate, Identity, InvalidStatement, Mesh, Passage, Rotation, Verifier};

/// A rotation that lacks items has stalled when none has come for this long. Its maker has probably died
/// before it had sent them all, and another rotation may take its place.
const STALL_TIME: Duration = Duration::from_secs(10);

pub struct Rotations {
    current: Rotation,
    next: Option<Rotation>,
    /// The time after which the newest item counts as old.
    stalls_at: Time,
}

impl Rotations {
    pub(super) fn new(mesh: &Mesh) -> Self {
        Self { current: Rotation::empty(mesh), next: None, stalls_at: Time::ZERO }
    }

    pub fn current(&self) -> &Rotation {
        &self.current
    }

    /// Returns the record that neighbours are to share.
    pub fn newest(&self) -> &Rotation {
        self.next.as_ref().unwrap_or(&self.current)
    }

    /// Whether an item has come so lately that neighbours may still be in another generation.
    pub fn is_recent(&self, now: Time) -> bool {
        now < self.stalls_at
    }

    /// Whether items are missing, and are still coming in.
    pub fn is_arriving(&self, now: Time) -> bool {
        !self.newest().is_complete() && self.is_recent(now)
    }

    /// Whether a whole rotation has come, and this node has not been able to follow it.
    pub fn is_left_out(&self) -> bool {
        self.next.as_ref().is_some_and(Rotation::is_complete)
    }

    /// Takes a record that has been verified elsewhere: this generation's, or a later one's.
    pub(super) fn set(&mut self, now: Time, rotation: Rotation) {
        if rotation.is_same_as(&self.current) {
            self.current = rotation;
        } else {
            self.next = Some(rotation);
            self.stalls_at = now + STALL_TIME;
        }
    }

    /// Stores an item, and returns whether it is new.
    pub(super) fn insert(&mut self, now: Time, item: &[u8]) -> Result<bool, InvalidStatement> {
        let is_new = if let Some(next) = self.successor(now, item)? {
            self.next = Some(next);
            true
        } else {
            self.next.as_mut().map_or(Ok(false), |next| next.insert(item))? | self.current.insert(item)?
        };
        if is_new {
            self.stalls_at = now + STALL_TIME;
        }
        Ok(is_new)
    }

    /// Makes the next generation the current one, if `own` has a ticket for it.
    pub(super) fn advance(&mut self, own: &Identity) -> Option<Passage> {
        let passage = self.next.as_ref()?.passage(own)?;
        self.current = self.next.take()?;
        Some(passage)
    }

    /// Returns the record that `item` begins, if it is a succession to follow. Of two from one authority, the
    /// first counts, since a rule that could prefer the later would let a left-out holder undo a rotation.
    fn successor(&self, now: Time, item: &[u8]) -> Result<Option<Rotation>, InvalidStatement> {
        let Some(next) = &self.next else { return self.current.successor(item) };
        if next.successions().any(|known| known == item) {
            return Ok(None);
        }
        match next.successor(item)? {
            None if !self.is_recent(now) => self.current.successor(item),
            further => Ok(further),
        }
    }
}

impl Verifier for Rotations {
    /// The next generation's certificates count too, since some members move before this node does.
    fn verify(&self, certificate: &[u8]) -> Result<Certificate, InvalidStatement> {
        let by_next = |fault| self.next.as_ref().ok_or(fault)?.verify(certificate);
        self.current.verify(certificate).or_else(by_next)
    }
}
