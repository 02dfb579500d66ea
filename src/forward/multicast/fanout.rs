//! Seals a copy of a signed packet for each link that it is to take.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxBuildHasher;

use super::first_relays::FirstRelays;
use super::plan::Stream;
use super::signed::{FLAGS_AT, RELAY_FLAG};
use crate::forward::batch::Batch;
use crate::forward::sink::mark_sending;
use crate::forward::{FlowBucket, Path, Sink, Table};
use crate::overlay::frame::{Kind, Lane, OVERHEAD};
use crate::overlay::{Counters, DropReason};
use crate::packet::Ecn;
use crate::packet::multicast::Distribution;
use crate::trust::NodeId;

/// Where a packet is from, and whom it is for.
#[derive(Clone, Copy)]
pub struct Course {
    pub stream: Stream,
    pub distribution: Distribution,
    /// The neighbour that has sent it here, or this node if that is its source.
    pub sender: NodeId,
    pub first_relays: FirstRelays,
}

pub struct Fanout {
    /// A frame is sealed here if it must be sent in pieces.
    staged: Vec<u8>,
    counters: Arc<Counters>,
}

impl Fanout {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self { staged: Vec::new(), counters }
    }

    /// Sends `payload` on, with the flags that suit each link. A link that refuses its copy
    /// costs no other its own.
    pub fn send(
        &mut self,
        table: &Table,
        course: Course,
        payload: &mut [u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) {
        match course.distribution {
            Distribution::Flood => self.flood(table, course, payload, batch, sink),
            Distribution::Tree => self.send_to_children(table, course, payload, batch, sink),
        }
    }

    /// This is S-MPR forwarding (RFC 6621 appendix B), for links on which each copy is a datagram of its own.
    ///
    /// Whoever floods a packet sees to it that all within two hops get it. So a neighbour of
    /// one that has flooded it earlier needs no copy from here, not even to relay it. The order
    /// is the source, the relays that it names, and then all others as they get the packet, so
    /// no two nodes leave a neighbour to each other.
    fn flood(
        &mut self,
        table: &Table,
        course: Course,
        payload: &mut [u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) {
        let plan = &table.multicast;
        let own = table.book.own.id;
        let is_source = course.stream.source == own;
        let earlier =
            || [course.stream.source, course.sender].into_iter().chain(course.first_relays.before(own));
        for (id, neighbor) in &plan.neighbors {
            let is_served =
                !is_source && earlier().any(|node| node == *id || neighbor.linked_to.contains(&node));
            if is_served || !(neighbor.is_mpr || plan.sources.contains_key(id)) {
                continue;
            }
            payload[FLAGS_AT] = if neighbor.is_mpr { RELAY_FLAG } else { 0 };
            if let Some(link) = self.send_on_link(table, *id, course.stream, payload, batch, sink) {
                // One packet of discovery must not have every link of the mesh probed as a busy one is.
                link.next_hop.mark_flooding();
            }
        }
    }

    fn send_to_children(
        &mut self,
        table: &Table,
        course: Course,
        payload: &mut [u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) {
        payload[FLAGS_AT] = 0;
        for &child in
            table.multicast.children_of(course.stream).iter().filter(|&&child| child != course.sender)
        {
            if let Some(link) = self.send_on_link(table, child, course.stream, payload, batch, sink) {
                mark_sending(&link.next_hop, sink);
            }
        }
    }

    /// Returns the link to `neighbor` if the copy has gone there, and otherwise counts why not.
    fn send_on_link<'table>(
        &mut self,
        table: &'table Table,
        neighbor: NodeId,
        stream: Stream,
        payload: &[u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Option<&'table Path> {
        let link = table.links.get(&neighbor).ok_or(DropReason::NoRoute);
        let outcome = link.and_then(|link| self.seal(link, stream, payload, batch, sink).map(|()| link));
        outcome.inspect_err(|&reason| self.counters.count(reason)).ok()
    }

    fn seal(
        &mut self,
        link: &Path,
        stream: Stream,
        payload: &[u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        // A stream is one flow, in one lane. No relay could pass a congestion mark on in a signed packet.
        let flow = FlowBucket::of_hash(FxBuildHasher.hash_one(stream));
        let label = link.label(Ecn::NOT_CAPABLE, Lane::numbered(flow.index() as u8), flow, sink)?;
        let mut sealing = link.next_hop.reserve(Kind::Multicast, label.lane, 1)?;
        let size = OVERHEAD + payload.len();
        link.next_hop.sent.fetch_add(size as u64, Relaxed);
        if size <= link.mtu {
            return batch.add(&link.endpoint, label, size, sink, |frame| sealing.seal(payload, frame));
        }
        self.staged.resize(size, 0);
        sealing.seal(payload, &mut self.staged)?;
        batch.add_frame(link, label, &self.staged, sink)
    }
}
