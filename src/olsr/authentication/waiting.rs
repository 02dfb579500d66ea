//! The messages that cannot be verified yet, and the signatures whose messages have not come.
//!
//! A member's links are often flooded before its node info has been handed over. And a relay of tunhop 0.1
//! may part a signature from its message, or hand it over afterwards.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::olsr::bases::LinkId;
use crate::olsr::tuning::MAX_BULLETIN_PARTS;
use crate::olsr::wire::{Sequence, Signature, Stamp, Stamped, Topic};
use crate::time::Time;

const PATIENCE: Duration = Duration::from_secs(3);
/// Each link may have this many messages waiting, and as many signatures. The oldest gives way.
const MAX_PER_LINK: usize = MAX_BULLETIN_PARTS as usize;

/// What a message and its signature have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    /// The two may be from different refreshes of the bulletin, so their sequence numbers do not matter.
    InBulletin {
        version: u64,
        part: u16,
    },
    Unstamped(Sequence),
}

impl Place {
    fn new(stamp: Option<Stamp>, sequence: Sequence) -> Self {
        stamp.map_or(Self::Unstamped(sequence), |Stamp { version, part, .. }| Self::InBulletin {
            version,
            part,
        })
    }
}

struct Waiting<T> {
    topic: Topic,
    place: Place,
    until: Time,
    item: T,
}

/// What waits of one sort, for each link with the oldest first. No list is empty.
struct Queues<T>(BTreeMap<LinkId, VecDeque<Waiting<T>>>);

impl<T> Queues<T> {
    /// Returns whether another had to give way.
    fn push(&mut self, link: LinkId, waiting: Waiting<T>) -> bool {
        let queue = self.0.entry(link).or_default();
        let has_dropped = queue.len() == MAX_PER_LINK && queue.pop_front().is_some();
        queue.push_back(waiting);
        has_dropped
    }

    fn take(&mut self, link: LinkId, topic: Topic, place: Place) -> Option<T> {
        let queue = self.0.get_mut(&link)?;
        let index = queue.iter().rposition(|waiting| waiting.topic == topic && waiting.place == place)?;
        let taken = queue.remove(index)?;
        if queue.is_empty() {
            self.0.remove(&link);
        }
        Some(taken.item)
    }

    fn take_where(&mut self, is_chosen: impl Fn(&Waiting<T>) -> bool) -> Vec<(LinkId, T)> {
        let mut taken = Vec::new();
        self.0.retain(|&link, queue| {
            if queue.iter().any(&is_chosen) {
                let (chosen, rest): (VecDeque<_>, _) = queue.drain(..).partition(&is_chosen);
                taken.extend(chosen.into_iter().map(|waiting| (link, waiting.item)));
                *queue = rest;
            }
            !queue.is_empty()
        });
        taken
    }

    /// Returns how many have waited in vain.
    fn expire(&mut self, now: Time) -> usize {
        let mut expired = 0;
        self.0.retain(|_, queue| {
            expired += queue.drain(..queue.partition_point(|waiting| waiting.until <= now)).count();
            !queue.is_empty()
        });
        expired
    }

    fn deadline(&self) -> Time {
        self.0.values().filter_map(VecDeque::front).map(|oldest| oldest.until).min().unwrap_or(Time::NEVER)
    }
}

pub struct WaitingRoom {
    messages: Queues<Stamped>,
    signatures: Queues<Arc<Signature>>,
    /// How many messages have been dropped since the last `take_dropped`.
    dropped: usize,
}

impl WaitingRoom {
    pub fn new() -> Self {
        Self { messages: Queues(BTreeMap::new()), signatures: Queues(BTreeMap::new()), dropped: 0 }
    }

    /// Keeps the signature of a message on `topic`. If that message waits, it is returned with it instead.
    pub fn add_signature(
        &mut self,
        now: Time,
        link: LinkId,
        topic: Topic,
        stamp: Option<Stamp>,
        signature: Arc<Signature>,
    ) -> Option<Stamped> {
        let place = Place::new(stamp, signature.sequence);
        if let Some(item) = self.messages.take(link, topic, place) {
            return Some(Stamped { signature: Some(signature), ..item });
        }
        self.signatures.push(link, Waiting { topic, place, until: now + PATIENCE, item: signature });
        None
    }

    /// Returns the signature that has come for `item`, if one has.
    pub fn take_signature(&mut self, link: LinkId, item: &Stamped) -> Option<Arc<Signature>> {
        self.signatures.take(link, Topic::of(&item.message), Place::new(item.stamp, item.message.sequence))
    }

    pub fn add_message(&mut self, now: Time, link: LinkId, item: Stamped) {
        let place = Place::new(item.stamp, item.message.sequence);
        let waiting = Waiting { topic: Topic::of(&item.message), place, until: now + PATIENCE, item };
        self.dropped += usize::from(self.messages.push(link, waiting));
    }

    /// Returns the messages of `originator`, each with its link.
    pub fn release(&mut self, originator: IpAddr) -> Vec<(LinkId, Stamped)> {
        self.messages.take_where(|waiting| waiting.topic.originator == originator)
    }

    pub fn expire(&mut self, now: Time) {
        self.dropped += self.messages.expire(now);
        self.signatures.expire(now);
    }

    pub fn deadline(&self) -> Time {
        self.messages.deadline().min(self.signatures.deadline())
    }

    /// Returns how many messages have waited in vain since the last call.
    pub fn take_dropped(&mut self) -> usize {
        std::mem::take(&mut self.dropped)
    }
}
