//! The newest bulletin on every topic.

use std::net::IpAddr;
use std::ops::RangeBounds;

use super::edition::{self, Edition, Filed};
use crate::olsr::few::Few;
use crate::olsr::node_map::NodeMap;
use crate::olsr::tuning::MAX_BULLETIN_PARTS;
use crate::olsr::wire::{
    Digest, Holdings, Kind, Message, Signature, Stamp, Stamped, Summary, SummaryEntry, Topic, weight_of,
};
use crate::time::Time;

const MAX_ARCHIVE_BYTES: usize = 32 << 20;
/// One originator's quota. It holds the most prefixes that a node may announce and bridge.
const MAX_ORIGINATOR_BYTES: usize = 3 << 19;

/// How a signed message stands to those that have been verified.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// It is unseen, and would count if its signature holds.
    New,
    /// It equals one that has been verified.
    Copy,
    /// It says the same as a part of a bulletin that has been verified, under another signature
    /// that is no later.
    Repetition,
    /// A later one has been verified.
    Stale,
}

/// Whether a neighbour keeps signatures as bulletins of their own, and so lists them in its summaries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SignatureListing {
    /// It does not know them for what they are, as tunhop 0.1 does not. One digest goes to all neighbours, so
    /// digests and outlines always count signatures in this way.
    Separate,
    /// It keeps each with its message.
    Implied,
}

impl SignatureListing {
    /// Returns the topics under which a bulletin is listed: its own, and maybe that of its signatures.
    fn topics(self, originator: IpAddr, edition: &Edition) -> impl Iterator<Item = Topic> + use<> {
        let topic = Topic { originator, kind: edition.kind };
        let lists_signatures = edition.is_signed() && self == Self::Separate;
        [topic].into_iter().chain(lists_signatures.then(|| topic.of_signatures()))
    }
}

/// What the archive keeps count of, over all its bulletins.
#[derive(Default)]
struct Totals {
    /// The stored size.
    bytes: usize,
    digest: Digest,
    weight: u64,
    /// The latest expiry of a bulletin that has left the digest for being close to it.
    renewal_due_until: Time,
}

impl Totals {
    /// Puts a bulletin into the digest or takes it out, if that is due.
    fn review(&mut self, now: Time, originator: IpAddr, edition: &mut Edition) {
        self.set_listed(originator, edition, edition.should_be_listed(now));
        self.renewal_due_until = self.renewal_due_until.max(edition.renewal_due_until());
    }

    fn discard(&mut self, originator: IpAddr, edition: &mut Edition) {
        self.set_listed(originator, edition, false);
        self.bytes -= edition.stored_size();
    }

    fn set_listed(&mut self, originator: IpAddr, edition: &mut Edition, is_listed: bool) {
        if std::mem::replace(&mut edition.is_listed, is_listed) == is_listed {
            return;
        }
        for topic in SignatureListing::Separate.topics(originator, edition) {
            self.digest.toggle(topic, edition.version);
            let weight = weight_of(edition.version);
            self.weight = if is_listed { self.weight + weight } else { self.weight - weight };
        }
    }
}

/// The bulletins that this node holds, its own included, and their digest.
pub struct Archive {
    by_originator: NodeMap<Few<Edition>>,
    totals: Totals,
    deadline: Time,
    refused: u64,
}

/// Storing and dropping bulletins.
impl Archive {
    pub fn new() -> Self {
        Self {
            by_originator: NodeMap::default(),
            totals: Totals::default(),
            deadline: Time::NEVER,
            refused: 0,
        }
    }

    /// Stores one part of a bulletin. The first part of a newer version discards the older version.
    pub fn file(&mut self, now: Time, stamp: Stamp, item: &Stamped) -> Filed {
        let topic @ Topic { originator, kind } = Topic::of(&item.message);
        let held = self.get(topic);
        if stamp.part >= stamp.parts.max(1) || held.is_some_and(|held| held.rules_out(stamp)) {
            return Filed::Refused;
        }
        if held.is_none_or(|held| held.part(stamp).is_none()) {
            if !self.has_room_for(stamp, &item.message) {
                self.refused += 1;
                return Filed::Refused;
            }
            self.totals.bytes += edition::stored_size(&item.message.body);
        }

        let editions = self.by_originator.get_or_insert_with(originator, Few::default);
        let index = editions.iter().position(|edition| edition.kind == kind).unwrap_or_else(|| {
            editions.push(Edition::empty(now, kind, stamp));
            editions.len() - 1
        });
        let edition = &mut editions[index];
        if edition.version < stamp.version {
            self.totals.discard(originator, edition);
            let older = std::mem::replace(edition, Edition::empty(now, kind, stamp));
            edition.is_learnt = older.is_learnt;
        }
        let filed = edition.add(now, stamp, item);
        self.totals.review(now, originator, edition);
        self.deadline = self.deadline.min(edition.deadline());
        filed
    }

    fn has_room_for(&self, stamp: Stamp, message: &Message) -> bool {
        let older = self.get(Topic::of(message)).filter(|held| held.version < stamp.version);
        let with_message =
            |bytes| bytes - older.map_or(0, Edition::stored_size) + edition::stored_size(&message.body);
        let quota_used = self.editions_of(message.originator).iter().map(Edition::stored_size).sum();
        stamp.parts <= MAX_BULLETIN_PARTS
            && with_message(quota_used) <= MAX_ORIGINATOR_BYTES
            && with_message(self.totals.bytes) <= MAX_ARCHIVE_BYTES
    }

    /// Drops the bulletins of `originator` whose types are chosen. Returns a part of each, as
    /// it is handed over.
    pub fn purge(&mut self, now: Time, originator: IpAddr, is_chosen: impl Fn(Kind) -> bool) -> Vec<Stamped> {
        let mut purged = Vec::new();
        let Some(editions) = self.by_originator.get_mut(originator) else { return purged };
        for edition in editions.iter_mut().filter(|edition| is_chosen(edition.kind)) {
            self.totals.discard(originator, edition);
            purged.extend(edition.hand_over(now, Topic { originator, kind: edition.kind }).take(1));
        }
        editions.retain(|edition| !is_chosen(edition.kind));
        if editions.is_empty() {
            self.by_originator.remove(originator);
        }
        purged
    }

    /// Drops the bulletins that have expired. Returns the topics that the information bases must forget.
    pub fn expire(&mut self, now: Time) -> Vec<Topic> {
        let mut to_forget = Vec::new();
        if now < self.deadline {
            return to_forget;
        }
        self.by_originator.retain(|originator, editions| {
            for edition in editions.iter_mut() {
                self.totals.review(now, originator, edition);
                if edition.expires <= now {
                    self.totals.discard(originator, edition);
                    to_forget.extend(edition.is_learnt.then_some(Topic { originator, kind: edition.kind }));
                }
            }
            editions.retain(|edition| edition.expires > now);
            !editions.is_empty()
        });
        let editions = self.by_originator.values().flat_map(|editions| editions.iter());
        self.deadline = editions.map(Edition::deadline).min().unwrap_or(Time::NEVER);
        to_forget
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }
}

/// Looking bulletins up.
impl Archive {
    pub fn get(&self, topic: Topic) -> Option<&Edition> {
        self.editions_of(topic.originator).iter().find(|edition| edition.kind == topic.kind)
    }

    pub fn get_mut(&mut self, topic: Topic) -> Option<&mut Edition> {
        self.by_originator.get_mut(topic.originator)?.iter_mut().find(|edition| edition.kind == topic.kind)
    }

    /// Returns how a signed part stands to what is held, without verifying it.
    pub fn compare(&self, stamp: Stamp, message: &Message, signature: &Signature) -> Freshness {
        let Some(held) = self.get(Topic::of(message)) else { return Freshness::New };
        if held.rules_out(stamp) {
            return Freshness::Stale;
        }
        let Some(part) = held.part(stamp) else { return Freshness::New };
        match part.signature.as_deref() {
            _ if part.body != message.body => Freshness::Stale,
            Some(known) if known == signature => Freshness::Copy,
            Some(known) if known.serial < signature.serial => Freshness::New,
            Some(_) => Freshness::Repetition,
            None => Freshness::Stale,
        }
    }

    /// Whether this very flood of a part has been seen.
    pub fn has_copy_of(&self, stamp: Stamp, message: &Message) -> bool {
        let part = self.get(Topic::of(message)).and_then(|held| held.part(stamp));
        part.is_some_and(|part| part.sequence == message.sequence)
    }

    /// Whether the version that is held on `topic` keeps a part with `stamp` out.
    pub fn rules_out(&self, topic: Topic, stamp: Stamp) -> bool {
        self.get(topic).is_some_and(|held| held.rules_out(stamp))
    }

    /// Whether a bulletin is about to expire, unless a neighbour renews it.
    pub fn is_renewal_due(&self, now: Time) -> bool {
        now < self.totals.renewal_due_until
    }

    pub fn originator_count(&self) -> usize {
        self.by_originator.len()
    }

    /// Returns how many messages were beyond a limit.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    fn editions_of(&self, originator: IpAddr) -> &[Edition] {
        self.by_originator.get(originator).map_or(&[], |editions| editions)
    }
}

/// Comparing with a neighbour's archive.
impl Archive {
    pub fn digest(&self) -> Digest {
        self.totals.digest
    }

    pub fn weight(&self) -> u64 {
        self.totals.weight
    }

    pub fn holdings(&self) -> Holdings {
        Holdings { digest: self.digest(), weight: Some(self.weight()) }
    }

    /// Returns the topics on which `originator` has a bulletin.
    pub fn topics_of(&self, originator: IpAddr) -> impl Iterator<Item = Topic> {
        self.editions_of(originator).iter().map(move |edition| Topic { originator, kind: edition.kind })
    }

    /// Returns what our summary lists, in the order of the topics.
    pub fn listing(&self, signatures: SignatureListing) -> Vec<SummaryEntry> {
        let mut originators = Vec::from_iter(self.by_originator.iter());
        originators.sort_unstable_by_key(|&(originator, _)| originator);
        let mut listing = Vec::new();
        for (originator, editions) in originators {
            let start = listing.len();
            for edition in editions.iter().filter(|edition| edition.is_listed) {
                let topics = signatures.topics(originator, edition);
                listing.extend(topics.map(|topic| SummaryEntry { topic, version: edition.version }));
            }
            listing[start..].sort_unstable_by_key(|entry| entry.topic.kind);
        }
        listing
    }

    /// Returns the topics on which the sender of `summary` lacks our bulletin.
    pub fn missing_from(&self, summary: &Summary, signatures: SignatureListing) -> Vec<Topic> {
        let range = summary.range();
        let mut missing = Vec::new();
        for (originator, editions) in self.by_originator.iter().filter(|&(node, _)| summary.touches(node)) {
            for edition in editions.iter().filter(|edition| edition.is_listed) {
                // A summary may start or end between a bulletin and its signatures.
                let mut covered =
                    signatures.topics(originator, edition).filter(|topic| range.contains(topic));
                if covered
                    .any(|topic| summary.version_of(topic).is_none_or(|theirs| theirs < edition.version))
                {
                    missing.push(Topic { originator, kind: edition.kind });
                }
            }
        }
        missing
    }

    /// Whether `summary` lists a bulletin that we do not hold, or hold only in part or close to its expiry.
    pub fn lacks_any_of(&self, summary: &Summary) -> bool {
        let is_held = |theirs: &SummaryEntry| {
            let kind = theirs.topic.kind.signed_kind().unwrap_or(theirs.topic.kind);
            let Some(ours) = self.get(Topic { kind, ..theirs.topic }) else { return false };
            ours.version > theirs.version || (ours.version == theirs.version && ours.is_listed)
        };
        !summary.entries().all(is_held)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::olsr::wire::Validity;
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
        let body_count = |archive: &Archive| archive.get(topic()).unwrap().bodies().count();
        assert_eq!(file(&mut archive, 5, 1, 2), Filed::Part);
        assert_eq!(archive.digest(), Digest::default());
        assert_eq!(file(&mut archive, 5, 0, 2), Filed::Whole);
        assert_eq!(body_count(&archive), 2);
        assert_eq!(file(&mut archive, 5, 0, 2), Filed::Known);
        assert_eq!(file(&mut archive, 4, 0, 1), Filed::Refused);
        assert_eq!(file(&mut archive, 6, 0, 0), Filed::Whole);
        assert_eq!(body_count(&archive), 0);
        assert_eq!(archive.listing(SignatureListing::Implied), [SummaryEntry { topic: topic(), version: 6 }]);
    }

    #[test]
    fn a_bulletin_leaves_the_digest_before_it_expires() {
        let mut archive = Archive::new();
        file(&mut archive, 3 << u32::BITS, 0, 1);
        assert_eq!(archive.weight(), 3);
        assert_eq!(archive.deadline(), seconds(20));
        assert_eq!(archive.expire(seconds(20)), []);
        assert_eq!(archive.holdings(), Archive::new().holdings());
        assert_eq!(archive.expire(seconds(30)), [topic()]);
        assert_eq!(archive.totals.bytes, 0);
    }
}
