//! One bulletin, or as much of one version of it as has arrived.

use std::sync::Arc;

use crate::olsr::few::Few;
use crate::olsr::tuning::RENEWAL_MARGIN;
use crate::olsr::wire::{Bytes, Kind, Message, Sequence, Signature, Stamp, Stamped, Topic, Validity};
use crate::time::Time;

/// What a message's header and its signature count for, so that a limit on bytes also bounds
/// many tiny messages.
const BOOKKEEPING_BYTES: usize = 312;

/// Returns what a message with this body counts for toward the archive's limits.
pub fn stored_size(body: &Bytes) -> usize {
    body.len() + BOOKKEEPING_BYTES
}

/// One message of a bulletin, without what its topic tells. Its body and signature are shared, not copied.
pub struct Part {
    pub body: Bytes,
    pub signature: Option<Arc<Signature>>,
    number: u16,
    /// The sequence number of its latest flood.
    pub sequence: Sequence,
    ttl: u8,
    hops: u8,
    /// Whether that flood has been relayed, or is known not to be ours to relay. This stands in for a tuple
    /// of the Duplicate Set.
    pub is_flood_over: bool,
}

impl Part {
    fn new(number: u16, item: &Stamped) -> Self {
        let Message { sequence, ttl, hops, ref body, .. } = item.message;
        let signature = item.signature.clone();
        Self { body: body.clone(), signature, number, sequence, ttl, hops, is_flood_over: false }
    }

    /// Whether `item` says the same in a later flood. Without a signature only its sequence number tells,
    /// which is not enough for a copy that `may_be_old`.
    fn is_refreshed_by(&self, item: &Stamped, may_be_old: bool) -> bool {
        let sequence = item.message.sequence;
        let is_later = match (&self.signature, &item.signature) {
            (Some(held), Some(new)) => held.serial < new.serial,
            (None, None) => {
                !may_be_old && sequence != self.sequence && !sequence.straggles_behind(self.sequence)
            }
            _ => false,
        };
        is_later && self.body == item.message.body
    }
}

/// What became of a stamped message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filed {
    /// A newer version is held, or the message is beyond a limit.
    Refused,
    /// The message was held already.
    Known,
    /// The message was handed over from a later flood, and keeps a bulletin that was about to expire.
    Renewed,
    /// The message is new, and teaches nothing yet: more parts are to come, or it withdraws nothing.
    Part,
    /// The bulletin is whole. Its bodies, possibly none, replace what its topic said before.
    Whole,
}

pub struct Edition {
    pub kind: Kind,
    pub version: u64,
    /// How many parts the whole has. A withdrawal has zero, and one message that only names its type.
    part_count: u16,
    /// The parts that have arrived, sorted by number.
    received: Few<Part>,
    pub expires: Time,
    /// Whether it is in the digest and in summaries, which it is while it is whole and not about to expire.
    pub is_listed: bool,
    /// Whether the information bases hold this version or an earlier one.
    pub is_learnt: bool,
}

impl Edition {
    pub fn empty(now: Time, kind: Kind, stamp: Stamp) -> Self {
        Self {
            kind,
            version: stamp.version,
            part_count: stamp.parts,
            received: Few::default(),
            expires: now,
            is_listed: false,
            is_learnt: false,
        }
    }

    /// Returns the part that has `stamp`, if it is of this version and has arrived.
    pub fn part(&self, stamp: Stamp) -> Option<&Part> {
        self.index_of(stamp).map(|index| &self.received[index])
    }

    pub fn part_mut(&mut self, stamp: Stamp) -> Option<&mut Part> {
        self.index_of(stamp).map(|index| &mut self.received[index])
    }

    /// Returns what the bulletin says, which is nothing for a withdrawal.
    pub fn bodies(&self) -> impl Iterator<Item = &Bytes> {
        self.received.iter().take(self.part_count.into()).map(|part| &part.body)
    }

    /// Whether `stamp` is of an older version, or disagrees on the size of this one.
    pub fn rules_out(&self, stamp: Stamp) -> bool {
        self.version > stamp.version || (self.version == stamp.version && self.part_count != stamp.parts)
    }

    pub fn is_signed(&self) -> bool {
        self.received.first().is_some_and(|part| part.signature.is_some())
    }

    /// Takes a message of this version.
    pub fn add(&mut self, now: Time, stamp: Stamp, item: &Stamped) -> Filed {
        let validity = item.message.validity.duration();
        let is_rescue = stamp.handed_over && self.is_whole() && !self.is_listed && validity > RENEWAL_MARGIN;
        self.expires = self.expires.max(now + validity);
        if let Some(held) = self.part_mut(stamp) {
            if !held.is_refreshed_by(item, stamp.handed_over && !is_rescue) {
                return Filed::Known;
            }
            // Only the signature of the latest refresh is handed over from now on.
            *held = Part::new(stamp.part, item);
            return if is_rescue { Filed::Renewed } else { Filed::Known };
        }
        let index = self.received.partition_point(|part| part.number < stamp.part);
        self.received.insert(index, Part::new(stamp.part, item));
        if !self.is_whole() {
            return Filed::Part;
        }
        let was_learnt = std::mem::replace(&mut self.is_learnt, self.part_count > 0);
        // What the bases hold is then from unstamped messages, which a replayed withdrawal must not cancel.
        if !was_learnt && !self.is_learnt && self.is_signed() { Filed::Part } else { Filed::Whole }
    }

    pub fn should_be_listed(&self, now: Time) -> bool {
        self.is_whole() && self.expires - now > RENEWAL_MARGIN
    }

    /// Returns the expiry of a bulletin that has left the digest for being close to it.
    pub fn renewal_due_until(&self) -> Time {
        if self.is_whole() && !self.is_listed { self.expires } else { Time::ZERO }
    }

    /// Returns the parts as they are handed to a neighbour, with the validity that they have left.
    pub fn hand_over(&self, now: Time, topic: Topic) -> impl Iterator<Item = Stamped> {
        let validity = Validity::at_most(self.expires - now);
        self.received.iter().map(move |part| {
            let message = Message {
                kind: topic.kind,
                validity,
                originator: topic.originator,
                // A message with no TTL left would be discarded on arrival.
                ttl: part.ttl.saturating_sub(1).max(1),
                hops: part.hops.saturating_add(1),
                sequence: part.sequence,
                body: part.body.clone(),
            };
            let stamp =
                Stamp { version: self.version, part: part.number, parts: self.part_count, handed_over: true };
            Stamped { stamp: Some(stamp), signature: part.signature.clone(), message }
        })
    }

    pub fn stored_size(&self) -> usize {
        self.received.iter().map(|part| stored_size(&part.body)).sum()
    }

    /// Returns when the bulletin leaves the digest or, if it has, when it expires.
    pub fn deadline(&self) -> Time {
        if self.is_listed { self.expires - RENEWAL_MARGIN } else { self.expires }
    }

    fn is_whole(&self) -> bool {
        self.received.len() == usize::from(self.part_count.max(1))
    }

    fn index_of(&self, stamp: Stamp) -> Option<usize> {
        let index = self.received.binary_search_by_key(&stamp.part, |part| part.number).ok()?;
        (self.version == stamp.version).then_some(index)
    }
}
