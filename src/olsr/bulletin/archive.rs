//! The newest bulletin on every topic.

use std::collections::BTreeMap;

use super::Stamped;
use crate::olsr::tuning::{MAX_ARCHIVE_BYTES, MAX_BULLETIN_PARTS, RENEWAL_MARGIN};
use crate::olsr::wire::{Digest, Message, Stamp, Summary, Topic, Validity};
use crate::time::Time;

/// What a message costs beyond its bytes, so that the limit also bounds many tiny ones.
const BOOKKEEPING_BYTES: usize = 200;

struct Bulletin {
    version: u64,
    parts: u16,
    /// Sorted by part.
    received: Vec<(u16, Message)>,
    expires: Time,
    /// Whole, and not about to expire: only such bulletins are in the digest and in summaries.
    listed: bool,
    /// The information bases hold this version or an earlier one.
    learnt: bool,
}

impl Bulletin {
    fn is_whole(&self) -> bool {
        self.received.len() == usize::from(self.parts.max(1))
    }

    fn bytes(&self) -> usize {
        self.received.iter().map(|(_, message)| message.size() + BOOKKEEPING_BYTES).sum()
    }

    fn deadline(&self, now: Time) -> Time {
        if self.listed { now + (self.expires - now).saturating_sub(RENEWAL_MARGIN) } else { self.expires }
    }
}

/// What became of a stamped message.
pub enum Filed {
    /// A newer version is held, or the message is beyond a limit.
    Refused,
    Known,
    /// New, with more parts to come.
    Part,
    /// The bulletin is whole. These messages, possibly none, replace what its topic said before.
    Whole(Vec<Message>),
}

pub struct Archive {
    bulletins: BTreeMap<Topic, Bulletin>,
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

    pub fn file(&mut self, now: Time, stamp: Stamp, message: &Message) -> Filed {
        let topic = (message.originator, message.kind);
        let Stamp { version, part, parts, .. } = stamp;
        let held = self.bulletins.get(&topic);
        if part >= parts.max(1)
            || held.is_some_and(|held| {
                held.version > version || (held.version == version && held.parts != parts)
            })
        {
            return Filed::Refused;
        }
        let same_version = held.filter(|held| held.version == version);
        let place =
            same_version.map_or(Err(0), |held| held.received.binary_search_by_key(&part, |&(part, _)| part));
        let freed = held.filter(|held| held.version < version).map_or(0, Bulletin::bytes);
        let added = if place.is_ok() { 0 } else { message.size() + BOOKKEEPING_BYTES };
        if parts > MAX_BULLETIN_PARTS || self.bytes - freed + added > MAX_ARCHIVE_BYTES {
            self.refused += 1;
            return Filed::Refused;
        }
        self.bytes = self.bytes - freed + added;

        let blank =
            || Bulletin { version, parts, received: Vec::new(), expires: now, listed: false, learnt: false };
        let bulletin = self.bulletins.entry(topic).or_insert_with(blank);
        if bulletin.version < version {
            if bulletin.listed {
                self.digest.toggle(topic, bulletin.version);
            }
            *bulletin = Bulletin { learnt: bulletin.learnt, ..blank() };
        }
        bulletin.expires = bulletin.expires.max(now + message.validity.duration());
        let filed = match place {
            Ok(_) => Filed::Known,
            Err(index) => {
                bulletin.received.reserve_exact(1);
                bulletin.received.insert(index, (part, message.clone()));
                if bulletin.is_whole() {
                    bulletin.learnt = parts > 0;
                    Filed::Whole(
                        bulletin
                            .received
                            .iter()
                            .take(parts.into())
                            .map(|(_, message)| message.clone())
                            .collect(),
                    )
                } else {
                    Filed::Part
                }
            }
        };
        relist(now, topic, bulletin, &mut self.digest);
        self.deadline = self.deadline.min(bulletin.deadline(now));
        filed
    }

    /// Returns the topics that the information bases must forget.
    pub fn expire(&mut self, now: Time) -> Vec<Topic> {
        let mut expired = Vec::new();
        if now >= self.deadline {
            self.bulletins.retain(|&topic, bulletin| {
                relist(now, topic, bulletin, &mut self.digest);
                if bulletin.expires <= now {
                    self.bytes -= bulletin.bytes();
                    expired.extend(bulletin.learnt.then_some(topic));
                }
                bulletin.expires > now
            });
            self.deadline =
                self.bulletins.values().map(|bulletin| bulletin.deadline(now)).min().unwrap_or(Time::NEVER);
        }
        expired
    }

    /// The messages that the sender of `summary` lacks, with the validity that they have left.
    pub fn missing_from<'a>(&'a self, now: Time, summary: &'a Summary) -> impl Iterator<Item = Stamped> + 'a {
        (self.bulletins.range(summary.range()))
            .filter(|&(&topic, bulletin)| {
                bulletin.listed && summary.version_of(topic) < Some(bulletin.version)
            })
            .flat_map(move |(_, bulletin)| {
                let validity = Validity::at_most(bulletin.expires - now);
                bulletin.received.iter().map(move |(part, message)| Stamped {
                    stamp: Some(Stamp {
                        version: bulletin.version,
                        part: *part,
                        parts: bulletin.parts,
                        handed_over: true,
                    }),
                    message: Message {
                        validity,
                        ttl: message.ttl.saturating_sub(1).max(1),
                        ..message.one_hop_further()
                    },
                })
            })
    }

    pub fn lacks_any_of(&self, summary: &Summary) -> bool {
        let holds = |&(topic, version): &(Topic, u64)| {
            self.bulletins
                .get(&topic)
                .is_some_and(|held| held.version > version || (held.version == version && held.listed))
        };
        !summary.entries().iter().all(holds)
    }

    pub fn listing(&self) -> Vec<(Topic, u64)> {
        self.bulletins
            .iter()
            .filter(|(_, bulletin)| bulletin.listed)
            .map(|(&topic, bulletin)| (topic, bulletin.version))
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

    pub fn refused(&self) -> u64 {
        self.refused
    }
}

fn relist(now: Time, topic: Topic, bulletin: &mut Bulletin, digest: &mut Digest) {
    let listed = bulletin.is_whole() && bulletin.expires - now > RENEWAL_MARGIN;
    if std::mem::replace(&mut bulletin.listed, listed) != listed {
        digest.toggle(topic, bulletin.version);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::olsr::wire::Kind;
    use crate::testing::{host, message, seconds};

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
        assert_eq!(archive.listing(), [((host(1), Kind::HNA), 6)]);
    }

    #[test]
    fn a_bulletin_leaves_the_digest_before_it_expires() {
        let mut archive = Archive::new();
        file(&mut archive, 1, 0, 1);
        assert_eq!(archive.deadline(), seconds(20));
        assert_eq!((archive.expire(seconds(20)), archive.digest()), (vec![], Digest::default()));
        assert_eq!((archive.expire(seconds(30)), archive.bytes), (vec![(host(1), Kind::HNA)], 0));
    }
}
