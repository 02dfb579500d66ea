//! Sorts the datagrams from the mesh into those for this node and those that go on to the next hop.

use std::ops::Range;
use std::sync::Arc;

use super::batch::{Batch, Runs};
use super::delivery::Delivery;
use super::firewall::Filter;
use super::relay::{Relay, Verdict};
use super::{Arrival, Path, Report, Sink, Table};
use crate::overlay::frame::Kind;
use crate::overlay::pieces::Joiner;
use crate::overlay::{Counters, DropReason, FULL_MTU, Via};
use crate::time::Time;

/// The direction from the mesh to this host, to the control plane, or on to the next hop.
pub struct Inbound {
    relay: Relay,
    delivery: Delivery,
    /// The frames that are passed on straight from the buffer in which they arrived, without a copy.
    in_place: Runs,
    joiner: Joiner,
    /// The buffer in which the pieces of a frame are joined.
    joined: Vec<u8>,
    counters: Arc<Counters>,
}

impl Inbound {
    pub fn new(delivery: Delivery, counters: Arc<Counters>) -> Self {
        Self {
            relay: Relay::new(),
            delivery,
            in_place: Runs::new(),
            joiner: Joiner::default(),
            joined: Vec::new(),
            counters,
        }
    }

    /// Takes the datagrams that lie `stride` apart in `buffer`.
    pub fn handle_datagrams(
        &mut self,
        table: &Table,
        arrival: Arrival,
        buffer: &mut [u8],
        stride: usize,
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) {
        for start in (0..buffer.len()).step_by(stride.max(1)) {
            let datagram = start..buffer.len().min(start + stride);
            let is_piece = matches!(Kind::of(&buffer[start..]), Ok(Kind::PacketPiece | Kind::ControlPiece));
            let outcome = if is_piece {
                // The joined frame leaves by the batch, and must not overtake those before it.
                self.in_place.flush(buffer, sink);
                self.handle_piece(table, arrival, &mut buffer[datagram], batch, sink)
            } else {
                self.handle_whole(table, arrival, buffer, datagram, batch, sink)
            };
            self.counters.count_failure(outcome);
            if self.in_place.is_full() {
                self.in_place.flush(buffer, sink);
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
        self.relay.release_held(now, table, batch, &self.counters, sink);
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

    /// Takes the frame that is the whole of the datagram at `datagram` in `buffer`.
    fn handle_whole(
        &mut self,
        table: &Table,
        arrival: Arrival,
        buffer: &mut [u8],
        datagram: Range<usize>,
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let frame = &mut buffer[datagram.clone()];
        let Some(path) = self.handle_frame(table, arrival, frame, batch, sink)? else { return Ok(()) };
        // On a narrow path some frames go in pieces, so all go by the batch and keep their order.
        if path.mtu < FULL_MTU.max(frame.len()) {
            return batch.add_frame(path, arrival.ecn, frame, sink);
        }
        // What was copied into the batch came first, and must leave first.
        batch.flush(sink);
        self.in_place.push(&path.endpoint, arrival.ecn, datagram);
        Ok(())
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
        let is_complete = self.joiner.add(session.terms.local_index, payload, &mut self.joined)?;
        if !is_complete {
            return Ok(());
        }
        // The buffer is only borrowed, and goes back so that its allocation is reused.
        let mut frame = std::mem::take(&mut self.joined);
        let outcome = match self.handle_frame(table, arrival, &mut frame, batch, sink) {
            Ok(Some(path)) => batch.add_frame(path, arrival.ecn, &frame, sink),
            Ok(None) => Ok(()),
            Err(reason) => Err(reason),
        };
        self.joined = frame;
        outcome
    }

    /// Takes a frame. If it is to be passed on, this reseals it in place and returns its path.
    fn handle_frame<'t>(
        &mut self,
        table: &'t Table,
        arrival: Arrival,
        frame: &mut [u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<Option<&'t Path>, DropReason> {
        let kind = Kind::of(frame)?;
        if !matches!(kind, Kind::RelayedPacket | Kind::RelayedControl) {
            self.delivery.handle_frame(table, Via::Direct(arrival.from), arrival, frame, sink)?;
            return Ok(None);
        }
        match self.relay.handle_frame(table, arrival, kind, frame, batch, sink)? {
            Verdict::PassOn(path) => Ok(Some(path)),
            Verdict::Taken => Ok(None),
            Verdict::ForThisNode { source, inner } => {
                let outcome = self.delivery.handle_frame(table, Via::Relayed(source), arrival, inner, sink);
                // The source still uses a session that this node no longer has.
                if outcome == Err(DropReason::UnknownKey) && table.paths.contains_key(&source) {
                    sink.report(Report::KeysNeeded(source));
                }
                outcome.map(|()| None)
            }
        }
    }
}
