//! Sorts the datagrams from the mesh into those for this node and those that go on to the next hop.

use std::ops::Range;
use std::sync::Arc;

use super::batch::{Batch, Runs};
use super::delivery::Delivery;
use super::firewall::Filter;
use super::group::Group;
use super::relay::{Relay, Verdict};
use super::{Arrival, Label, Path, Received, Report, Sink, Table, multicast};
use crate::overlay::frame::Kind;
use crate::overlay::pieces::Joiner;
use crate::overlay::{Counters, DropReason, Endpoint, FULL_MTU, Via};
use crate::packet::Ecn;
use crate::time::Time;

/// A group of up to this many bytes is moved up to the run before it, so that the two leave as one. A copy of
/// that size costs less than a run of its own does in the kernel.
const MAX_MOVED: usize = 8 << 10;

/// The direction from the mesh to this host, to the control plane, or on to the next hop.
pub struct Inbound {
    relay: Relay,
    delivery: Delivery,
    multicast: multicast::Relay,
    /// The frames that are passed on straight from the buffer in which they arrived.
    in_place: Runs,
    joiner: Joiner,
    /// The buffer in which the pieces of a frame are joined.
    joined: Vec<u8>,
    counters: Arc<Counters>,
}

impl Inbound {
    pub fn new(delivery: Delivery, counters: Arc<Counters>) -> Self {
        Self {
            relay: Relay::new(counters.clone()),
            delivery,
            multicast: multicast::Relay::new(counters.clone()),
            in_place: Runs::new(),
            joiner: Joiner::default(),
            joined: Vec::new(),
            counters,
        }
    }

    /// Takes the `runs` that lie in `buffer`, in rising order. What is relayed of them leaves in one send.
    pub fn handle_runs(
        &mut self,
        table: &Table,
        buffer: &mut [u8],
        runs: impl IntoIterator<Item = Received>,
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) {
        for mut run in runs {
            if run.bytes.is_empty() {
                self.counters.count(DropReason::Malformed);
            }
            run.stride = run.stride.max(1);
            while !run.bytes.is_empty() {
                let size = Group::size_of_first(&buffer[run.bytes.clone()], run.stride);
                let group = Received { bytes: run.bytes.start..run.bytes.start + size, ..run };
                self.handle_group(table, buffer, group, batch, sink);
                run.bytes.start += size;
            }
        }
        self.in_place.flush(buffer, sink);
    }

    /// Whether any frames of other nodes wait for a route.
    #[inline]
    pub fn has_held(&self) -> bool {
        self.relay.has_held()
    }

    /// Passes on the held frames that now have a route, and drops those that have waited too long.
    pub fn release_held(&mut self, now: Time, table: &Table, batch: &mut Batch, sink: &mut impl Sink) {
        self.relay.release_held(now, table, batch, sink);
    }

    /// The time at which the oldest held frame expires.
    #[inline]
    pub fn poll_timeout(&self) -> Time {
        self.relay.poll_timeout()
    }

    /// Delivers the packets that wait to be merged with their successors.
    pub fn flush(&mut self, sink: &mut impl Sink) {
        self.delivery.flush(sink);
    }

    /// The firewall's filter, which packets from the plain network must pass too.
    pub fn filter(&mut self) -> &mut Filter {
        self.delivery.filter()
    }

    /// Takes datagrams that have been found to be a [`Group`], and counts those that are dropped.
    fn handle_group(
        &mut self,
        table: &Table,
        buffer: &mut [u8],
        group: Received,
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) {
        let Received { arrival, ref bytes, stride } = group;
        if matches!(Kind::of(&buffer[bytes.clone()]), Ok(Kind::PacketPiece | Kind::ControlPiece)) {
            // The joined frame leaves by the batch, and must not overtake those before it.
            self.in_place.flush(buffer, sink);
            let outcome = self.handle_piece(table, arrival, &mut buffer[bytes.clone()], batch, sink);
            return self.counters.count_failure(outcome);
        }
        let mut frames = Group::new(&mut buffer[bytes.clone()], stride);
        let count = frames.count();
        match self.handle_frames(table, arrival, &mut frames, batch, sink) {
            Ok(None) => {}
            // On a narrow path some frames go in pieces, so all go by the batch and keep their order.
            Ok(Some((path, label))) if path.mtu < FULL_MTU.max(frames.first().len()) => {
                self.in_place.flush(buffer, sink);
                for frame in buffer[bytes.clone()].chunks_mut(stride) {
                    self.counters.count_failure(batch.add_frame(path, label, frame, sink));
                }
            }
            Ok(Some((path, label))) => {
                // What was copied into the batch came first, and must leave first.
                batch.flush(sink);
                self.pass_on_in_place(buffer, &group, &path.endpoint, label, sink);
            }
            Err(DropReason::Replayed) if count > 1 => {
                for bytes in datagrams(bytes.clone(), stride) {
                    self.handle_group(table, buffer, Received { bytes, ..group }, batch, sink);
                }
            }
            Err(reason) => self.counters.add(reason, count as u64),
        }
    }

    #[inline]
    fn pass_on_in_place(
        &mut self,
        buffer: &mut [u8],
        group: &Received,
        to: &Endpoint,
        label: Label,
        sink: &mut impl Sink,
    ) {
        let mut bytes = group.bytes.clone();
        // All that lies between the last run and this group has been dealt with, and can be overwritten.
        if bytes.len() <= MAX_MOVED
            && let Some(start) = self.in_place.continuation(to, label, group.stride.min(bytes.len()))
            && start < bytes.start
        {
            buffer.copy_within(bytes.clone(), start);
            bytes = start..start + bytes.len();
        }
        for datagram in datagrams(bytes, group.stride) {
            self.in_place.push(to, label, datagram);
        }
        if self.in_place.is_full() {
            self.in_place.flush(buffer, sink);
        }
    }

    /// Takes one piece of a frame that was too long for the link, and then the frame if the piece completes
    /// it.
    fn handle_piece(
        &mut self,
        table: &Table,
        arrival: Arrival,
        piece: &mut [u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let session = table.session_of(piece)?;
        let payload = session.open(piece)?;
        let is_marked = arrival.ecn == Ecn::CONGESTION_EXPERIENCED;
        let Some(joined) =
            self.joiner.add(session.terms.local_index, payload, is_marked, &mut self.joined)?
        else {
            return Ok(());
        };
        let arrival = Arrival {
            ecn: if joined.is_marked { Ecn::CONGESTION_EXPERIENCED } else { arrival.ecn },
            ..arrival
        };
        // The buffer is only borrowed, and goes back so that its allocation is reused.
        let mut frame = std::mem::take(&mut self.joined);
        let outcome = match self.handle_frames(table, arrival, &mut Group::single(&mut frame), batch, sink) {
            Ok(Some((path, label))) => batch.add_frame(path, label, &frame, sink),
            Ok(None) => Ok(()),
            Err(reason) => Err(reason),
        };
        self.joined = frame;
        outcome
    }

    /// Takes whole frames. If they are to be passed on, this reseals them in place and returns their way.
    fn handle_frames<'t>(
        &mut self,
        table: &'t Table,
        arrival: Arrival,
        frames: &mut Group,
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<Option<(&'t Path, Label)>, DropReason> {
        let kind = Kind::of(frames.first())?;
        if kind == Kind::Multicast {
            let filter = self.delivery.filter();
            let handle = |frame| self.multicast.handle_frame(arrival.now, table, frame, filter, batch, sink);
            return frames.frames().try_for_each(handle).map(|()| None);
        }
        if !matches!(kind, Kind::RelayedPacket | Kind::RelayedControl) {
            self.delivery.handle_frames(table, Via::Direct(arrival.from), arrival, frames, sink)?;
            return Ok(None);
        }
        match self.relay.handle_frames(table, arrival, kind, frames, batch, sink)? {
            Verdict::PassOn(path, label) => Ok(Some((path, label))),
            Verdict::Taken => Ok(None),
            Verdict::ForThisNode { source } => {
                let via = Via::Relayed(source);
                let outcome = self.delivery.handle_frames(table, via, arrival, &mut frames.carried(), sink);
                // The source still uses a session that this node no longer has.
                if outcome == Err(DropReason::UnknownKey) && table.paths.contains_key(&source) {
                    sink.report(Report::KeysNeeded(source));
                }
                outcome.map(|()| None)
            }
        }
    }
}

/// Returns the place of each datagram in `bytes`.
#[inline]
fn datagrams(bytes: Range<usize>, stride: usize) -> impl Iterator<Item = Range<usize>> {
    let end = bytes.end;
    bytes.step_by(stride).map(move |start| start..end.min(start + stride))
}
