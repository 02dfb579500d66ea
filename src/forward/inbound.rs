//! From the mesh to this host, to the control plane, or on to the next hop.

use std::sync::atomic::Ordering::Relaxed;

use super::{Forwarder, Path, Report, Sink, Table};
use crate::overlay::frame::{Kind, OVERHEAD, RELAY_OVERHEAD, RelayHeader};
use crate::overlay::{DropReason, Endpoint, FULL_MTU, Via};
use crate::packet::Ecn;
use crate::packet::IpHeader;
use crate::time::Time;

/// A control frame holds at most an OLSR packet, and the queue for them is bounded by count.
const MAX_CONTROL_FRAME: usize = 2048;

/// What the datagrams of one batch have in common.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub now: Time,
    pub from: Endpoint,
    pub ecn: Ecn,
}

/// A relay frame that waits for a route.
pub struct Transit {
    kind: Kind,
    relay_header: RelayHeader,
    ecn: Ecn,
    inner: Vec<u8>,
}

impl Forwarder {
    /// Takes the datagrams that lie `stride` apart in `buffer`.
    pub fn inbound(
        &mut self,
        table: &Table,
        arrival: Arrival,
        buffer: &mut [u8],
        stride: usize,
        sink: &mut impl Sink,
    ) {
        if buffer.is_empty() {
            self.counters.count(DropReason::Malformed);
        }
        // Later frames must not overtake those that wait.
        if !self.in_transit.queue.is_empty() {
            self.release_held(arrival.now, table, sink);
        }
        for start in (0..buffer.len()).step_by(stride.max(1)) {
            let datagram = start..buffer.len().min(start + stride);
            let outcome = if matches!(Kind::of(&buffer[start..]), Ok(Kind::PacketPiece | Kind::ControlPiece))
            {
                self.relayed.flush(buffer, sink);
                self.receive_piece(table, arrival, &mut buffer[datagram], sink)
            } else {
                self.receive(table, arrival, &mut buffer[datagram.clone()], sink).and_then(|onward| {
                    match onward {
                        Some(path) if path.mtu >= FULL_MTU.max(datagram.len()) => {
                            // What was copied came first, and must leave first.
                            self.batch.flush(sink);
                            self.relayed.push(&path.endpoint, arrival.ecn, datagram);
                            Ok(())
                        }
                        Some(path) => self.batch.add_frame(path, arrival.ecn, &buffer[datagram], sink),
                        None => Ok(()),
                    }
                })
            };
            self.counters.count_failure(outcome);
            if self.relayed.is_full() {
                self.relayed.flush(buffer, sink);
            }
        }
        self.relayed.flush(buffer, sink);
    }

    /// Passes on the waiting frames that now have a route, each under a relay header of its own.
    pub(super) fn release_transit(&mut self, now: Time, table: &Table, sink: &mut impl Sink) {
        for waiting in std::mem::take(&mut self.in_transit.queue) {
            let Transit { kind, relay_header, ecn, ref inner } = waiting.packet;
            let outcome = match table.path(waiting.destination) {
                Err(_) if now < waiting.until => {
                    self.in_transit.queue.push_back(waiting);
                    continue;
                }
                path => path.and_then(|path| {
                    path.note_traffic(RELAY_OVERHEAD + inner.len(), sink);
                    let sealed = path.seal_relay_header(
                        kind,
                        RelayHeader { frames: 1, ..relay_header.one_hop_further()? },
                    )?;
                    self.batch.add_frame(path, ecn, &[&sealed[..], &[0], inner].concat(), sink)
                }),
            };
            self.counters.count_failure(outcome);
        }
    }

    fn receive_piece(
        &mut self,
        table: &Table,
        arrival: Arrival,
        piece: &mut [u8],
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let session = table.session_of(piece)?;
        if !self.joiner.add(session.terms.local_index, session.open(piece)?, &mut self.joined)? {
            return Ok(());
        }
        let mut frame = std::mem::take(&mut self.joined);
        let onward = self.receive(table, arrival, &mut frame, sink);
        let outcome = onward.and_then(|path| {
            path.map_or(Ok(()), |path| self.batch.add_frame(path, arrival.ecn, &frame, sink))
        });
        self.joined = frame;
        outcome
    }

    /// Returns the path of a datagram that is to be passed on.
    fn receive<'t>(
        &mut self,
        table: &'t Table,
        arrival: Arrival,
        datagram: &mut [u8],
        sink: &mut impl Sink,
    ) -> Result<Option<&'t Path>, DropReason> {
        let (kind, size) = (Kind::of(datagram)?, datagram.len());
        if !matches!(kind, Kind::RelayedPacket | Kind::RelayedControl) {
            return self.accept(table, Via::Direct(arrival.from), arrival, datagram, sink).map(|()| None);
        }
        let (sealed, rest) = datagram.split_first_chunk_mut().ok_or(DropReason::Malformed)?;
        let (position, inner) = rest.split_first_mut().ok_or(DropReason::Malformed)?;
        let opened = self.relay_headers.open(table, sealed)?;
        opened.admit(*position)?;
        if kind == Kind::RelayedPacket {
            opened.session.received.fetch_add(size as u64, Relaxed);
        }
        let relay_header = opened.relay_header;
        if relay_header.destination == table.book.own.id {
            let outcome = self.accept(table, Via::Relayed(relay_header.source), arrival, inner, sink);
            if outcome == Err(DropReason::UnknownKey) && table.paths.contains_key(&relay_header.source) {
                sink.report(Report::KeysNeeded(relay_header.source));
            }
            return outcome.map(|()| None);
        }
        let path = match table.path(relay_header.destination) {
            Err(_) if table.is_on_demand => {
                let Arrival { now, ecn, .. } = arrival;
                let transit = || Transit { kind, relay_header, ecn, inner: inner.to_vec() };
                if self.in_transit.push(now, relay_header.destination, size, transit)? {
                    sink.report(Report::RouteNeeded(relay_header.destination));
                }
                return Ok(None);
            }
            path => path?,
        };
        *sealed = opened.reseal(path, kind)?;
        if kind == Kind::RelayedPacket {
            path.note_traffic(size, sink);
        }
        Ok(Some(path))
    }

    /// Takes a frame that is meant for this node.
    fn accept(
        &mut self,
        table: &Table,
        via: Via,
        arrival: Arrival,
        frame: &mut [u8],
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        match Kind::of(frame)? {
            kind @ (Kind::Packet | Kind::UnsummedPacket) => {
                let session = table.session_of(frame)?;
                let packet = session.open(frame)?;
                if let Via::Direct(_) = via {
                    session.received.fetch_add((packet.len() + OVERHEAD) as u64, Relaxed);
                }
                let header = IpHeader::parse(packet)?;
                table.book.admit(&session.terms.peer, header.source, header.destination)?;
                self.firewall.admit(arrival.now, table, &session.terms.peer, &header, packet)?;
                header.apply_outer_ecn(arrival.ecn, packet)?;
                return self.coalescer.push(header, packet, kind == Kind::UnsummedPacket, sink);
            }
            Kind::Control if frame.len() <= MAX_CONTROL_FRAME => {
                let session = table.session_of(frame)?;
                sink.report(Report::Control {
                    payload: session.open(frame)?.to_vec(),
                    session: session.clone(),
                    via,
                });
            }
            Kind::Knock | Kind::Cookie | Kind::Initiation | Kind::Response | Kind::Finish => {
                self.gate.admit(frame)?;
                sink.report(Report::Handshake { via, frame: frame.to_vec() });
            }
            Kind::Control
            | Kind::RelayedPacket
            | Kind::RelayedControl
            | Kind::PacketPiece
            | Kind::ControlPiece => return Err(DropReason::Malformed),
        }
        Ok(())
    }
}
