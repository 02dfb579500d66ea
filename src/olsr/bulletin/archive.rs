//! The newest bulletin on every topic.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::{RangeBounds, RangeInclusive};
use std::sync::Arc;

use crate::olsr::tuning::{MAX_BULLETIN_PARTS, RENEWAL_MARGIN};
use crate::olsr::wire::{
    Digest, Kind, Message, Signature, Stamp, Stamped, Summary, SummaryEntry, Topic, Validity,
};
use crate::time::Time;

const MAX_ARCHIVE_BYTES: usize = 32 << 20;
/// One originator's quota. It holds the most prefixes that a node may announce and bridge.
const MAX_ORIGINATOR_BYTES: usize = 3 << 19;
/// What a message and its signature count for beyond its bytes, so that the limit also bounds many tiny ones.
const BOOKKEEPING_BYTES: usize = 300;

/// Returns what a message counts for toward `MAX_ARCHIVE_BYTES`.
fn stored_size(message: &Message) -> usize {
    message.size() + BOOKKEEPING_BYTES
}

fn topics_of(originator: IpAddr) -> RangeInclusive<Topic> {
    Topic { originator, kind: Kind(0) }..=Topic { originator, kind: Kind(u8::MAX) }
}

/// One message of a bulletin.
struct Part {
    number: u16,
    message: Message,
    signature: Option<Arc<Signature>>,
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

    fn is_signed(&self) -> bool {
        self.received.first().is_some_and(|part| part.signature.is_some())
    }

    /// Returns the topics under which a neighbour lists the bulletin: its own, and maybe that of its signatures.
    fn listed_topics(
        &self,
        topic: Topic,
        signatures: SignatureListing,
    ) -> impl Iterator<Item = Topic> + use<> {
        let lists_signatures = self.is_signed() && signatures == SignatureListing::Separate;
        [topic].into_iter().chain(lists_signatures.then(|| topic.of_signatures()))
    }

    fn add(&mut self, number: u16, item: &Stamped) -> Filed {
        let part = || Part { number, message: item.message.clone(), signature: item.signature.clone() };
        let index = match self.position(number) {
            Ok(index) => {
                // A refresh has a later signature, and only that one is handed over from now on.
                let held = &mut self.received[index];
                let is_later = held
                    .signature
                    .as_ref()
                    .zip(item.signature.as_ref())
                    .is_some_and(|(held, new)| held.serial < new.serial);
                if is_later && held.message.body == item.message.body {
                    *held = part();
                }
                return Filed::Known;
            }
            Err(index) => index,
        };
        self.received.reserve_exact(1);
        self.received.insert(index, part());
        if !self.is_whole() {
            return Filed::Part;
        }
        let was_learnt = std::mem::replace(&mut self.is_learnt, self.part_count > 0);
        // What the bases hold is then from unstamped messages, which a replayed withdrawal must not cancel.
        if !was_learnt && !self.is_learnt && self.is_signed() {
            return Filed::Part;
        }
        let parts = self.received.iter().take(self.part_count.into());
        Filed::Whole(parts.map(|part| part.message.clone()).collect())
    }

    /// Puts the bulletin into `digest` or takes it out, if that is due.
    fn update_listing(&mut self, now: Time, topic: Topic, digest: &mut Digest) {
        let should_be_listed = self.is_whole() && self.expires - now > RENEWAL_MARGIN;
        self.set_listed(should_be_listed, topic, digest);
    }

    fn renewal_due_until(&self) -> Time {
        if self.is_whole() && !self.is_listed { self.expires } else { Time::ZERO }
    }

    fn set_listed(&mut self, is_listed: bool, topic: Topic, digest: &mut Digest) {
        if std::mem::replace(&mut self.is_listed, is_listed) != is_listed {
            // One digest goes to all neighbours, so it must be the one that tunhop 0.1 arrives at.
            for topic in self.listed_topics(topic, SignatureListing::Separate) {
                digest.toggle(topic, self.version);
            }
        }
    }

    /// Returns the parts as they are handed to a neighbour, with the validity that they have left.
    fn hand_over(&self, now: Time) -> impl Iterator<Item = Stamped> {
        let validity = Validity::at_most(self.expires - now);
        self.received.iter().map(move |Part { number, message, signature }| {
            let stamp =
                Stamp { version: self.version, part: *number, parts: self.part_count, handed_over: true };
            // A message with no TTL left would be discarded on arrival.
            let ttl = message.ttl.saturating_sub(1).max(1);
            let message = Message { validity, ttl, ..message.one_hop_further() };
            Stamped { stamp: Some(stamp), signature: signature.clone(), message }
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
    /// The message is new, and teaches nothing yet: more parts are to come, or it withdraws nothing.
    Part,
    /// The bulletin is whole. These messages, possibly none, replace what its topic said before.
    Whole(Vec<Message>),
}

/// How a signed message stands to those that have been verified.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// It is unseen, and would count if its signature holds.
    New,
    /// It equals one that has been verified.
    Copy,
    /// It says the same as a part of a bulletin that has been verified, under another signature that is no later.
    Repetition,
    /// A later one has been verified.
    Stale,
}

/// Whether a neighbour keeps signatures as bulletins of their own, and so lists them in its summaries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SignatureListing {
    /// It does not know them for what they are, as tunhop 0.1 does not.
    Separate,
    /// It keeps each with its message.
    Implied,
}

/// The bulletins that this node holds, its own included, and their digest.
pub struct Archive {
    bulletins: BTreeMap<Topic, Bulletin>,
    /// The stored size of all bulletins.
    bytes: usize,
    digest: Digest,
    deadline: Time,
    /// The latest expiry of a bulletin that has left the digest for being close to it.
    renewal_due_until: Time,
    refused: u64,
}

impl Archive {
    pub fn new() -> Self {
        Self {
            bulletins: BTreeMap::new(),
            bytes: 0,
            digest: Digest::default(),
            deadline: Time::NEVER,
            renewal_due_until: Time::ZERO,
            refused: 0,
        }
    }

    /// Stores one part of a bulletin. The first part of a newer version discards the older version.
    pub fn file(&mut self, now: Time, stamp: Stamp, item: &Stamped) -> Filed {
        let message = &item.message;
        let topic = Topic::of(message);
        let held = self.bulletins.get(&topic);
        if stamp.part >= stamp.parts.max(1) || held.is_some_and(|held| held.rules_out(stamp)) {
            return Filed::Refused;
        }
        if !self.holds(topic, stamp) {
            let freed = held.filter(|held| held.version < stamp.version).map_or(0, Bulletin::stored_size);
            let of_originator = self.bulletins.range(topics_of(topic.originator));
            let quota_used: usize = of_originator.map(|(_, bulletin)| bulletin.stored_size()).sum();
            let with_message = |bytes| bytes - freed + stored_size(message);
            if stamp.parts > MAX_BULLETIN_PARTS
                || with_message(quota_used) > MAX_ORIGINATOR_BYTES
                || with_message(self.bytes) > MAX_ARCHIVE_BYTES
            {
                self.refused += 1;
                return Filed::Refused;
            }
            self.bytes = with_message(self.bytes);
        }

        let bulletin = self.bulletins.entry(topic).or_insert_with(|| Bulletin::empty(now, stamp));
        if bulletin.version < stamp.version {
            bulletin.set_listed(false, topic, &mut self.digest);
            *bulletin = Bulletin { is_learnt: bulletin.is_learnt, ..Bulletin::empty(now, stamp) };
        }
        bulletin.expires = bulletin.expires.max(now + message.validity.duration());
        let filed = bulletin.add(stamp.part, item);
        bulletin.update_listing(now, topic, &mut self.digest);
        self.renewal_due_until = self.renewal_due_until.max(bulletin.renewal_due_until());
        self.deadline = self.deadline.min(bulletin.deadline(now));
        filed
    }

    /// Returns how a signed part stands to what is held, without verifying it.
    pub fn compare(&self, stamp: Stamp, message: &Message, signature: &Signature) -> Freshness {
        let Some(held) = self.bulletins.get(&Topic::of(message)) else { return Freshness::New };
        if held.rules_out(stamp) {
            return Freshness::Stale;
        }
        let index = held.position(stamp.part).ok().filter(|_| held.version == stamp.version);
        let Some(part) = index.map(|index| &held.received[index]) else { return Freshness::New };
        match part.signature.as_deref() {
            _ if part.message.body != message.body => Freshness::Stale,
            Some(known) if known == signature => Freshness::Copy,
            Some(known) if known.serial < signature.serial => Freshness::New,
            Some(_) => Freshness::Repetition,
            None => Freshness::Stale,
        }
    }

    /// Whether the part with `stamp` is held.
    pub fn holds(&self, topic: Topic, stamp: Stamp) -> bool {
        let has_part = |held: &Bulletin| held.version == stamp.version && held.position(stamp.part).is_ok();
        self.bulletins.get(&topic).is_some_and(has_part)
    }

    /// Whether a bulletin is about to expire, unless a neighbour renews it.
    pub fn is_renewal_due(&self, now: Time) -> bool {
        now < self.renewal_due_until
    }

    /// Whether the version that is held on `topic` keeps a part with `stamp` out.
    pub fn rules_out(&self, topic: Topic, stamp: Stamp) -> bool {
        self.bulletins.get(&topic).is_some_and(|held| held.rules_out(stamp))
    }

    /// Drops the bulletins of `originator` whose types are chosen. Returns a part of each, as it is handed over.
    pub fn purge(&mut self, now: Time, originator: IpAddr, is_chosen: impl Fn(Kind) -> bool) -> Vec<Stamped> {
        let mut purged = Vec::new();
        for (topic, mut bulletin) in
            self.bulletins.extract_if(topics_of(originator), |topic, _| is_chosen(topic.kind))
        {
            bulletin.set_listed(false, topic, &mut self.digest);
            self.bytes -= bulletin.stored_size();
            purged.extend(bulletin.hand_over(now).take(1));
        }
        purged
    }

    /// Returns the bulletin on `topic`, as it is handed over.
    pub fn hand_over(&self, now: Time, topic: Topic) -> Vec<Stamped> {
        self.bulletins.get(&topic).into_iter().flat_map(|bulletin| bulletin.hand_over(now)).collect()
    }

    /// Drops the bulletins that have expired. Returns the topics that the information bases must forget.
    pub fn expire(&mut self, now: Time) -> Vec<Topic> {
        let mut to_forget = Vec::new();
        if now < self.deadline {
            return to_forget;
        }
        self.bulletins.retain(|&topic, bulletin| {
            bulletin.update_listing(now, topic, &mut self.digest);
            self.renewal_due_until = self.renewal_due_until.max(bulletin.renewal_due_until());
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
    pub fn missing_from<'a>(
        &'a self,
        now: Time,
        summary: &'a Summary,
        signatures: SignatureListing,
    ) -> impl Iterator<Item = Stamped> + 'a {
        let lacks = |topic: Topic, version: u64| {
            summary.range().contains(&topic)
                && summary.version_of(topic).is_none_or(|theirs| theirs < version)
        };
        // A summary may start between a bulletin and its signatures.
        let (start, end) = summary.range();
        let start = start.map(|first| *topics_of(first.originator).start());
        self.bulletins
            .range((start, end))
            .filter(move |&(&topic, ours)| {
                ours.is_listed
                    && ours.listed_topics(topic, signatures).any(|topic| lacks(topic, ours.version))
            })
            .flat_map(move |(_, bulletin)| bulletin.hand_over(now))
    }

    /// Whether `summary` lists a bulletin that we do not hold, or hold only in part or close to its expiry.
    pub fn lacks_any_of(&self, summary: &Summary) -> bool {
        let is_held = |theirs: &SummaryEntry| {
            let kind = theirs.topic.kind.signed_kind().unwrap_or(theirs.topic.kind);
            let Some(ours) = self.bulletins.get(&Topic { kind, ..theirs.topic }) else { return false };
            ours.version > theirs.version || (ours.version == theirs.version && ours.is_listed)
        };
        !summary.entries().iter().all(is_held)
    }

    /// Returns what our summary lists, in the order of the topics.
    pub fn listing(&self, signatures: SignatureListing) -> Vec<SummaryEntry> {
        let mut listing = Vec::new();
        for (&topic, bulletin) in self.bulletins.iter().filter(|(_, bulletin)| bulletin.is_listed) {
            let topics = bulletin.listed_topics(topic, signatures);
            listing.extend(topics.map(|topic| SummaryEntry { topic, version: bulletin.version }));
        }
        listing.sort_by_key(|entry| entry.topic);
        listing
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
    use crate::testing::{host, message, seconds};

    fn topic() -> Topic {
        Topic { originator: host(1), kind: Kind::HNA }
    }

    /// Files a part that is valid for 30 s.
    fn file(archive: &mut Archive, version: u64, part: u16, parts: u16) -> Filed {
        let validity = Validity::at_least(Duration::from_secs(30));
        let message = Message { validity, ..message(Kind::HNA, host(1), &[]) };
        archive.file(seconds(0), Stamp { version, part, parts, handed_over: false }, &message.into())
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
        assert_eq!(archive.listing(SignatureListing::Implied), [SummaryEntry { topic: topic(), version: 6 }]);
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
