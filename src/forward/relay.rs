//! Relaying: opens the relay header of a frame, and reseals it for the next hop.
//!
//! The inner frame is sealed end to end, so a relay neither reads nor copies it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::batch::Batch;
use super::detour::{Carried, Wrapper, may_be_copy};
use super::group::Group;
use super::held::{HOLD_TIMEOUT, Held};
use super::relay_headers::RelayHeaderCache;
use super::{Arrival, Label, Path, Report, Sink, Table};
use crate::overlay::frame::{DetourHeader, Kind, Lane, RELAY_OVERHEAD, RelayHeader};
use crate::overlay::{Counters, DropReason};
use crate::packet::Ecn;
use crate::time::Time;
use crate::trust::NodeId;

/// What is to become of a group of relay frames.
pub enum Verdict<'table> {
    /// The frames end here, and what they carry has yet to be opened.
    ForThisNode { source: NodeId },
    /// The frames have been resealed, and are to be sent along this path.
    PassOn(&'table Path, Label),
    /// The frames wait for a route, or have left their tunnel and been sent on.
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
        let label = path.relay_label(self.kind, self.relay_header, self.ecn, &self.inner, sink)?;
        batch.add_frame(path, label, &frame, sink)
    }
}

/// One thread's handling of relay frames.
pub struct Relay {
    headers: RelayHeaderCache,
    /// Frames wait here only where routes are found on demand.
    held: Held<HeldFrame>,
    wrapper: Wrapper,
    counters: Arc<Counters>,
}

impl Relay {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self {
            headers: RelayHeaderCache::new(),
            held: Held::new(HOLD_TIMEOUT),
            wrapper: Wrapper::default(),
            counters,
        }
    }

    /// Takes frames whose `kind` is `RelayedPacket` or `RelayedControl`. Only the former count as traffic.
    ///
    /// An error applies to all of them, except `Replayed`. That leaves the frames unchanged, and the caller
    /// must try them one by one, since some may be new.
    #[inline]
    pub fn handle_frames<'table>(
        &mut self,
        table: &'table Table,
        arrival: Arrival,
        kind: Kind,
        frames: &mut Group,
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<Verdict<'table>, DropReason> {
        let size = frames.size();
        let (sealed, rest) = frames.first().split_first_chunk().ok_or(DropReason::Malformed)?;
        let (&position, inner) = rest.split_first().ok_or(DropReason::Malformed)?;
        let opened = self.headers.open(table, sealed)?;
        // A frame's position among those that share the header picks its replay counter.
        opened.admit(position, frames.count())?;
        if kind == Kind::RelayedPacket {
            opened.session().received.fetch_add(size as u64, Relaxed);
        }

        let relay_header = opened.relay_header();
        let RelayHeader { source, destination, .. } = relay_header;
        let ecn = arrival.ecn;
        if destination == table.book.own.id {
            let Some((DetourHeader { destination, next_hop }, frame)) = DetourHeader::parse(inner) else {
                return Ok(Verdict::ForThisNode { source });
            };
            let packet = Carried { source, destination, ecn, frame };
            let link = table.links.get(&next_hop).ok_or(DropReason::NoRoute)?;
            self.wrapper.send_from_tunnel(link, relay_header, packet, batch, sink)?;
            return Ok(Verdict::Taken);
        }
        let Ok(path) = table.path(destination) else {
            for inner in frames.carried().frames() {
                let outcome = self.hold(table, arrival, kind, relay_header, inner, sink);
                self.counters.count_failure(outcome);
            }
            return Ok(Verdict::Taken);
        };

        let label = path.relay_label(kind, relay_header, ecn, inner, sink)?;
        let resealed = opened.reseal(path, kind, Lane::of(inner))?;
        let detour = path.detour.as_ref().filter(|_| !may_be_copy(relay_header, inner, path));
        for frame in frames.frames() {
            frame[..resealed.len()].copy_from_slice(&resealed);
        }
        if kind == Kind::RelayedPacket {
            path.record_sent(size, sink);
            if let Some(detour) = detour {
                for frame in frames.carried().frames() {
                    // The packet itself must not be lost with its copy.
                    self.wrapper
                        .send_copy(detour, Carried { source, destination, ecn, frame }, batch, sink)
                        .ok();
                }
            }
        }
        Ok(Verdict::PassOn(path, label))
    }

    /// Has a frame that there is no route for wait, if one may be found on demand.
    fn hold(
        &mut self,
        table: &Table,
        arrival: Arrival,
        kind: Kind,
        relay_header: RelayHeader,
        inner: &[u8],
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        if !table.is_on_demand {
            return Err(DropReason::NoRoute);
        }
        let destination = relay_header.destination;
        let copy = || HeldFrame { kind, relay_header, ecn: arrival.ecn, inner: inner.to_vec() };
        let admission = self.held.push(arrival.now, destination, RELAY_OVERHEAD + inner.len(), copy);
        if admission.should_ask {
            sink.report(Report::RouteNeeded(destination));
        }
        admission.outcome
    }

    /// Passes on the held frames that now have a route, and drops those that have waited too long.
    pub fn release_held(&mut self, now: Time, table: &Table, batch: &mut Batch, sink: &mut impl Sink) {
        for waiting in self.held.take_all() {
            match table.path(waiting.destination) {
                Ok(path) => self.counters.count_failure(waiting.packet.send(path, batch, sink)),
                Err(_) if now < waiting.until => self.held.put_back(waiting),
                Err(reason) => self.counters.count(reason),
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
