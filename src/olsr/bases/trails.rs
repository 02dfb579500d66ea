//! Reverse routes: the way back along which a node's latest flood came. Not in the RFC.
//!
//! A next hop holds a newer flood, or the same one from fewer hops away, so trails form no loop.

use std::net::IpAddr;

use rustc_hash::FxHashMap;

use super::LinkId;
use crate::olsr::tuning::{DOUBT_PATIENCE, MAX_TRAILS};
use crate::olsr::wire::{Message, Sequence};
use crate::time::Time;

#[derive(Clone, Copy)]
pub struct Trail {
    pub link: LinkId,
    pub hops: u16,
    sequence: Sequence,
    valid_until: Time,
    /// Traffic keeps it until then.
    pub used_until: Time,
    /// Somebody has asked for its owner, whose answer is due by then.
    doubted_until: Time,
}

impl Trail {
    fn expires(&self) -> Time {
        self.valid_until.max(self.used_until).min(self.doubted_until)
    }
}

pub struct TrailSet {
    trails: FxHashMap<IpAddr, Trail>,
    /// No trail expires before this.
    earliest: Time,
    changed: bool,
    refused: u64,
}

impl TrailSet {
    pub fn new() -> Self {
        Self { trails: FxHashMap::default(), earliest: Time::NEVER, changed: false, refused: 0 }
    }

    /// Takes a copy of a flood. Returns whether it is the first copy of the originator's newest.
    pub fn record(&mut self, now: Time, link: LinkId, message: &Message, is_first_copy: bool) -> bool {
        let (hops, sequence) = (u16::from(message.hops) + 1, message.sequence);
        let valid_until = now + message.validity.duration();
        let is_full = self.trails.len() >= MAX_TRAILS;
        match self.trails.get_mut(&message.originator) {
            // The papers keep the first copy. Jitter, not distance, decides which that is.
            Some(trail) if trail.sequence == sequence && hops < trail.hops => {
                (trail.link, trail.hops, self.changed) = (link, hops, true);
                return false;
            }
            _ if !is_first_copy => return false,
            Some(trail) if trail.sequence == sequence || sequence.straggles_behind(trail.sequence) => {
                return false;
            }
            Some(trail) => {
                self.changed |= (trail.link, trail.hops) != (link, hops);
                *trail = Trail { link, hops, sequence, valid_until, doubted_until: Time::NEVER, ..*trail };
            }
            None if is_full => {
                self.refused += 1;
                return false;
            }
            None => {
                let (used_until, doubted_until) = (Time::ZERO, Time::NEVER);
                let trail = Trail { link, hops, sequence, valid_until, used_until, doubted_until };
                self.trails.insert(message.originator, trail);
                self.changed = true;
            }
        }
        self.earliest = self.earliest.min(valid_until);
        true
    }

    pub fn keep_until(&mut self, owner: IpAddr, until: Time) {
        self.trails.entry(owner).and_modify(|trail| trail.used_until = until);
    }

    /// Without this, traffic would keep the trail of a dead node for ever.
    pub fn doubt(&mut self, now: Time, owner: IpAddr) {
        if let Some(trail) = self.trails.get_mut(&owner) {
            trail.doubted_until = trail.doubted_until.min(now + DOUBT_PATIENCE);
            self.earliest = self.earliest.min(trail.doubted_until);
        }
    }

    /// Removes and returns the trails whose links are lost.
    pub fn take_broken(&mut self, is_lost: impl Fn(LinkId) -> bool) -> Vec<(IpAddr, Trail)> {
        let broken: Vec<_> = self.trails.extract_if(|_, trail| is_lost(trail.link)).collect();
        self.changed |= !broken.is_empty();
        broken
    }

    pub fn get(&self, owner: IpAddr) -> Option<&Trail> {
        self.trails.get(&owner)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (IpAddr, &Trail)> {
        self.trails.iter().map(|(&owner, trail)| (owner, trail))
    }

    pub fn expire(&mut self, now: Time) {
        if now >= self.earliest {
            self.changed |= self.trails.extract_if(|_, trail| trail.expires() <= now).count() > 0;
            self.earliest = self.trails.values().map(Trail::expires).min().unwrap_or(Time::NEVER);
        }
    }

    pub fn deadline(&self) -> Time {
        self.earliest
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn refused(&self) -> u64 {
        self.refused
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::olsr::wire::Kind;
    use crate::testing::{host, message, seconds};

    /// The next hop toward host 9 after a copy, valid for 6 s, from `neighbor`.
    fn hear(
        trails: &mut TrailSet,
        neighbor: usize,
        sequence: u16,
        hops: u8,
        is_first: bool,
    ) -> Option<IpAddr> {
        let copy = Message { sequence: Sequence(sequence), hops, ..message(Kind::ROUTE, host(9), &[]) };
        trails.record(seconds(0), LinkId { local: host(0), remote: host(neighbor) }, &copy, is_first);
        trails.get(host(9)).map(|trail| trail.link.remote)
    }

    #[test]
    fn a_newer_flood_or_a_shorter_copy_wins_and_a_late_copy_revives_nothing() {
        let trails = &mut TrailSet::new();
        assert_eq!(hear(trails, 1, 1000, 3, true), Some(host(1)));
        assert_eq!(hear(trails, 2, 1000, 3, false), Some(host(1)));
        assert_eq!(hear(trails, 3, 1000, 2, false), Some(host(3)));
        assert_eq!(hear(trails, 4, 999, 0, true), Some(host(3)));
        assert_eq!(hear(trails, 5, 1001, 7, true), Some(host(5)));
        assert_eq!(hear(trails, 6, 5, 7, true), Some(host(6)));
        assert_eq!(trails.take_broken(|link| link.remote == host(6)).len(), 1);
        assert_eq!(hear(trails, 7, 5, 9, false), None);
    }

    #[test]
    fn traffic_keeps_a_trail_until_its_owner_fails_to_answer() {
        let trails = &mut TrailSet::new();
        hear(trails, 1, 1, 3, true);
        trails.keep_until(host(9), seconds(60));
        trails.expire(seconds(10));
        assert!(trails.get(host(9)).is_some());
        trails.doubt(seconds(10), host(9));
        trails.expire(seconds(10) + DOUBT_PATIENCE);
        assert!(trails.get(host(9)).is_none());
    }
}
