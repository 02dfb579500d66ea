//! The Duplicate Set (section 3.4).

use std::net::IpAddr;
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::olsr::settings::Flooding;
use crate::olsr::tuning::{MAX_DUPLICATES_EACH, MAX_TUPLES};
use crate::olsr::wire::{Message, Sequence};
use crate::time::Time;

struct Duplicate {
    sequence: Sequence,
    retransmitted: bool,
    /// D_iface_list, as bits by the interfaces' positions.
    interfaces: u32,
    expires: Time,
}

/// One originator's tuples.
struct History {
    /// The newest number, so that a new message needs no search.
    newest: Sequence,
    /// Newest last, where nearly every search ends.
    tuples: Vec<Duplicate>,
}

impl History {
    fn position(&self, now: Time, sequence: Sequence) -> Option<usize> {
        if sequence.is_newer_than(self.newest) {
            return None;
        }
        self.tuples.iter().rposition(|tuple| tuple.sequence == sequence && tuple.expires > now)
    }

    fn add(&mut self, now: Time, sequence: Sequence) -> usize {
        if self.tuples.len() >= MAX_DUPLICATES_EACH {
            self.tuples.drain(..MAX_DUPLICATES_EACH / 2);
        } else if self.tuples.len() == self.tuples.capacity() {
            self.tuples.retain(|tuple| tuple.expires > now);
        }
        if sequence.is_newer_than(self.newest) {
            self.newest = sequence;
        }
        self.tuples.push(Duplicate { sequence, retransmitted: false, interfaces: 0, expires: now });
        self.tuples.len() - 1
    }
}

pub struct DuplicateSet {
    hold: Duration,
    flooding: Flooding,
    by_originator: FxHashMap<IpAddr, History>,
    count: usize,
    next_sweep: Time,
}

impl DuplicateSet {
    pub fn new(hold: Duration, flooding: Flooding) -> Self {
        Self { hold, flooding, by_originator: FxHashMap::default(), count: 0, next_sweep: Time::ZERO }
    }

    /// Section 3.4, step 3a.
    pub fn was_processed(&self, now: Time, message: &Message) -> bool {
        self.by_originator
            .get(&message.originator)
            .is_some_and(|it| it.position(now, message.sequence).is_some())
    }

    /// Reads what the messages will need in one tight loop, in which the processor overlaps its cache
    /// misses. Among a thousand simulated routers those are most of the time.
    pub fn prefetch(&self, messages: &[Message]) {
        let latest =
            |message: &Message| Some(self.by_originator.get(&message.originator)?.tuples.last()?.interfaces);
        std::hint::black_box(messages.iter().filter_map(latest).fold(0, |all, bits| all | bits));
    }

    /// Treats `message` as unseen: its originator restarted and has reused the number.
    pub fn forget(&mut self, now: Time, message: &Message) {
        if let Some(history) = self.by_originator.get_mut(&message.originator)
            && let Some(index) = history.position(now, message.sequence)
        {
            history.tuples[index].expires = Time::ZERO;
        }
    }

    /// Section 3.4.1, steps 2 to 5: records a reception and says whether to retransmit.
    pub fn should_relay(
        &mut self,
        now: Time,
        message: &Message,
        interface: usize,
        from_selector: bool,
    ) -> bool {
        self.sweep(now);
        let blank = || History { newest: message.sequence, tuples: Vec::new() };
        let history = self.by_originator.entry(message.originator).or_insert_with(blank);
        let before = history.tuples.len();
        let index =
            history.position(now, message.sequence).unwrap_or_else(|| history.add(now, message.sequence));
        self.count = self.count + history.tuples.len() - before;
        let (tuple, interface) = (&mut history.tuples[index], 1 << (interface % 32));
        if tuple.retransmitted || tuple.interfaces & interface != 0 {
            return false;
        }
        tuple.expires = now + self.hold;
        tuple.retransmitted = from_selector && message.ttl > 1;
        if from_selector || self.flooding == Flooding::FirstCopy {
            tuple.interfaces |= interface;
        }
        tuple.retransmitted
    }

    /// A full set gives up its older tuples, until half of it is free.
    fn sweep(&mut self, now: Time) {
        if now < self.next_sweep && self.count < MAX_TUPLES {
            return;
        }
        self.next_sweep = now + self.hold;
        for eighths in 0..=8 {
            let cutoff = now + self.hold * eighths / 8;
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
        let relayed = [(0, false), (0, true), (0, true), (1, true)].map(|(interface, from_selector)| {
            duplicates.should_relay(seconds(1), &message, interface, from_selector)
        });
        assert_eq!(relayed, [false, true, false, false]);
        assert!(duplicates.was_processed(seconds(30), &message));
        assert!(!duplicates.was_processed(seconds(31), &message));
        assert!(!duplicates.should_relay(seconds(31), &Message { ttl: 1, ..message }, 0, true));
    }

    #[test]
    fn by_the_rfcs_rule_the_first_copy_on_an_interface_decides() {
        let mut duplicates = DuplicateSet::new(Duration::from_secs(30), Flooding::FirstCopy);
        let message = message(Kind::TC, host(1), &[]);
        let relayed = [(0, false), (0, true), (1, true)].map(|(interface, from_selector)| {
            duplicates.should_relay(seconds(1), &message, interface, from_selector)
        });
        assert_eq!(relayed, [false, false, true]);
    }
}
