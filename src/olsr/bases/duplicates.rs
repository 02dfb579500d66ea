//! The Duplicate Set (section 3.4).

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use crate::olsr::tuning::MAX_TUPLES;
use crate::olsr::wire::Message;
use crate::time::Time;

type MessageId = (IpAddr, u16);

#[derive(Default)]
struct Duplicate {
    retransmitted: bool,
    /// D_iface_list, as bits by the interfaces' positions.
    interfaces: u64,
    expires: Time,
}

pub struct DuplicateSet {
    hold: Duration,
    tuples: BTreeMap<MessageId, Duplicate>,
    /// Every tuple once, oldest first, so that expiry needs no sweep.
    by_age: VecDeque<MessageId>,
}

fn id(message: &Message) -> MessageId {
    (message.originator, message.sequence.0)
}

impl DuplicateSet {
    pub fn new(hold: Duration) -> Self {
        Self { hold, tuples: BTreeMap::new(), by_age: VecDeque::new() }
    }

    /// Section 3.4, step 3a.
    pub fn was_processed(&self, now: Time, message: &Message) -> bool {
        self.tuples.get(&id(message)).is_some_and(|tuple| tuple.expires > now)
    }

    /// Treats `message` as unseen: its originator restarted and has reused the number.
    pub fn forget(&mut self, message: &Message) {
        if let Some(tuple) = self.tuples.get_mut(&id(message)) {
            *tuple = Duplicate::default();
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
        self.make_room(now);
        let tuple = self.tuples.entry(id(message)).or_insert_with(|| {
            self.by_age.push_back(id(message));
            Duplicate::default()
        });
        if tuple.expires <= now {
            *tuple = Duplicate::default();
        }
        let interface = 1 << (interface % 64);
        if tuple.retransmitted || tuple.interfaces & interface != 0 {
            return false;
        }
        tuple.expires = now + self.hold;
        tuple.retransmitted = from_selector && message.ttl > 1;
        // Deviation: only a selector's copy uses up the interface. The RFC also counts the others,
        // so a flood dies where one of them overtakes the copy that we were chosen to relay.
        if from_selector {
            tuple.interfaces |= interface;
        }
        tuple.retransmitted
    }

    fn make_room(&mut self, now: Time) {
        while let Some(oldest) = self.by_age.front()
            && (self.tuples.len() >= MAX_TUPLES || self.tuples[oldest].expires <= now)
        {
            self.tuples.remove(oldest);
            self.by_age.pop_front();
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
        let mut duplicates = DuplicateSet::new(Duration::from_secs(30));
        let message = message(Kind::TC, host(1), &[]);
        let relayed = [(0, false), (0, true), (0, true), (1, true)].map(|(interface, from_selector)| {
            duplicates.should_relay(seconds(1), &message, interface, from_selector)
        });
        assert_eq!(relayed, [false, true, false, false]);
        assert!(duplicates.was_processed(seconds(30), &message));
        assert!(!duplicates.was_processed(seconds(31), &message));
        assert!(!duplicates.should_relay(seconds(31), &Message { ttl: 1, ..message }, 0, true));
    }
}
