//! Bulletins make flooding reliable. They are not in the RFC, which repairs loss by repetition.
//!
//! A bulletin is all that one node says in one message type, under a version, much like an LSA in OSPF. Its
//! messages are the RFC's and are flooded by MPRs as usual, each behind a stamp.
//!
//! 1. Every node keeps the newest `edition` of each bulletin in its `archive`.
//! 2. What it is to flood goes into its `feed`. The `courier` takes that to each neighbour's `lane`, as fast
//!    as the link's `window` allows.
//! 3. Neighbours compare archives (`sync`), as the `digest_timer` prompts them. One that lacks something has
//!    it handed over, in its turn to `catch_up`. That one mechanism brings a new neighbour up to date, joins
//!    partitions, repairs a lost flood, and tells a restarted node which versions it must outbid.
//! 4. A node that keeps needing repairs is under `strain`, and slows down.

mod archive;
mod catch_up;
mod courier;
mod digest_timer;
mod edition;
mod feed;
mod lane;
mod strain;
mod sync;
mod window;

use std::net::IpAddr;
use std::time::Duration;

use self::archive::SignatureListing;
pub use self::archive::{Archive, Freshness};
use self::catch_up::Stage;
use self::courier::Courier;
use self::edition::Filed;
use self::feed::Posting;
use self::sync::{Parts, Synchronizer};
use super::advertiser::Advertiser;
use super::bases::{Duty, LinkId, RemoteBases};
use super::few::Few;
use super::flooding::{Flooder, Sender, Urgency};
use super::neighborhood::Neighborhood;
use super::outbox::Outbox;
use super::wire::{Bytes, Framing, Kind, Message, Stamp, Stamped, Topic};
use crate::cursor::Malformed;
use crate::time::Time;

/// The part of a router that keeps bulletins, floods them, and keeps them equal to its neighbours'.
pub struct Bulletins {
    archive: Archive,
    courier: Courier,
    synchronizer: Synchronizer,
    /// How many new parts have been filed since the last `take_news_count`.
    news_count: u32,
    /// The last node info that came in our name, until it is polled.
    own_node_info: Option<Bytes>,
}

/// What neighbours send.
impl Bulletins {
    pub fn new(now: Time, framing: Framing, has_link_layer: bool) -> Self {
        Self {
            archive: Archive::new(),
            courier: Courier::new(now, has_link_layer),
            synchronizer: Synchronizer::new(framing, has_link_layer),
            news_count: 0,
            own_node_info: None,
        }
    }

    /// Files a part of another node's bulletin, and floods it onward if that is ours to do.
    /// Once the bulletin is whole, it replaces the last in `remote`. One that cannot be read is
    /// an error, and is flooded all the same.
    pub fn handle_part(
        &mut self,
        now: Time,
        sender: Sender,
        item: Stamped,
        remote: &mut RemoteBases,
        flooder: &Flooder,
        outbox: &mut Outbox,
    ) -> Result<(), Malformed> {
        let Some(stamp) = item.stamp else { return Ok(()) };
        let topic = Topic::of(&item.message);
        let weight_before = self.archive.weight();
        let filed = self.archive.file(now, stamp, &item);
        let urgency = match filed {
            Filed::Refused => return Ok(()),
            Filed::Known if stamp.handed_over => return Ok(()),
            Filed::Known => Urgency::Routine,
            // The nodes behind us have missed that refresh too, and have only seconds left.
            Filed::Renewed | Filed::Part | Filed::Whole => Urgency::News,
        };
        if urgency == Urgency::News {
            self.news_count += 1;
            self.synchronizer.catch_up.handle_progress(now, sender.link, Stage::Handover);
        }
        if self.claim_relay(now, sender, stamp, &item.message, flooder) {
            let deadline = flooder.draw_deadline(now, topic.kind, urgency, outbox);
            let message = item.message.one_hop_further();
            let posting = Posting {
                item: Stamped { stamp: Some(Stamp { handed_over: false, ..stamp }), message, ..item },
                senders: Few::One(sender.link.remote),
                repaired_at_weight: (stamp.handed_over && filed != Filed::Renewed).then_some(weight_before),
            };
            self.courier.post(deadline, posting);
        } else {
            self.courier.feed.handle_copy(&item, sender.link.remote);
        }
        if filed != Filed::Whole {
            return Ok(());
        }
        remote.forget(topic);
        // The tuples last for as long as the archive keeps their bulletin.
        let mut bodies = self.archive.get(topic).into_iter().flat_map(|edition| edition.bodies());
        bodies.try_for_each(|body| remote.learn(topic, body, Time::NEVER))
    }

    /// Returns whether this copy of a part that is held has us relay it. No other copy of its
    /// flood then does.
    fn claim_relay(
        &mut self,
        now: Time,
        sender: Sender,
        stamp: Stamp,
        message: &Message,
        flooder: &Flooder,
    ) -> bool {
        let part = self.archive.get_mut(Topic::of(message)).and_then(|edition| edition.part_mut(stamp));
        let Some(part) = part.filter(|part| !part.is_flood_over && part.sequence == message.sequence) else {
            return false;
        };
        // No flood is under way for what was handed over, so we start one.
        let is_relied_on =
            sender.duty == Duty::Relay || stamp.handed_over || self.courier.is_new_link(now, sender.link);
        part.is_flood_over = is_relied_on || flooder.goes_by_first_copy();
        is_relied_on && message.ttl > 1
    }

    /// Takes a part of a bulletin in our own name. We outbid it if we did not send it in this run, or no
    /// longer stand by it.
    pub fn handle_own(&mut self, now: Time, stamp: Stamp, message: &Message, advertiser: &mut Advertiser) {
        let is_from_another_run = stamp.version > advertiser.version(message.kind);
        let is_abandoned = !stamp.is_withdrawal() && self.archive.get(Topic::of(message)).is_none();
        if is_from_another_run || is_abandoned {
            advertiser.outbid(now, message.kind, stamp.version, now + message.validity.duration());
        }
    }

    /// Keeps a message in our own name for [`Self::poll_own_node_info`], if it is a node info. It need not be
    /// verified, because the address claim in it has a signature of its own.
    pub fn keep_if_node_info(&mut self, message: &Message) {
        if message.kind == Kind::NODE_INFO {
            self.own_node_info = Some(message.body.clone());
        }
    }

    /// Processes a Digest, an Outline, a Summary or a Receipt.
    pub fn handle_sync(
        &mut self,
        now: Time,
        link: LinkId,
        message: &Message,
        remote: &RemoteBases,
        outbox: &mut Outbox,
    ) -> Result<(), Malformed> {
        let signatures_on = &|link| signature_listing(link, remote);
        let parts = Parts { archive: &self.archive, courier: &mut self.courier, outbox, signatures_on };
        self.synchronizer.handle_message(now, link, message, parts)
    }
}

/// What the router asks for.
impl Bulletins {
    /// Files and floods a part of a bulletin of our own.
    pub fn publish(&mut self, now: Time, stamp: Stamp, item: Stamped) {
        self.archive.file(now, stamp, &item);
        self.courier.post(now, Posting { item, senders: Few::default(), repaired_at_weight: None });
    }

    /// Drops the bulletins of `originator` whose types are chosen. If it is the neighbour on `link`, it is
    /// shown them, so that it withdraws them from the nodes of tunhop 0.1, which keep them.
    pub fn purge(
        &mut self,
        now: Time,
        originator: IpAddr,
        is_chosen: impl Fn(Kind) -> bool,
        link: Option<LinkId>,
    ) {
        let purged = self.archive.purge(now, originator, &is_chosen);
        if purged.is_empty() {
            return;
        }
        self.courier.feed.withdraw(|topic| topic.originator == originator && is_chosen(topic.kind));
        if let Some(link) = link {
            self.courier.lane(now, link).enqueue(purged);
        }
    }

    /// Hands our bulletin on `topic` to the neighbour on `link`, which would not ask for it.
    pub fn hand_over(&mut self, now: Time, link: LinkId, topic: Topic) {
        self.courier.lane(now, link).request([topic]);
    }

    /// Has the neighbour on `link` hand over every bulletin.
    pub fn request_all(&self, link: LinkId, outbox: &mut Outbox) {
        self.synchronizer.request_all(link, outbox);
    }

    /// Follows the symmetric links.
    pub fn handle_links_changed(&mut self, now: Time, neighborhood: &Neighborhood) {
        let of_neighbors = neighborhood.symmetric().flat_map(|(_, neighbor)| &neighbor.symmetric_links);
        let mut links = Vec::from_iter(of_neighbors.copied());
        links.sort_unstable();
        self.courier.set_links(now, &links);
        self.synchronizer.retain(now, &links);
    }

    /// Plans a digest if the archive has changed since the last call.
    pub fn watch(&mut self, now: Time, is_busy: bool) {
        self.synchronizer.watch(now, &self.archive, is_busy);
    }

    pub fn is_broadcast_due(&self, now: Time) -> bool {
        self.courier.broadcast_due().min(self.synchronizer.digest_due()) <= now
    }

    /// Queues what goes out with the broadcast that is about to be flushed. Our digest rides
    /// with every HELLO.
    pub fn prepare_broadcast(&mut self, now: Time, has_hellos: bool, outbox: &mut Outbox) {
        let with_digest = has_hellos || self.synchronizer.digest_due() <= now;
        if with_digest {
            self.synchronizer.digest_timer.handle_sent(now, self.archive.digest());
        }
        self.courier.prepare_broadcast(now, with_digest, &self.archive, outbox);
    }

    /// Sends what is due for single neighbours.
    pub fn send_to_neighbors(
        &mut self,
        now: Time,
        neighborhood: &Neighborhood,
        remote: &RemoteBases,
        outbox: &mut Outbox,
    ) {
        let signatures_on = &|link| signature_listing(link, remote);
        self.synchronizer
            .poll(now, Parts { archive: &self.archive, courier: &mut self.courier, outbox, signatures_on });
        self.courier.send_to_neighbors(now, &self.archive, neighborhood.two_hop(), outbox);
    }

    /// Drops the bulletins that have expired, and what `remote` learnt from them.
    pub fn expire(&mut self, now: Time, remote: &mut RemoteBases) {
        for topic in self.archive.expire(now) {
            remote.forget(topic);
        }
    }

    pub fn deadline(&self) -> Time {
        self.archive.deadline().min(self.synchronizer.deadline()).min(self.courier.deadline())
    }

    pub fn archive(&self) -> &Archive {
        &self.archive
    }

    /// Returns the gap that this node should keep between its changes, because floods keep
    /// being lost or late.
    pub fn strain(&self, now: Time) -> Duration {
        self.synchronizer.catch_up.strain(now)
    }

    /// Whether repairs on a shared medium keep going unanswered.
    pub fn is_congested(&self) -> bool {
        self.synchronizer.catch_up.is_congested()
    }

    /// Returns how many new parts have come since the last call.
    pub fn take_news_count(&mut self) -> u32 {
        std::mem::take(&mut self.news_count)
    }

    pub fn poll_own_node_info(&mut self) -> Option<Bytes> {
        self.own_node_info.take()
    }
}

fn signature_listing(link: LinkId, remote: &RemoteBases) -> SignatureListing {
    if remote.confirmations.is_exempt(link.remote) {
        SignatureListing::Separate
    } else {
        SignatureListing::Implied
    }
}
