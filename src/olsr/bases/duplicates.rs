//! The Duplicate Set, which keeps a message from being processed or relayed twice (section 3.4).

use std::time::Duration;

use crate::olsr::few::Few;
use crate::olsr::node_map::NodeMap;
use crate::olsr::parameters::Flooding;
use crate::olsr::tuning::MAX_TUPLES;
use crate::olsr::wire::{Message, Sequence};
use crate::time::Time;

const MAX_TUPLES_PER_ORIGINATOR: usize = 4096;
/// A full set shortens its holding time in this many steps, until enough tuples have expired.
const EVICTION_STEPS: u32 = 8;

/// What the sender of one copy of a message expects of this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// It relies on us to relay the message, as an MPR selector does.
    Relay,
    /// It expects nothing.
    Listen,
}

/// How far this node has got with a signed message. It is kept with the signature, in place of
/// a duplicate tuple.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Unprocessed,
    Processed,
    /// The message has been relayed, or is known not to be ours to relay.
    FloodOver,
}

impl Progress {
    /// Does what [`DuplicateSet::should_relay`] does. A signing router has only one interface.
    pub fn should_relay(&mut self, message: &Message, duty: Duty, flooding: Flooding) -> bool {
        if *self == Self::FloodOver {
            return false;
        }
        let is_decided = duty == Duty::Relay || flooding == Flooding::FirstCopy;
        *self = if is_decided { Self::FloodOver } else { Self::Processed };
        duty == Duty::Relay && message.ttl > 1
    }
}

/// A duplicate tuple, which records that one message has been seen.
struct Duplicate {
    /// The message's sequence number (D_seq_num).
    sequence: Sequence,
    /// This node has relayed the message (D_retransmitted).
    retransmitted: bool,
    /// The interfaces that the message has come in on, as one bit for each position (D_iface_list).
    interfaces: u32,
    /// When the tuple is forgotten (D_time).
    expires: Time,
}

/// One originator's tuples.
struct History {
    /// The newest number, so that a new message needs no search.
    newest: Sequence,
    /// The tuples with the newest last, where nearly every search ends.
    tuples: Few<Duplicate>,
}

impl History {
    /// Returns the index of the live tuple for `sequence`.
    fn position(&self, now: Time, sequence: Sequence) -> Option<usize> {
        if sequence.is_newer_than(self.newest) {
            return None;
        }
        self.tuples.iter().rposition(|tuple| tuple.sequence == sequence && tuple.expires > now)
    }

    /// Adds a tuple for `sequence` and returns its index. The oldest makes room if it has expired.
    fn add(&mut self, now: Time, sequence: Sequence) -> usize {
        if sequence.is_newer_than(self.newest) {
            self.newest = sequence;
        }
        let tuple = Duplicate { sequence, retransmitted: false, interfaces: 0, expires: now };
        let is_full = self.tuples.len() >= MAX_TUPLES_PER_ORIGINATOR;
        if let Some(oldest) = self.tuples.first_mut().filter(|oldest| is_full || oldest.expires <= now) {
            *oldest = tuple;
            self.tuples.rotate_left(1);
        } else {
            self.tuples.push(tuple);
        }
        self.tuples.len() - 1
    }
}

/// The messages that this node has seen lately.
pub struct DuplicateSet {
    /// DUP_HOLD_TIME.
    hold: Duration,
    flooding: Flooding,
    by_originator: NodeMap<History>,
    /// The number of tuples of all originators.
    count: usize,
    next_sweep: Time,
}

impl DuplicateSet {
    pub fn new(hold: Duration, flooding: Flooding) -> Self {
        Self { hold, flooding, by_originator: NodeMap::default(), count: 0, next_sweep: Time::ZERO }
    }

    /// Whether a copy of `message` has been seen (section 3.4, step 3a).
    pub fn was_processed(&self, now: Time, message: &Message) -> bool {
        self.by_originator
            .get(message.originator)
            .is_some_and(|history| history.position(now, message.sequence).is_some())
    }

    /// Records a copy that came in on our interface number `interface`, and returns whether to retransmit it
    /// (section 3.4.1, steps 2 to 5).
    pub fn should_relay(&mut self, now: Time, message: &Message, interface: usize, duty: Duty) -> bool {
        self.sweep(now);
        let empty = || History { newest: message.sequence, tuples: Few::default() };
        let history = self.by_originator.get_or_insert_with(message.originator, empty);
        let count_before = history.tuples.len();
        let index =
            history.position(now, message.sequence).unwrap_or_else(|| history.add(now, message.sequence));
        self.count = self.count + history.tuples.len() - count_before;

        let tuple = &mut history.tuples[index];
        let interface_bit = 1 << (interface % u32::BITS as usize);
        if tuple.retransmitted || tuple.interfaces & interface_bit != 0 {
            return false;
        }
        tuple.expires = now + self.hold;
        tuple.retransmitted = duty == Duty::Relay && message.ttl > 1;
        // Deviation, except under `FirstCopy`: a copy that is not ours to relay leaves the way open for one
        // that is.
        if duty == Duty::Relay || self.flooding == Flooding::FirstCopy {
            tuple.interfaces |= interface_bit;
        }
        tuple.retransmitted
    }

    /// Drops expired tuples, once in each holding time. A full set also gives up its older ones, until half
    /// of it is free.
    fn sweep(&mut self, now: Time) {
        if now < self.next_sweep && self.count < MAX_TUPLES {
            return;
        }
        self.next_sweep = now + self.hold;
        for step in 0..=EVICTION_STEPS {
            let cutoff = now + self.hold * step / EVICTION_STEPS;
            self.by_originator.retain(|_, History { tuples, .. }| {
                tuples.retain(|tuple| tuple.expires > cutoff);
                !tuples.is_empty()
            });
            self.count = self.by_originator.values().map(|history| history.tuples.len()).sum();
            if self.count <= MAX_TUPLES / 2 {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::olsr::wire::Kind;
    use crate::testing::{host, message, seconds};

    #[test]
    fn a_message_is_relayed_once_for_a_selector_and_remembered_for_the_hold_time() {
        let mut duplicates = DuplicateSet::new(Duration::from_secs(30), Flooding::AnySelector);
        let message = message(Kind::TC, host(1), &[]);
        assert!(!duplicates.should_relay(seconds(1), &message, 0, Duty::Listen));
        assert!(duplicates.should_relay(seconds(1), &message, 0, Duty::Relay));
        assert!(!duplicates.should_relay(seconds(1), &message, 0, Duty::Relay));
        assert!(!duplicates.should_relay(seconds(1), &message, 1, Duty::Relay));
        assert!(duplicates.was_processed(seconds(30), &message));
        assert!(!duplicates.was_processed(seconds(31), &message));
        assert!(!duplicates.should_relay(seconds(31), &Message { ttl: 1, ..message }, 0, Duty::Relay));
    }

    #[test]
    fn by_the_rfcs_rule_the_first_copy_on_an_interface_decides() {
        let mut duplicates = DuplicateSet::new(Duration::from_secs(30), Flooding::FirstCopy);
        let message = message(Kind::TC, host(1), &[]);
        assert!(!duplicates.should_relay(seconds(1), &message, 0, Duty::Listen));
        assert!(!duplicates.should_relay(seconds(1), &message, 0, Duty::Relay));
        assert!(duplicates.should_relay(seconds(1), &message, 1, Duty::Relay));
    }
}
