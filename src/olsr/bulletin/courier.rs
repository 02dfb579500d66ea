//! Sends bulletins to the neighbours that need them, within a budget for each link and one for the node.
//!
//! Where a link layer joins neighbours one by one, a broadcast is a datagram to each of them. So there each
//! has a lane of its own, and is sent only what it is not known to have. On a shared medium, floods take one
//! lane to all.

use std::collections::BTreeMap;
use std::time::Duration;

use super::archive::Archive;
use super::feed::{Feed, Posting};
use super::lane::Lane;
use crate::olsr::bases::{LinkId, TwoHopSet};
use crate::olsr::outbox::Outbox;
use crate::olsr::wire::{Digest, Holdings, Kind, Receipt, Stamped, Topic};
use crate::time::{Time, TokenBucket};

/// The node's budget is 4 MB a second over all its links, after a burst of 256 kB. A lane that has any budget
/// sends its whole window, and the excess is forgiven. Holding a hub to the exact rate makes a
/// simulated star of 200 send 40% more traffic.
const TIME_PER_BYTE: Duration = Duration::from_nanos(250);
const BUDGET_TOKEN: Duration = Duration::from_millis(1);
const BUDGET_BURST: u32 = 64;
/// A node that has spent its budget waits this long for more, so that its packets are full.
const BUDGET_PAUSE: Duration = Duration::from_millis(20);
/// A neighbour's link counts as new for this long.
const NEW_LINK_PERIOD: Duration = Duration::from_secs(1);

/// A symmetric neighbour.
struct Recipient {
    lane: Lane,
    symmetric_since: Time,
    /// Whether we had no other neighbour then.
    is_first: bool,
    /// What its last Digest said.
    holdings: Option<Holdings>,
    /// The receipt that it has asked for.
    receipt_owed: Option<u16>,
}

/// Whether a neighbour with these holdings may lack a part that we had to be handed. One that has told none
/// is about to compare its archive with ours anyway.
fn may_lack(holdings: Option<Holdings>, posting: &Posting) -> bool {
    let Some(our_weight) = posting.repaired_at_weight else { return true };
    holdings.is_some_and(|holdings| holdings.weight.is_none_or(|theirs| theirs <= our_weight))
}

pub struct Courier {
    pub feed: Feed,
    /// The time at which the jitter of the feed's postings ends.
    release_due: Time,
    /// The lane of broadcasts, on a shared medium.
    shared_lane: Option<Lane>,
    recipients: BTreeMap<LinkId, Box<Recipient>>,
    budget: TokenBucket,
    /// The link at which the node's budget ran out, which is served first next time.
    next_link: Option<LinkId>,
    /// The time at which some neighbour's lane can go on.
    lanes_due: Time,
}

/// What is to be sent.
impl Courier {
    pub fn new(now: Time, has_link_layer: bool) -> Self {
        Self {
            feed: Feed::default(),
            release_due: Time::NEVER,
            shared_lane: (!has_link_layer).then(|| Lane::new(now, Some(0))),
            recipients: BTreeMap::new(),
            budget: TokenBucket::new(BUDGET_TOKEN, BUDGET_BURST),
            next_link: None,
            lanes_due: Time::NEVER,
        }
    }

    /// Sets the links that are symmetric, which must be sorted.
    pub fn set_links(&mut self, now: Time, links: &[LinkId]) {
        self.recipients.retain(|link, _| links.binary_search(link).is_ok());
        for &link in links {
            self.admit(now, link);
        }
    }

    /// Floods a part by `deadline`.
    pub fn post(&mut self, deadline: Time, posting: Posting) {
        self.feed.post(posting);
        self.release_due = self.release_due.min(deadline);
    }

    /// Returns the lane of a symmetric neighbour, which will be looked at again at once.
    pub fn lane(&mut self, now: Time, link: LinkId) -> &mut Lane {
        self.lanes_due = Time::ZERO;
        &mut self.admit(now, link).lane
    }

    /// Whether the neighbour on `link` is too new to have chosen its MPRs, and costs nothing to relay for.
    pub fn is_new_link(&self, now: Time, link: LinkId) -> bool {
        let is_new = |recipient: &Recipient| now < recipient.symmetric_since + NEW_LINK_PERIOD;
        self.shared_lane.is_none() && self.recipients.get(&link).map(Box::as_ref).is_none_or(is_new)
    }

    /// Whether `link` has ended a time without neighbours, in which our own bulletins reached nobody.
    pub fn is_first_link(&self, link: LinkId) -> bool {
        self.recipients.get(&link).is_some_and(|recipient| recipient.is_first)
    }

    /// Takes what a neighbour's Digest says. Returns whether that is the first that it has sent.
    pub fn handle_holdings(&mut self, now: Time, link: LinkId, holdings: Holdings) -> bool {
        let recipient = self.admit(now, link);
        if holdings.weight.is_some() {
            recipient.lane.window.expect_receipts();
        }
        recipient.holdings.replace(holdings).is_none()
    }

    pub fn handle_receipt(&mut self, now: Time, link: LinkId, receipt: Receipt) {
        self.lanes_due = Time::ZERO;
        let recipient = self.admit(now, link);
        match receipt {
            Receipt::Request(number) => recipient.receipt_owed = Some(number),
            Receipt::Answer(number) => recipient.lane.window.handle_receipt(now, number),
        }
    }

    /// A HELLO can make a link symmetric for the messages behind it, before `set_links` is told.
    fn admit(&mut self, now: Time, link: LinkId) -> &mut Recipient {
        let position = self.shared_lane.is_none().then_some(self.feed.released());
        let is_first = self.recipients.is_empty();
        self.recipients.entry(link).or_insert_with(|| {
            Box::new(Recipient {
                lane: Lane::new(now, position),
                symmetric_since: now,
                is_first,
                holdings: None,
                receipt_owed: None,
            })
        })
    }
}

/// Sending.
impl Courier {
    pub fn deadline(&self) -> Time {
        self.broadcast_due().min(self.lanes_due)
    }

    /// Returns when [`Self::prepare_broadcast`] is due.
    pub fn broadcast_due(&self) -> Time {
        let waiting = self.shared_lane.as_ref().filter(|lane| lane.has_backlog(&self.feed));
        self.release_due
            .min(waiting.map_or(Time::NEVER, |lane| lane.window.opens_at().max(self.budget.next_allowed())))
    }

    /// Ends the jitter of all postings, and queues what goes to all neighbours at once. If `with_digest` is
    /// set, our digest follows the postings on each link.
    pub fn prepare_broadcast(
        &mut self,
        now: Time,
        with_digest: bool,
        archive: &Archive,
        outbox: &mut Outbox,
    ) {
        self.release_due = Time::NEVER;
        self.feed.release();
        if let Some(lane) = &mut self.shared_lane {
            let is_needed = |posting: &Posting| {
                let mut others =
                    self.recipients.iter().filter(|(link, _)| !posting.senders.contains(&link.remote));
                posting.repaired_at_weight.is_none()
                    || others.any(|(_, other)| may_lack(other.holdings, posting))
            };
            lane.owes_digest |= with_digest;
            for item in drain(now, lane, &self.feed, archive, is_needed, &mut self.budget, outbox) {
                outbox.broadcast_by(now, item);
            }
            self.feed.trim(lane.position().expect("the shared lane follows the feed"));
        } else if self.recipients.values().any(|recipient| recipient.lane.has_backlog(&self.feed)) {
            self.lanes_due = Time::ZERO;
            self.recipients.values_mut().for_each(|recipient| recipient.lane.owes_digest |= with_digest);
        } else {
            self.feed.trim(self.feed.released());
            if with_digest && let Some(item) = digest_message(archive, outbox) {
                outbox.broadcast_by(now, item);
            }
        }
    }

    /// Sends each neighbour what the budgets allow.
    pub fn send_to_neighbors(
        &mut self,
        now: Time,
        archive: &Archive,
        two_hop: &TwoHopSet,
        outbox: &mut Outbox,
    ) {
        if now < self.lanes_due {
            return;
        }
        self.lanes_due = Time::NEVER;
        let mut links = Vec::from_iter(self.recipients.keys().copied());
        let first = self.next_link.take().map_or(0, |next| links.partition_point(|&link| link < next));
        links.rotate_left(first);
        for link in links {
            self.send_on_link(now, link, archive, two_hop, outbox);
        }
        if self.shared_lane.is_none() {
            let slowest = self.recipients.values().filter_map(|recipient| recipient.lane.position()).min();
            self.feed.trim(slowest.unwrap_or(self.feed.released()));
        }
    }

    fn send_on_link(
        &mut self,
        now: Time,
        link: LinkId,
        archive: &Archive,
        two_hop: &TwoHopSet,
        outbox: &mut Outbox,
    ) {
        let Some(Recipient { lane, holdings, receipt_owed, .. }) =
            self.recipients.get_mut(&link).map(Box::as_mut)
        else {
            return;
        };
        let answer = receipt_owed.take().map(Receipt::Answer);
        let mut items =
            Vec::from_iter(answer.map(|answer| outbox.for_neighbors(Kind::RECEIPT, answer.emit())));

        // Whoever has sent a part has seen to all its own neighbours. Only this neighbour's word on its links
        // is taken, so a lie can starve none but the liar.
        let is_served_by =
            |&sender: &_| sender == link.remote || two_hop.tuples.contains(link.remote, sender);
        let is_needed =
            |posting: &Posting| !posting.senders.iter().any(is_served_by) && may_lack(*holdings, posting);
        items.extend(drain(now, lane, &self.feed, archive, is_needed, &mut self.budget, outbox));
        outbox.unicast(link, items);

        if lane.has_backlog(&self.feed) {
            let is_window_open = lane.window.opens_at() <= now;
            let resumes_at = if is_window_open { now + BUDGET_PAUSE } else { lane.window.opens_at() };
            self.lanes_due = self.lanes_due.min(resumes_at);
            self.next_link = self.next_link.or(is_window_open.then_some(link));
        }
    }
}

/// Returns what a lane's window and the node's `budget` allow to be sent now.
fn drain(
    now: Time,
    lane: &mut Lane,
    feed: &Feed,
    archive: &Archive,
    is_needed: impl Fn(&Posting) -> bool,
    budget: &mut TokenBucket,
    outbox: &mut Outbox,
) -> Vec<Stamped> {
    let mut items = Vec::new();
    let mut bytes = 0;
    let has_budget = now >= budget.next_allowed();
    // A newer version may have come that is not ours to relay.
    let is_outdated =
        |item: &Stamped| item.stamp.is_some_and(|stamp| archive.rules_out(Topic::of(&item.message), stamp));
    let is_needed = |posting: &Posting| is_needed(posting) && !is_outdated(&posting.item);
    lane.skip_needless(feed, is_needed);
    while has_budget
        && now >= lane.window.opens_at()
        && let Some(item) = lane.pop(now, feed, archive)
    {
        let size = item.size();
        bytes += size;
        items.push(item);
        if let Some(number) = lane.window.spend(now, size) {
            items.push(outbox.for_neighbors(Kind::RECEIPT, Receipt::Request(number).emit()));
        }
        lane.skip_needless(feed, is_needed);
    }
    budget.record(now, TIME_PER_BYTE * bytes as u32);
    if !lane.has_backlog(feed) && std::mem::take(&mut lane.owes_digest) {
        items.extend(digest_message(archive, outbox));
    }
    items
}

/// Returns our Digest. A network without bulletins sends none.
fn digest_message(archive: &Archive, outbox: &mut Outbox) -> Option<Stamped> {
    let has_bulletins = archive.digest() != Digest::default();
    has_bulletins.then(|| outbox.for_neighbors(Kind::DIGEST, archive.holdings().emit()))
}
