//! The forwarding table: all that a packet thread needs to know, as the control plane last published it.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::multicast::Plan;
use super::sink::mark_sending;
use super::{AddressBook, Class, FlowBucket, Label, Sink};
use crate::overlay::frame::{self, Kind, Lane, RelayHeader, SEALED_RELAY_HEADER_SIZE};
use crate::overlay::{DropReason, Endpoint, Gates, KeyIndex, Session};
use crate::packet::Ecn;
use crate::trust::{Certificate, NodeId};

/// A frame may take this many hops beyond twice its route's, in case routes change under it.
pub(super) const SPARE_HOPS: u16 = 8;

/// A relay header as it travels between two neighbours.
pub type SealedRelayHeader = [u8; SEALED_RELAY_HEADER_SIZE];

/// An immutable snapshot of addresses, keys and paths. The control plane replaces it whole.
pub struct Table {
    /// This number grows with each table, so that a thread can tell when its caches are stale.
    pub serial: u64,
    pub book: Arc<AddressBook>,
    /// These turn away the handshake frames of strangers before they reach the control plane.
    pub gates: Gates,
    /// The sessions that can open frames, by the key index that those frames carry.
    pub sessions: FxHashMap<KeyIndex, Arc<Session>>,
    pub paths: FxHashMap<NodeId, Path>,
    /// The path over each link that is up, whether or not the route to that neighbour takes it.
    pub links: FxHashMap<NodeId, Path>,
    /// The addresses on the underlay that this node has direct paths to.
    pub endpoints: FxHashSet<IpAddr>,
    /// Whether routes are found on demand, so that a missing path may appear once it is asked for.
    pub is_on_demand: bool,
    pub multicast: Arc<Plan>,
}

/// The way to one member.
pub struct Path {
    /// The session with the next hop.
    pub next_hop: Arc<Session>,
    /// Where the next hop is.
    pub endpoint: Endpoint,
    /// The longest datagram that reaches the next hop.
    pub mtu: usize,
    /// The end-to-end session with the member itself, once there is one.
    pub end_to_end: Option<Arc<Session>>,
    pub hops: u16,
    /// A route that lasts only while it is used has this flag.
    /// Traffic sets it, and the control plane clears it.
    pub in_use: Option<Arc<AtomicBool>>,
    /// While the link to the next hop is silent, a copy of each packet goes this way.
    pub detour: Option<Box<Detour>>,
}

/// A second way to a member, which does not need the other nodes to know that the first has failed.
pub struct Detour {
    pub path: Path,
    /// Copies need this if the next hop would send them back.
    pub tunnel: Option<Tunnel>,
}

#[derive(Clone, Copy)]
pub struct Tunnel {
    pub end: NodeId,
    /// The neighbour of the end to which that is to send the copies.
    pub next_hop: NodeId,
}

impl Table {
    /// The table of a node that knows only itself.
    pub fn empty(own: Arc<Certificate>) -> Self {
        Self {
            serial: 0,
            gates: Gates::default(),
            book: Arc::new(AddressBook::new(own)),
            sessions: FxHashMap::default(),
            paths: FxHashMap::default(),
            links: FxHashMap::default(),
            endpoints: FxHashSet::default(),
            is_on_demand: false,
            multicast: Arc::default(),
        }
    }

    #[inline]
    pub fn path(&self, destination: NodeId) -> Result<&Path, DropReason> {
        self.paths.get(&destination).ok_or(DropReason::NoRoute)
    }

    /// The session that can open the frame `sealed`.
    #[inline]
    pub fn session_of(&self, sealed: &[u8]) -> Result<&Arc<Session>, DropReason> {
        self.sessions.get(&frame::key_index(sealed)?).ok_or(DropReason::UnknownKey)
    }

    /// The relay header for a number of `frames` that start at this node.
    #[inline]
    pub fn relay_header(&self, destination: NodeId, path: &Path, frames: u8) -> RelayHeader {
        let hop_limit = path.hops.saturating_mul(2).saturating_add(SPARE_HOPS);
        let hops_left = u8::try_from(hop_limit).unwrap_or(u8::MAX);
        RelayHeader { source: self.book.own.id, destination, hops_left, frames }
    }

    /// Puts a handshake or control frame into a relay frame, and returns that with the endpoint to send it
    /// to.
    pub fn wrap_control(&self, destination: NodeId, inner: &[u8]) -> Result<(Endpoint, Vec<u8>), DropReason> {
        let path = self.path(destination)?;
        let frame = path.wrap_alone(Kind::RelayedControl, self.relay_header(destination, path, 1), inner)?;
        Ok((path.endpoint, frame))
    }
}

impl Path {
    /// Whether the next hop is the member itself, so that frames need no relay header.
    #[inline]
    pub fn is_direct(&self) -> bool {
        self.hops == 1
    }

    /// Counts `bytes` of data as sent to the next hop, and marks the link and the route as in use.
    pub(super) fn record_sent(&self, bytes: usize, sink: &mut impl Sink) {
        self.next_hop.sent.fetch_add(bytes as u64, Relaxed);
        mark_sending(&self.next_hop, sink);
        // Only the first packet writes, so that threads do not contend.
        if let Some(in_use) = &self.in_use
            && !in_use.load(Relaxed)
        {
            in_use.store(true, Relaxed);
        }
    }

    /// Returns the label of a data frame whose lane toward the next hop is `lane`.
    #[inline]
    pub(super) fn label(
        &self,
        ecn: Ecn,
        lane: Lane,
        flow: FlowBucket,
        sink: &impl Sink,
    ) -> Result<Label, DropReason> {
        let class = match sink.classify(&self.endpoint, flow) {
            // The link may be full because it is silent, and the frame's copy must then still
            // take the detour.
            Err(_) if self.detour.is_some() => Class::Flow(flow),
            outcome => outcome?,
        };
        Ok(Label { ecn, lane: lane.folded(self.next_hop.terms.peer_abilities.threads), class })
    }

    /// Returns the label of a relay frame around `inner`.
    ///
    /// All that a relay can see of a flow is its two members and the inner frame's lane.
    #[inline]
    pub(super) fn relay_label(
        &self,
        kind: Kind,
        header: RelayHeader,
        ecn: Ecn,
        inner: &[u8],
        sink: &impl Sink,
    ) -> Result<Label, DropReason> {
        if kind == Kind::RelayedControl {
            return Ok(Label { ecn, lane: Lane::default(), class: Class::Control });
        }
        let lane = Lane::of(inner);
        let flow = FlowBucket::of_hash(FxBuildHasher.hash_one((header.source.0, header.destination.0, lane)));
        self.label(ecn, lane, flow, sink)
    }

    /// Seals `relay_header` for the next hop, and sets aside a replay counter for each frame that shares it.
    pub fn seal_relay_header(
        &self,
        kind: Kind,
        lane: Lane,
        relay_header: RelayHeader,
    ) -> Result<SealedRelayHeader, DropReason> {
        let mut sealed = [0; SEALED_RELAY_HEADER_SIZE];
        let mut sealing = self.next_hop.reserve(kind, lane, relay_header.frames.into())?;
        sealing.seal(&relay_header.emit(), &mut sealed).map(|()| sealed)
    }

    /// Builds a relay frame around `inner` that shares its relay header with no other frame.
    pub(super) fn wrap_alone(
        &self,
        kind: Kind,
        relay_header: RelayHeader,
        inner: &[u8],
    ) -> Result<Vec<u8>, DropReason> {
        let sealed =
            self.seal_relay_header(kind, Lane::of(inner), RelayHeader { frames: 1, ..relay_header })?;
        let position = 0;
        Ok([&sealed[..], &[position], inner].concat())
    }
}
