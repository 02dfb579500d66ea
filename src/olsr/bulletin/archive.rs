//! The newest bulletin on every topic.

use std::collections::BTreeMap;

use crate::olsr::tuning::RENEWAL_MARGIN;
use crate::olsr::wire::{Digest, Message, Stamp, Stamped, Summary, SummaryEntry, Topic, Validity};
use crate::time::Time;

const MAX_ARCHIVE_BYTES: usize = 32 << 20;
const MAX_BULLETIN_PARTS: u16 = 1024;
/// What a message counts for beyond its bytes, so that the limit also bounds many tiny ones.
const BOOKKEEPING_BYTES: usize = 200;

/// Returns what a message counts for toward `MAX_ARCHIVE_BYTES`.
fn stored_size(message: &Message) -> usize {
    message.size() + BOOKKEEPING_BYTES
}

/// One message of a bulletin.
struct Part {
    number: u16,
    message: Message,
}

/// As much of one version of a bulletin as has arrived.
struct Bulletin {
    version: u64,
    /// How many parts the whole has. A withdrawal has zero, and one message that only names its type.
    part_count: u16,
    /// The parts that have arrived, sorted by number.
    received: Vec<Part>,
    expires: Time,
    /// Whether it is in the digest and in summaries, which it is while it is whole and not about to expire.
    is_listed: bool,
    /// Whether the information bases hold this version or an earlier one.
    is_learnt: bool,
}

impl Bulletin {
    fn empty(now: Time, stamp: Stamp) -> Self {
        Self {
            version: stamp.version,
            part_count: stamp.parts,
            received: Vec::new(),
            expires: now,
            is_listed: false,
            is_learnt: false,
        }
    }

    fn is_whole(&self) -> bool {
        self.received.len() == usize::from(self.part_count.max(1))
    }

    /// Returns where part `number` is among those received, or else where it belongs.
    fn position(&self, number: u16) -> Result<usize, usize> {
        self.received.binary_search_by_key(&number, |part| part.number)
    }

    /// Whether `stamp` is of an older version, or disagrees on the size of this one.
    fn rules_out(&self, stamp: Stamp) -> bool {
        self.version > stamp.version || (self.version == stamp.version && self.part_count != stamp.parts)
    }

    fn add(&mut self, number: u16, message: &Message) -> Filed {
        let Err(index) = self.position(number) else { return Filed::Known };
        self.received.reserve_exact(1);
        self.received.insert(index, Part { number, message: message.clone() });
        if !self.is_whole() {
            return Filed::Part;
        }
        self.is_learnt = self.part_count > 0;
        let parts = self.received.iter().take(self.part_count.into());
        Filed::Whole(parts.map(|part| part.message.clone()).collect())
    }

    /// Puts the bulletin into `digest` or takes it out, if that is due.
    fn update_listing(&mut self, now: Time, topic: Topic, digest: &mut Digest) {
        let should_be_listed = self.is_whole() && self.expires - now > RENEWAL_MARGIN;
        if self.is_listed != should_be_listed {
            self.is_listed = should_be_listed;
            digest.toggle(topic, self.version);
        }
    }

    /// Returns the parts as they are handed to a neighbour, with the validity that they have left.
    fn hand_over(&self, now: Time) -> impl Iterator<Item = Stamped> {
        let validity = Validity::at_most(self.expires - now);
        self.received.iter().map(move |Part { number, message }| {
            let stamp =
                Stamp { version: self.version, part: *number, parts: self.part_count, handed_over: true };
            // A message with no TTL left would be discarded on arrival.
            let ttl = message.ttl.saturating_sub(1).max(1);
            Stamped { stamp: Some(stamp), message: Message { validity, ttl, ..message.one_hop_further() } }
        })
    }

    fn stored_size(&self) -> usize {
        self.received.iter().map(|part| stored_size(&part.message)).sum()
    }

    /// Returns when the bulletin leaves the digest or, if it has, when it expires.
    fn deadline(&self, now: Time) -> Time {
        if self.is_listed { now + (self.expires - now).saturating_sub(RENEWAL_MARGIN) } else { self.expires }
    }
}

/// What became of a stamped message.
pub enum Filed {
    /// A newer version is held, or the message is beyond a limit.
    Refused,
    /// The message was held already.
    Known,
    /// The message is new, and more parts are to come.
    Part,
    /// The bulletin is whole. These messages, possibly none, replace what its topic said before.
    Whole(Vec<Message>),
}

/// The bulletins that this node holds, its own included, and their digest.
pub struct Archive {
    bulletins: BTreeMap<Topic, Bulletin>,
    /// The stored size of all bulletins.
    bytes: usize,
    digest: Digest,
    deadline: Time,
    refused: u64,
}

impl Archive {
    pub fn new() -> Self {
        Self {
            bulletins: BTreeMap::new(),
            bytes: 0,
            digest: Digest::default(),
            deadline: Time::NEVER,
            refused: 0,
        }
    }

    /// Stores one part of a bulletin. The first part of a newer version discards the older version.
    pub fn file(&mut self, now: Time, stamp: Stamp, message: &Message) -> Filed {
        let topic = Topic::of(message);
        let held = self.bulletins.get(&topic);
        if stamp.part >= stamp.parts.max(1) || held.is_some_and(|held| held.rules_out(stamp)) {
            return Filed::Refused;
        }
        let bytes = match held {
            Some(held) if held.version < stamp.version => {
                self.bytes - held.stored_size() + stored_size(message)
            }
            Some(held) if held.position(stamp.part).is_ok() => self.bytes,
            _ => self.bytes + stored_size(message),
        };
        if stamp.parts > MAX_BULLETIN_PARTS || bytes > MAX_ARCHIVE_BYTES {
            self.refused += 1;
            return Filed::Refused;
        }
        self.bytes = bytes;

        let bulletin = self.bulletins.entry(topic).or_insert_with(|| Bulletin::empty(now, stamp));
        if bulletin.version < stamp.version {
            if bulletin.is_listed {
                self.digest.toggle(topic, bulletin.version);
            }
            *bulletin = Bulletin { is_learnt: bulletin.is_learnt, ..Bulletin::empty(now, stamp) };
        }
        bulletin.expires = bulletin.expires.max(now + message.validity.duration());
        let filed = bulletin.add(stamp.part, message);
        bulletin.update_listing(now, topic, &mut self.digest);
        self.deadline = self.deadline.min(bulletin.deadline(now));
        filed
    }

    /// Drops the bulletins that have expired. Returns the topics that the information bases must forget.
    pub fn expire(&mut self, now: Time) -> Vec<Topic> {
        let mut to_forget = Vec::new();
        if now < self.deadline {
            return to_forget;
        }
        self.bulletins.retain(|&topic, bulletin| {
            bulletin.update_listing(now, topic, &mut self.digest);
            if bulletin.expires > now {
                return true;
            }
            self.bytes -= bulletin.stored_size();
            if bulletin.is_learnt {
                to_forget.push(topic);
            }
            false
        });
        self.deadline =
            self.bulletins.values().map(|bulletin| bulletin.deadline(now)).min().unwrap_or(Time::NEVER);
        to_forget
    }

    /// Returns the messages that the sender of `summary` lacks.
    pub fn missing_from<'a>(&'a self, now: Time, summary: &'a Summary) -> impl Iterator<Item = Stamped> + 'a {
        self.bulletins
            .range(summary.range())
            .filter(|&(&topic, ours)| {
                ours.is_listed && summary.version_of(topic).is_none_or(|theirs| theirs < ours.version)
            })
            .flat_map(move |(_, bulletin)| bulletin.hand_over(now))
    }

    /// Whether `summary` lists a bulletin that we do not hold, or hold only in part or close to its expiry.
    pub fn lacks_any_of(&self, summary: &Summary) -> bool {
        let is_held = |theirs: &SummaryEntry| {
            let Some(ours) = self.bulletins.get(&theirs.topic) else { return false };
            ours.version > theirs.version || (ours.version == theirs.version && ours.is_listed)
        };
        !summary.entries().iter().all(is_held)
    }

    /// Returns what our summary lists, in the order of the topics.
    pub fn listing(&self) -> Vec<SummaryEntry> {
        self.bulletins
            .iter()
            .filter(|(_, bulletin)| bulletin.is_listed)
            .map(|(&topic, bulletin)| SummaryEntry { topic, version: bulletin.version })
            .collect()
    }

    pub fn contains(&self, topic: Topic) -> bool {
        self.bulletins.contains_key(&topic)
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }

    /// Returns how many messages were beyond a limit.
    pub fn refused(&self) -> u64 {
        self.refused
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::olsr::wire::Kind;
    use crate::testing::{host, message, seconds};

    fn topic() -> Topic {
        Topic { originator: host(1), kind: Kind::HNA }
    }

    /// Files a part that is valid for 30 s.
    fn file(archive: &mut Archive, version: u64, part: u16, parts: u16) -> Filed {
        let validity = Validity::at_least(Duration::from_secs(30));
        let message = Message { validity, ..message(Kind::HNA, host(1), &[]) };
        archive.file(seconds(0), Stamp { version, part, parts, handed_over: false }, &message)
    }

    #[test]
    fn a_bulletin_counts_once_it_is_whole_and_until_it_is_outbid() {
        let mut archive = Archive::new();
        assert!(matches!(file(&mut archive, 5, 1, 2), Filed::Part));
        assert_eq!(archive.digest(), Digest::default());
        assert!(matches!(file(&mut archive, 5, 0, 2), Filed::Whole(messages) if messages.len() == 2));
        assert!(matches!(file(&mut archive, 5, 0, 2), Filed::Known));
        assert!(matches!(file(&mut archive, 4, 0, 1), Filed::Refused));
        assert!(matches!(file(&mut archive, 6, 0, 0), Filed::Whole(messages) if messages.is_empty()));
        assert_eq!(archive.listing(), [SummaryEntry { topic: topic(), version: 6 }]);
    }

    #[test]
    fn a_bulletin_leaves_the_digest_before_it_expires() {
        let mut archive = Archive::new();
        file(&mut archive, 1, 0, 1);
        assert_eq!(archive.deadline(), seconds(20));
        assert_eq!(archive.expire(seconds(20)), []);
        assert_eq!(archive.digest(), Digest::default());
        assert_eq!(archive.expire(seconds(30)), [topic()]);
        assert_eq!(archive.bytes, 0);
    }
}
