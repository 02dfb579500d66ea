//! Keeps neighbours' archives equal: a digest shows that they differ, and a summary shows where.

use std::collections::BTreeMap;
use std::time::Duration;

use super::archive::{Archive, SignatureListing};
use crate::olsr::bases::LinkId;
use crate::olsr::outbox::Outbox;
use crate::olsr::wire::{Digest, Framing, Kind, Message, Stamped, Summary, SummaryEntry};
use crate::time::{Time, TokenBucket};

/// A changed digest is announced once it has been stable for this long. During a flood every digest differs.
const DIGEST_DELAY: Duration = Duration::from_millis(200);
/// A digest that keeps changing is announced after this long at the latest.
const DIGEST_DELAY_MAX: Duration = Duration::from_secs(2);
/// A changed digest is announced once more after this, in case it was lost along with the flood.
const DIGEST_REPEAT: Duration = Duration::from_millis(800);
/// A neighbour's differing digest is acted on if it still differs after this.
const SUMMARY_DELAY: Duration = Duration::from_millis(20);
/// Summaries to one neighbour are at least this far apart.
const SUMMARY_GAP: Duration = Duration::from_millis(100);
/// The gap between summaries grows by this for each bulletin that they list.
const SUMMARY_GAP_PER_BULLETIN: Duration = Duration::from_millis(2);
/// This many summaries may change nothing at either end before the gap starts to double. Loss no longer
/// explains the difference then: one end refuses what the other holds.
const EAGER_SUMMARIES: u32 = 8;
const SUMMARY_GAP_MAX: Duration = Duration::from_secs(60);
/// In a busy mesh, digests and summaries wait this many times as long for a lull. Most of what a summary would
/// fetch is on its way.
const BUSY_SLOWDOWN: u32 = 4;
/// How many messages may be handed to one neighbour at once.
const HANDOVER_BURST: u32 = 4096;
/// The time between messages that are handed over, once the burst is spent.
const HANDOVER_SPACING: Duration = Duration::from_micros(500);

/// A neighbour that we compare archives with.
struct Partner {
    /// Its last digest.
    digest: Digest,
    /// Whether it has listed something that we lack since then.
    has_more: bool,
    summary_due: Time,
    /// No summary goes to it before this.
    summary_allowed: Time,
    /// A busy mesh puts no summary off beyond this. The first is never put off.
    summary_overdue: Time,
    /// Its digest and ours at the last summary.
    last_digests: [Digest; 2],
    /// How many summaries have gone to it since either digest changed.
    fruitless_summaries: u32,
    /// No summary goes to it before this, unless either digest changes.
    paused_until: Time,
    handovers: TokenBucket,
}

impl Partner {
    fn new() -> Self {
        Self {
            digest: Digest::default(),
            has_more: false,
            summary_due: Time::NEVER,
            summary_allowed: Time::ZERO,
            summary_overdue: Time::ZERO,
            last_digests: Default::default(),
            fruitless_summaries: 0,
            paused_until: Time::ZERO,
            handovers: TokenBucket::new(HANDOVER_SPACING, HANDOVER_BURST),
        }
    }

    fn plan_summary(&mut self, now: Time) {
        let earliest = self.summary_allowed.max(now + SUMMARY_DELAY);
        self.summary_due = self.summary_due.min(earliest);
    }

    /// Whether a summary is worth sending now, given that `ours` is our digest.
    fn needs_summary(&mut self, now: Time, ours: Digest) -> bool {
        let digests = [self.digest, ours];
        if std::mem::replace(&mut self.last_digests, digests) != digests {
            self.fruitless_summaries = 0;
            self.paused_until = Time::ZERO;
        }
        (self.has_more || self.digest != ours) && now >= self.paused_until
    }

    /// Records a summary of this many bulletins, by a node that has this many partners.
    fn record_summary(&mut self, now: Time, bulletins: usize, partners: usize) {
        let gap = SUMMARY_GAP + SUMMARY_GAP_PER_BULLETIN * bulletins as u32;
        self.summary_allowed = now + gap;
        self.summary_overdue = now + gap * BUSY_SLOWDOWN * partners as u32;
        self.fruitless_summaries = self.fruitless_summaries.saturating_add(1);
        if let Some(late) = self.fruitless_summaries.checked_sub(EAGER_SUMMARIES) {
            self.paused_until = now + gap.saturating_mul(2u32.saturating_pow(late)).min(SUMMARY_GAP_MAX);
        }
    }
}

/// The timers of digests and summaries.
pub struct Synchronizer {
    framing: Framing,
    partners: BTreeMap<LinkId, Partner>,
    /// The digest that the neighbours last heard.
    announced: Digest,
    /// The digest at the last `watch`.
    watched: Digest,
    /// The time of the last change of the digest.
    last_change: Time,
    /// Whether so much is being flooded that digests differ for that reason alone.
    is_busy: bool,
    digest_due: Time,
    /// The time beyond which further changes do not put the digest off.
    digest_overdue: Time,
}

impl Synchronizer {
    pub fn new(framing: Framing) -> Self {
        Self {
            framing,
            partners: BTreeMap::new(),
            announced: Digest::default(),
            watched: Digest::default(),
            last_change: Time::ZERO,
            is_busy: false,
            digest_due: Time::NEVER,
            digest_overdue: Time::NEVER,
        }
    }

    /// Forgets the partners whose links are no longer symmetric.
    pub fn retain(&mut self, is_symmetric: impl Fn(LinkId) -> bool) {
        self.partners.retain(|&link, _| is_symmetric(link));
    }

    /// Plans a summary for a neighbour whose digest differs from ours.
    pub fn handle_digest(&mut self, now: Time, link: LinkId, digest: Digest, archive: &Archive) {
        let partner = self.partners.entry(link).or_insert_with(Partner::new);
        partner.digest = digest;
        partner.has_more = false;
        if digest != archive.digest() {
            partner.plan_summary(now);
        }
    }

    /// Hands over what a neighbour's summary lacks, and plans a summary of ours if it lists anything that we
    /// lack.
    pub fn handle_summary(
        &mut self,
        now: Time,
        link: LinkId,
        summary: &Summary,
        signatures: SignatureListing,
        archive: &Archive,
        outbox: &mut Outbox,
    ) {
        self.hand_over(now, link, archive.missing_from(now, summary, signatures), outbox);
        if archive.lacks_any_of(summary) {
            let partner = self.partners.entry(link).or_insert_with(Partner::new);
            partner.has_more = true;
            partner.plan_summary(now);
        }
    }

    /// Sends a neighbour as many of `items` as its rate allows.
    pub fn hand_over(
        &mut self,
        now: Time,
        link: LinkId,
        items: impl IntoIterator<Item = Stamped>,
        outbox: &mut Outbox,
    ) {
        let partner = self.partners.entry(link).or_insert_with(Partner::new);
        outbox.unicast(link, items.into_iter().take_while(|_| partner.handovers.allow(now)).collect());
    }

    /// Plans to announce the archive's digest if it has changed since the last call.
    pub fn watch(&mut self, now: Time, archive: &Archive, is_busy: bool) {
        // A relay can shorten a bulletin's validity, and keep the mesh busy until it has run out.
        let is_renewal_due = is_busy && archive.is_renewal_due(now);
        self.is_busy = is_busy && !is_renewal_due;
        let digest = archive.digest();
        if digest != self.watched {
            if is_renewal_due {
                self.partners.values_mut().for_each(|partner| partner.plan_summary(now));
            }
            self.watched = digest;
            self.last_change = now;
            let slowdown = if self.is_busy { BUSY_SLOWDOWN } else { 1 };
            self.digest_overdue = self.digest_overdue.min(now + DIGEST_DELAY_MAX * slowdown);
            self.digest_due = self.digest_overdue.min(now + DIGEST_DELAY * slowdown);
        }
    }

    pub fn is_digest_due(&self, now: Time) -> bool {
        self.digest_due <= now
    }

    /// Queues `digest` for every neighbour. A network without bulletins sends none.
    pub fn send_digest(&mut self, now: Time, digest: Digest, outbox: &mut Outbox) {
        self.digest_due = if digest == self.announced { Time::NEVER } else { now + DIGEST_REPEAT };
        self.digest_overdue = Time::NEVER;
        self.announced = digest;
        if digest != Digest::default() {
            let message =
                outbox.originate(Kind::DIGEST, Message::NEIGHBOR_TTL, Duration::ZERO, digest.emit());
            outbox.broadcast_by(now, message.into());
        }
    }

    /// Sends the summaries that are due, to the neighbours whose digests still differ.
    pub fn send_summaries(
        &mut self,
        now: Time,
        archive: &Archive,
        signatures_on: impl Fn(LinkId) -> SignatureListing,
        outbox: &mut Outbox,
    ) {
        let partners = self.partners.len();
        for (&link, partner) in self.partners.iter_mut().filter(|(_, partner)| partner.summary_due <= now) {
            let lull = self.last_change + DIGEST_DELAY * BUSY_SLOWDOWN;
            let postponed = lull.min(partner.summary_overdue);
            if self.is_busy && now < postponed {
                partner.summary_due = postponed;
                continue;
            }
            partner.summary_due = Time::NEVER;
            if !partner.needs_summary(now, archive.digest()) {
                continue;
            }
            let listing = archive.listing(signatures_on(link));
            partner.record_summary(now, listing.len(), partners);
            send_summary(link, &listing, self.framing, outbox);
        }
    }

    pub fn deadline(&self) -> Time {
        self.partners.values().map(|partner| partner.summary_due).fold(self.digest_due, Time::min)
    }
}

/// Tells the neighbour on `link` that we hold exactly the bulletins of `listing`.
pub fn send_summary(link: LinkId, listing: &[SummaryEntry], framing: Framing, outbox: &mut Outbox) {
    let bodies = Summary::emit(listing, framing.family, framing.room);
    let originate =
        |body| outbox.originate(Kind::SUMMARY, Message::NEIGHBOR_TTL, Duration::ZERO, body).into();
    let messages = bodies.into_iter().map(originate).collect();
    outbox.unicast(link, messages);
}
