//! All that a packet thread needs to know, as the control plane last published it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustc_hash::FxHashMap;

use super::{AddressBook, Sink, note_traffic};
use crate::overlay::frame::{self, HEADER_SIZE, Kind, RelayHeader, SEALED_RELAY_HEADER_SIZE};
use crate::overlay::{DropReason, Endpoint, KeyIndex, Session};
use crate::trust::{Certificate, NodeId};

/// Hops that a frame may take beyond twice its route, while routes change under it.
const SPARE_HOPS: u16 = 8;

pub type SealedRelayHeader = [u8; SEALED_RELAY_HEADER_SIZE];

pub struct Table {
    /// Counts up with each table.
    pub generation: u64,
    pub book: Arc<AddressBook>,
    pub sessions: FxHashMap<KeyIndex, Arc<Session>>,
    pub paths: FxHashMap<NodeId, Path>,
    /// A missing path may be had for the asking.
    pub is_on_demand: bool,
}

/// The way to one member.
pub struct Path {
    /// Our session with the next hop, and where that is.
    pub hop: Arc<Session>,
    pub endpoint: Endpoint,
    /// The longest datagram that gets there.
    pub mtu: usize,
    /// Our session with the member itself, once there is one.
    pub end: Option<Arc<Session>>,
    pub hops: u16,
    /// For a route that lasts only while it is used: set here, and cleared by the control plane.
    pub in_use: Option<Arc<AtomicBool>>,
}

impl Table {
    pub fn empty(own: Arc<Certificate>) -> Self {
        let (sessions, paths) = Default::default();
        Self { generation: 0, book: Arc::new(AddressBook::new(own)), sessions, paths, is_on_demand: false }
    }

    pub fn path(&self, destination: NodeId) -> Result<&Path, DropReason> {
        self.paths.get(&destination).ok_or(DropReason::NoRoute)
    }

    pub fn session_of(&self, sealed: &[u8]) -> Result<&Arc<Session>, DropReason> {
        self.sessions.get(&frame::key_index(sealed)?).ok_or(DropReason::UnknownKey)
    }

    /// The relay header of frames that start here.
    pub fn relay_header(&self, destination: NodeId, path: &Path, frames: u8) -> RelayHeader {
        let hops_left =
            u8::try_from(path.hops.saturating_mul(2).saturating_add(SPARE_HOPS)).unwrap_or(u8::MAX);
        RelayHeader { source: self.book.own.id, destination, hops_left, frames }
    }

    /// Puts a handshake or control frame into a relay frame.
    pub fn wrap_control(&self, destination: NodeId, inner: &[u8]) -> Result<(Endpoint, Vec<u8>), DropReason> {
        let path = self.path(destination)?;
        let sealed = path.seal_relay_header(Kind::RelayedControl, self.relay_header(destination, path, 1))?;
        Ok((path.endpoint, [&sealed[..], &[0], inner].concat()))
    }
}

impl Path {
    pub fn is_direct(&self) -> bool {
        self.hops == 1
    }

    pub(super) fn note_traffic(&self, bytes: usize, sink: &mut impl Sink) {
        self.hop.sent.fetch_add(bytes as u64, Relaxed);
        note_traffic(&self.hop, sink);
        // Only the first packet writes, so that threads do not contend.
        if let Some(in_use) = self.in_use.as_ref().filter(|in_use| !in_use.load(Relaxed)) {
            in_use.store(true, Relaxed);
        }
    }

    pub fn seal_relay_header(
        &self,
        kind: Kind,
        relay_header: RelayHeader,
    ) -> Result<SealedRelayHeader, DropReason> {
        let mut sealed = [0; SEALED_RELAY_HEADER_SIZE];
        sealed[HEADER_SIZE..][..RelayHeader::SIZE].copy_from_slice(&relay_header.emit());
        self.hop.seal_for(relay_header.frames, kind, &mut sealed).map(|()| sealed)
    }
}
