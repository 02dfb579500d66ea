//! Relaying: opens the relay header of a frame, and reseals it for the next hop.
//!
//! The inner frame is sealed end to end, so a relay neither reads nor copies it.

use std::sync::atomic::Ordering::Relaxed;

use super::batch::Batch;
use super::detour::{Carried, Wrapper, may_be_copy};
use super::held::{HOLD_TIMEOUT, Held};
use super::relay_headers::RelayHeaderCache;
use super::{Arrival, Path, Report, Sink, Table};
use crate::overlay::frame::{DetourHeader, Kind, RELAY_OVERHEAD, RelayHeader};
use crate::overlay::{Counters, DropReason};
use crate::packet::Ecn;
use crate::time::Time;
use crate::trust::NodeId;

/// What is to become of a relay frame.
pub enum Verdict<'table, 'frame> {
    /// The frame ends here, and `inner` has yet to be opened.
    ForThisNode { source: NodeId, inner: &'frame mut [u8] },
    /// The frame has been resealed, and is to be sent along this path.
    PassOn(&'table Path),
    /// The frame waits for a route, or has left its tunnel and been sent on.
    Taken,
}

/// Another node's frame that waits for a route.
struct HeldFrame {
    kind: Kind,
    relay_header: RelayHeader,
    ecn: Ecn,
    inner: Vec<u8>,
}

impl HeldFrame {
    /// Sends the frame under a relay header of its own.
    fn send(&self, path: &Path, batch: &mut Batch, sink: &mut impl Sink) -> Result<(), DropReason> {
        path.record_sent(RELAY_OVERHEAD + self.inner.len(), sink);
        let frame = path.wrap_alone(self.kind, self.relay_header.one_hop_further()?, &self.inner)?;
        batch.add_frame(path, self.ecn, &frame, sink)
    }
}

/// One thread's handling of relay frames.
pub struct Relay {
    headers: RelayHeaderCache,
    /// Frames wait here only where routes are found on demand.
    held: Held<HeldFrame>,
    wrapper: Wrapper,
}

impl Relay {
    pub fn new() -> Self {
        Self { headers: RelayHeaderCache::new(), held: Held::new(HOLD_TIMEOUT), wrapper: Wrapper::default() }
    }

    /// Takes a frame whose `kind` is `RelayedPacket` or `RelayedControl`. Only the former counts as traffic.
    #[inline]
    pub fn handle_frame<'table, 'frame>(
        &mut self,
        table: &'table Table,
        arrival: Arrival,
        kind: Kind,
        frame: &'frame mut [u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<Verdict<'table, 'frame>, DropReason> {
        let size = frame.len();
        let (sealed, rest) = frame.split_first_chunk_mut().ok_or(DropReason::Malformed)?;
        let (position, inner) = rest.split_first_mut().ok_or(DropReason::Malformed)?;
        let opened = self.headers.open(table, sealed)?;
        // The frame's position among those that share the header picks its replay counter.
        opened.admit(*position)?;
        if kind == Kind::RelayedPacket {
            opened.session().received.fetch_add(size as u64, Relaxed);
        }

        let relay_header = opened.relay_header();
        let RelayHeader { source, destination, .. } = relay_header;
        if destination == table.book.own.id {
            let Some((DetourHeader { destination, next_hop }, frame)) = DetourHeader::parse(inner) else {
                return Ok(Verdict::ForThisNode { source, inner });
            };
            let packet = Carried { source, destination, ecn: arrival.ecn, frame };
            let link = table.links.get(&next_hop).ok_or(DropReason::NoRoute)?;
            self.wrapper.send_from_tunnel(link, relay_header, packet, batch, sink)?;
            return Ok(Verdict::Taken);
        }
        match table.path(destination) {
            Ok(path) => {
                *sealed = opened.reseal(path, kind)?;
                if kind == Kind::RelayedPacket {
                    path.record_sent(size, sink);
                    if let Some(detour) = &path.detour
                        && !may_be_copy(relay_header, inner, path)
                    {
                        let packet = Carried { source, destination, ecn: arrival.ecn, frame: inner };
                        // The packet itself must not be lost with its copy.
                        self.wrapper.send_copy(detour, packet, batch, sink).ok();
                    }
                }
                Ok(Verdict::PassOn(path))
            }
            Err(_) if table.is_on_demand => {
                let copy = || HeldFrame { kind, relay_header, ecn: arrival.ecn, inner: inner.to_vec() };
                let should_ask = self.held.push(arrival.now, destination, size, copy)?;
                if should_ask {
                    sink.report(Report::RouteNeeded(destination));
                }
                Ok(Verdict::Taken)
            }
            Err(reason) => Err(reason),
        }
    }

    /// Passes on the held frames that now have a route, and drops those that have waited too long.
    pub fn release_held(
        &mut self,
        now: Time,
        table: &Table,
        batch: &mut Batch,
        counters: &Counters,
        sink: &mut impl Sink,
    ) {
        for waiting in self.held.take_all() {
            match table.path(waiting.destination) {
                Ok(path) => counters.count_failure(waiting.packet.send(path, batch, sink)),
                Err(_) if now < waiting.until => self.held.put_back(waiting),
                Err(reason) => counters.count(reason),
            }
        }
    }

    #[inline]
    pub fn has_held(&self) -> bool {
        !self.held.is_empty()
    }

    /// The time at which the oldest held frame expires.
    #[inline]
    pub fn poll_timeout(&self) -> Time {
        self.held.deadline()
    }
}
