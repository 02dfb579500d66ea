//! Keeps neighbours' archives equal: a digest shows a difference, a summary locates it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Archive;
use crate::olsr::bases::LinkId;
use crate::olsr::outbox::Outbox;
use crate::olsr::tuning::{
    DIGEST_DELAY, DIGEST_DELAY_MAX, DIGEST_REPEAT, HANDOVER_BURST, HANDOVER_SPACING, SUMMARY_DELAY,
    SUMMARY_GAP, SUMMARY_GAP_PER_BULLETIN,
};
use crate::olsr::wire::{Digest, Family, Kind, Message, Summary};
use crate::time::{Time, TokenBucket};

struct Partner {
    digest: Option<Digest>,
    summary_due: Time,
    summary_allowed: Time,
    handovers: TokenBucket,
}

impl Partner {
    fn plan_summary(&mut self, now: Time) {
        self.summary_due = self.summary_due.min(self.summary_allowed.max(now + SUMMARY_DELAY));
    }
}

pub struct Synchronizer {
    partners: BTreeMap<LinkId, Partner>,
    announced: Digest,
    watched: Digest,
    digest_due: Time,
    digest_overdue: Time,
}

impl Synchronizer {
    pub fn new() -> Self {
        Self {
            partners: BTreeMap::new(),
            announced: Digest::default(),
            watched: Digest::default(),
            digest_due: Time::NEVER,
            digest_overdue: Time::NEVER,
        }
    }

    fn partner(&mut self, link: LinkId) -> &mut Partner {
        self.partners.entry(link).or_insert_with(|| Partner {
            digest: None,
            summary_due: Time::NEVER,
            summary_allowed: Time::ZERO,
            handovers: TokenBucket::new(HANDOVER_SPACING, HANDOVER_BURST),
        })
    }

    pub fn retain(&mut self, is_symmetric: impl Fn(LinkId) -> bool) {
        self.partners.retain(|&link, _| is_symmetric(link));
    }

    pub fn handle_digest(&mut self, now: Time, link: LinkId, digest: Digest, archive: &Archive) {
        let partner = self.partner(link);
        partner.digest = Some(digest);
        if digest != archive.digest() {
            partner.plan_summary(now);
        }
    }

    pub fn handle_summary(
        &mut self,
        now: Time,
        link: LinkId,
        summary: &Summary,
        archive: &Archive,
        outbox: &mut Outbox,
    ) {
        let partner = self.partner(link);
        outbox.unicast(
            link,
            archive.missing_from(now, summary).take_while(|_| partner.handovers.allow(now)).collect(),
        );
        if archive.lacks_any_of(summary) {
            partner.digest = None;
            partner.plan_summary(now);
        }
    }

    /// Plans to tell the neighbours if the archive is no longer as they last heard.
    pub fn watch(&mut self, now: Time, archive: &Archive) {
        if std::mem::replace(&mut self.watched, archive.digest()) != self.watched {
            self.digest_overdue = self.digest_overdue.min(now + DIGEST_DELAY_MAX);
            self.digest_due = self.digest_overdue.min(now + DIGEST_DELAY);
        }
    }

    /// Our digest, if it is due or can ride with a HELLO. A network without bulletins sends none.
    pub fn poll_digest(
        &mut self,
        now: Time,
        with_hello: bool,
        archive: &Archive,
        outbox: &mut Outbox,
    ) -> Option<Message> {
        if now < self.digest_due && !with_hello {
            return None;
        }
        let is_news = std::mem::replace(&mut self.announced, archive.digest()) != self.announced;
        self.digest_overdue = Time::NEVER;
        self.digest_due = if is_news { now + DIGEST_REPEAT } else { Time::NEVER };
        (self.announced != Digest::default())
            .then(|| outbox.originate(Kind::DIGEST, 1, Duration::ZERO, self.announced.emit()))
    }

    pub fn send_summaries(&mut self, now: Time, archive: &Archive, room: usize, outbox: &mut Outbox) {
        for (&link, partner) in self.partners.iter_mut().filter(|(_, partner)| partner.summary_due <= now) {
            partner.summary_due = Time::NEVER;
            if partner.digest == Some(archive.digest()) {
                continue;
            }
            let listing = archive.listing();
            partner.summary_allowed = now + SUMMARY_GAP + SUMMARY_GAP_PER_BULLETIN * listing.len() as u32;
            let bodies = Summary::emit(&listing, Family::of(link.local), room).into_iter();
            let messages =
                bodies.map(|body| outbox.originate(Kind::SUMMARY, 1, Duration::ZERO, body).into()).collect();
            outbox.unicast(link, messages);
        }
    }

    pub fn deadline(&self) -> Time {
        self.partners.values().map(|partner| partner.summary_due).fold(self.digest_due, Time::min)
    }
}
