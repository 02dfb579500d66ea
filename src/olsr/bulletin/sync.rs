//! Keeps neighbours' archives equal. A digest shows that they differ, an outline roughly where, and a summary
//! in which bulletins.

use std::collections::BTreeMap;
use std::time::Duration;

use super::archive::{Archive, SignatureListing};
use super::catch_up::{CatchUp, Lull, Stage};
use super::courier::Courier;
use super::digest_timer::DigestTimer;
use crate::cursor::Malformed;
use crate::olsr::bases::LinkId;
use crate::olsr::outbox::Outbox;
use crate::olsr::wire::{Framing, Holdings, Kind, Message, Outline, Receipt, Span, Summary};
use crate::time::{Time, TokenBucket};

/// The whole summary of this many originators' bulletins is about as short as an outline and a part of it.
const FEW_ORIGINATORS: usize = 8;
/// Each summary and each request for an outline takes a pass over the archive. A neighbour may send this many
/// at once, which is more than the longest summary has, and then one in each `REQUEST_SPACING`.
const REQUEST_BURST: u32 = 2048;
const REQUEST_SPACING: Duration = Duration::from_millis(10);
/// An outline needs the archive sorted too, and counts for this many requests.
const OUTLINE_COST: u32 = 16;
/// A node with at least this much strain holds its digests back, as one in a busy mesh does.
const BUSY_STRAIN: Duration = Duration::from_millis(300);
/// In a busy mesh, a turn waits until the archive has been still for this long, up to a limit.
const BUSY_LULL: Duration = Duration::from_millis(200);
const LONGEST_BUSY_WAIT: Duration = Duration::from_secs(4);
/// On a shared medium it always does, since repairs take time from all neighbours' data. The
/// limit is TOP_HOLD_TIME.
const SHARED_LULL: Duration = Duration::from_millis(600);
const LONGEST_SHARED_WAIT: Duration = Duration::from_secs(15);

/// What comparing archives works with.
pub struct Parts<'a> {
    pub archive: &'a Archive,
    pub courier: &'a mut Courier,
    pub outbox: &'a mut Outbox,
    /// Tells how the neighbour on a link lists signatures.
    pub signatures_on: &'a dyn Fn(LinkId) -> SignatureListing,
}

pub struct Synchronizer {
    framing: Framing,
    has_link_layer: bool,
    pub digest_timer: DigestTimer,
    pub catch_up: CatchUp,
    /// Whether so much is being flooded that digests differ for that reason alone.
    is_busy: bool,
    request_rates: BTreeMap<LinkId, TokenBucket>,
}

impl Synchronizer {
    pub fn new(framing: Framing, has_link_layer: bool) -> Self {
        Self {
            framing,
            has_link_layer,
            digest_timer: DigestTimer::new(),
            catch_up: CatchUp::new(has_link_layer),
            is_busy: false,
            request_rates: BTreeMap::new(),
        }
    }

    /// Forgets the neighbours that are not on the sorted `links`.
    pub fn retain(&mut self, now: Time, links: &[LinkId]) {
        self.catch_up.retain(now, links);
        self.request_rates.retain(|_, rate| !rate.is_full(now));
    }

    /// Processes a Digest, an Outline, a Summary or a Receipt.
    pub fn handle_message(
        &mut self,
        now: Time,
        link: LinkId,
        message: &Message,
        parts: Parts,
    ) -> Result<(), Malformed> {
        let family = self.framing.family;
        let body = &message.body;
        match message.kind {
            Kind::DIGEST => self.handle_digest(now, link, Holdings::parse(body)?, parts),
            Kind::OUTLINE => self.handle_outline(now, link, &Outline::parse(family, body)?, parts),
            Kind::SUMMARY => self.handle_summary(now, link, &Summary::parse(family, body)?, parts),
            _ => parts.courier.handle_receipt(now, link, Receipt::parse(body)?),
        }
        Ok(())
    }

    /// Plans to announce the archive's digest if it has changed since the last call.
    pub fn watch(&mut self, now: Time, archive: &Archive, is_busy: bool) {
        // A relay can shorten a bulletin's validity, and keep the mesh busy until it has run out.
        let is_renewal_due = archive.is_renewal_due(now);
        self.is_busy = is_busy && !is_renewal_due;
        let is_slowed = self.is_busy || self.catch_up.strain(now) >= BUSY_STRAIN;
        if self.digest_timer.watch(now, archive.digest(), is_slowed) && is_renewal_due {
            self.catch_up.review_by(now);
        }
    }

    /// Begins to catch up from a neighbour, if that is due.
    pub fn poll(&mut self, now: Time, parts: Parts) {
        let lull = if parts.archive.is_renewal_due(now) { Lull::default() } else { self.lull() };
        let needs_outline = parts.archive.originator_count() > FEW_ORIGINATORS;
        match self.catch_up.poll(now, parts.archive.holdings(), lull, needs_outline) {
            Some((link, Stage::Outline)) => send_outline(link, &Outline::default(), parts.outbox),
            Some((link, Stage::Handover)) => self.send_summary(now, link, &[Span::ALL], parts),
            None => {}
        }
    }

    /// Has the neighbour on `link` hand over every bulletin, by claiming to hold none.
    pub fn request_all(&self, link: LinkId, outbox: &mut Outbox) {
        let bodies = Summary::emit(&[], &[Span::ALL], self.framing.family, self.framing.room);
        let items = bodies.into_iter().map(|body| outbox.for_neighbors(Kind::SUMMARY, body)).collect();
        outbox.unicast(link, items);
    }

    pub fn deadline(&self) -> Time {
        self.digest_due().min(self.catch_up.deadline())
    }

    /// Returns when our digest is to go out without a HELLO. A congested medium has no room for that.
    pub fn digest_due(&self) -> Time {
        if self.catch_up.is_congested() { Time::NEVER } else { self.digest_timer.deadline() }
    }

    fn lull(&self) -> Lull {
        let last_change = self.digest_timer.last_change();
        if !self.has_link_layer {
            Lull { begins: last_change + SHARED_LULL, longest_wait: LONGEST_SHARED_WAIT }
        } else if self.is_busy {
            Lull { begins: last_change + BUSY_LULL, longest_wait: LONGEST_BUSY_WAIT }
        } else {
            Lull::default()
        }
    }

    fn handle_digest(&mut self, now: Time, link: LinkId, holdings: Holdings, parts: Parts) {
        let ours = parts.archive.holdings();
        let is_first = parts.courier.handle_holdings(now, link, holdings);
        // A newcomer offers its own bulletins unasked. Its peer may have many others to see to,
        // one at a time.
        if is_first && parts.courier.is_first_link(link) && holdings.digest != ours.digest {
            parts.courier.lane(now, link).request(parts.archive.topics_of(parts.outbox.main_address()));
        }
        self.catch_up.handle_digest(now, link, holdings, ours);
    }

    fn handle_outline(&mut self, now: Time, link: LinkId, outline: &Outline, parts: Parts) {
        let listing = || parts.archive.listing(SignatureListing::Separate);
        if outline.is_request() {
            if self.admit_request(now, link, OUTLINE_COST) {
                send_outline(
                    link,
                    &Outline::of(&listing(), self.framing.family, self.framing.room),
                    parts.outbox,
                );
            }
        } else if self.catch_up.stage_with(link) == Some(Stage::Outline) {
            self.catch_up.handle_progress(now, link, Stage::Outline);
            match outline.differences(&listing()).as_slice() {
                // We have caught up meanwhile, or the neighbour has. Its digest will tell.
                [] => self.send_summary(now, link, &[Span::empty(self.framing.family)], parts),
                spans => self.send_summary(now, link, spans, parts),
            }
        }
    }

    /// Hands over what a neighbour's summary lacks, and takes note if it lists anything that we lack.
    fn handle_summary(&mut self, now: Time, link: LinkId, summary: &Summary, parts: Parts) {
        if !self.admit_request(now, link, 1) {
            return;
        }
        let lane = parts.courier.lane(now, link);
        lane.cancel_requests(summary.range());
        lane.request(parts.archive.missing_from(summary, (parts.signatures_on)(link)));
        lane.owes_digest |= summary.wants_digest;
        if parts.archive.lacks_any_of(summary) {
            self.catch_up.handle_offer(now, link);
        }
    }

    fn admit_request(&mut self, now: Time, link: LinkId, cost: u32) -> bool {
        let rate = self.request_rates.entry(link).or_insert(TokenBucket::new(REQUEST_SPACING, REQUEST_BURST));
        let is_admitted = now >= rate.next_allowed() + REQUEST_SPACING * (cost - 1);
        if is_admitted {
            rate.record(now, REQUEST_SPACING * cost);
        }
        is_admitted
    }

    /// Tells the neighbour on `link` exactly which bulletins we hold within `spans`.
    fn send_summary(&self, now: Time, link: LinkId, spans: &[Span], parts: Parts) {
        let listing = parts.archive.listing((parts.signatures_on)(link));
        let bodies = Summary::emit(&listing, spans, self.framing.family, self.framing.room);
        let items = bodies.into_iter().map(|body| parts.outbox.for_neighbors(Kind::SUMMARY, body)).collect();
        parts.courier.lane(now, link).replace_summary(items);
    }
}

fn send_outline(link: LinkId, outline: &Outline, outbox: &mut Outbox) {
    let item = outbox.for_neighbors(Kind::OUTLINE, outline.emit());
    outbox.unicast(link, vec![item]);
}
