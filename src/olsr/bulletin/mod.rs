//! Bulletins make flooding reliable. They are not in the RFC, which repairs loss by repetition.
//!
//! A bulletin is all that one node says in one message type, under a version, much like an LSA in OSPF. Its
//! messages are the RFC's and are flooded by MPRs as usual, each behind a stamp. Every node keeps the newest
//! version of each in its `archive`. Neighbours compare archives and hand over what the other lacks (`sync`).
//! That one mechanism brings a new neighbour up to date, joins partitions, repairs a lost flood, and tells a
//! restarted node which versions it must outbid.

mod archive;
mod sync;

use std::net::IpAddr;

pub use self::archive::{Archive, Freshness};
use self::archive::{Filed, SignatureListing};
use self::sync::Synchronizer;
use super::advertiser::Advertiser;
use super::bases::{LinkId, RemoteBases};
use super::flooding::Urgency;
use super::outbox::Outbox;
use super::wire::{Bytes, Digest, Framing, Kind, Message, Stamp, Stamped, Summary, Topic};
use crate::cursor::Malformed;
use crate::time::Time;

/// A part of a bulletin that should be considered for forwarding.
pub struct Accepted {
    /// It is `News` if the archive did not have the part.
    pub urgency: Urgency,
    /// Whether the bulletin that the part completed could be read. The part is forwarded either way.
    pub outcome: Result<(), Malformed>,
}

/// The part of a router that keeps bulletins, and keeps them equal to its neighbours'.
pub struct Bulletins {
    framing: Framing,
    archive: Archive,
    synchronizer: Synchronizer,
    /// The last node info that came in our name, until it is polled.
    own_node_info: Option<Bytes>,
}

impl Bulletins {
    pub fn new(framing: Framing) -> Self {
        Self {
            framing,
            archive: Archive::new(),
            synchronizer: Synchronizer::new(framing),
            own_node_info: None,
        }
    }

    /// Files a part of another node's bulletin. Once the bulletin is whole, it replaces the last in `remote`.
    /// Returns `None` if the part must go no further.
    pub fn handle_part(
        &mut self,
        now: Time,
        stamp: Stamp,
        item: &Stamped,
        remote: &mut RemoteBases,
    ) -> Option<Accepted> {
        match self.archive.file(now, stamp, item) {
            Filed::Refused => None,
            Filed::Known if stamp.handed_over => None,
            Filed::Known => Some(Accepted { urgency: Urgency::Routine, outcome: Ok(()) }),
            Filed::Part => Some(Accepted { urgency: Urgency::News, outcome: Ok(()) }),
            Filed::Whole(parts) => {
                remote.forget(Topic::of(&item.message));
                // The tuples last for as long as the archive keeps their bulletin.
                let outcome = parts.iter().try_for_each(|part| remote.learn(part, Time::NEVER));
                Some(Accepted { urgency: Urgency::News, outcome })
            }
        }
    }

    /// Takes a part of a bulletin in our own name. We outbid it if we did not send it in this run, or no
    /// longer stand by it.
    pub fn handle_own(&mut self, now: Time, stamp: Stamp, message: &Message, advertiser: &mut Advertiser) {
        let is_from_another_run = stamp.version > advertiser.version(message.kind);
        let is_abandoned = !stamp.is_withdrawal() && !self.archive.contains(Topic::of(message));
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

    /// Drops the bulletins of `originator` whose types are chosen. If it is the neighbour on `link`, it is shown
    /// them, so that it withdraws them from the nodes of tunhop 0.1, which keep them.
    pub fn purge(
        &mut self,
        now: Time,
        originator: IpAddr,
        is_chosen: impl Fn(Kind) -> bool,
        link: Option<LinkId>,
        outbox: &mut Outbox,
    ) {
        let purged = self.archive.purge(now, originator, is_chosen);
        if let Some(link) = link {
            self.synchronizer.hand_over(now, link, purged, outbox);
        }
    }

    /// Hands our bulletin on `topic` to the neighbour on `link`, which would not ask for it.
    pub fn hand_over(&mut self, now: Time, link: LinkId, topic: Topic, outbox: &mut Outbox) {
        self.synchronizer.hand_over(now, link, self.archive.hand_over(now, topic), outbox);
    }

    pub fn archive(&self) -> &Archive {
        &self.archive
    }

    /// Files a message that we are about to send, if it is a part of a bulletin.
    pub fn file_own(&mut self, now: Time, item: &Stamped) {
        if let Some(stamp) = item.stamp {
            self.archive.file(now, stamp, item);
        }
    }

    pub fn handle_digest(&mut self, now: Time, link: LinkId, message: &Message) -> Result<(), Malformed> {
        self.synchronizer.handle_digest(now, link, Digest::parse(&message.body)?, &self.archive);
        Ok(())
    }

    pub fn handle_summary(
        &mut self,
        now: Time,
        link: LinkId,
        message: &Message,
        remote: &RemoteBases,
        outbox: &mut Outbox,
    ) -> Result<(), Malformed> {
        let summary = Summary::parse(self.framing.family, &message.body)?;
        self.synchronizer.handle_summary(
            now,
            link,
            &summary,
            signature_listing(link, remote),
            &self.archive,
            outbox,
        );
        Ok(())
    }

    /// Has the neighbour on `link` hand over every bulletin, by claiming to hold none.
    pub fn request_all(&self, link: LinkId, outbox: &mut Outbox) {
        sync::send_summary(link, &[], self.framing, outbox);
    }

    /// Stops synchronising over the links that are no longer symmetric.
    pub fn retain_partners(&mut self, is_symmetric: impl Fn(LinkId) -> bool) {
        self.synchronizer.retain(is_symmetric);
    }

    /// Plans a digest if the archive has changed since the last call.
    pub fn watch(&mut self, now: Time, is_busy: bool) {
        self.synchronizer.watch(now, &self.archive, is_busy);
    }

    pub fn is_digest_due(&self, now: Time) -> bool {
        self.synchronizer.is_digest_due(now)
    }

    /// Queues our digest for every neighbour.
    pub fn send_digest(&mut self, now: Time, outbox: &mut Outbox) {
        self.synchronizer.send_digest(now, self.archive.digest(), outbox);
    }

    /// Sends the summaries that are due.
    pub fn send_summaries(&mut self, now: Time, remote: &RemoteBases, outbox: &mut Outbox) {
        self.synchronizer.send_summaries(now, &self.archive, |link| signature_listing(link, remote), outbox);
    }

    /// Drops the bulletins that have expired, and what `remote` learnt from them.
    pub fn expire(&mut self, now: Time, remote: &mut RemoteBases) {
        for topic in self.archive.expire(now) {
            remote.forget(topic);
        }
    }

    pub fn deadline(&self) -> Time {
        self.archive.deadline().min(self.synchronizer.deadline())
    }

    pub fn poll_own_node_info(&mut self) -> Option<Bytes> {
        self.own_node_info.take()
    }

    /// Returns how many messages were beyond the archive's limits.
    pub fn refused(&self) -> u64 {
        self.archive.refused()
    }
}

fn signature_listing(link: LinkId, remote: &RemoteBases) -> SignatureListing {
    if remote.confirmations.is_exempt(link.remote) {
        SignatureListing::Separate
    } else {
        SignatureListing::Implied
    }
}
