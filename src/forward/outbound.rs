//! From this host into the mesh.

use super::batch::MAX_RUN_BYTES;
use super::{Forwarder, MTU, Path, Report, Sink, Table, note_traffic};
use crate::overlay::DropReason;
use crate::overlay::frame::{HEADER_SIZE, Kind, OVERHEAD, RELAY_OVERHEAD, SEALED_RELAY_HEADER_SIZE};
use crate::packet::IpHeader;
use crate::packet::icmp::{self, Problem};
use crate::packet::{Offload, Segments};
use crate::time::Time;

const FRAMES_PER_RELAY_HEADER: usize = 64;

impl Forwarder {
    pub fn outbound(
        &mut self,
        now: Time,
        table: &Table,
        offload: Offload,
        packet: &[u8],
        sink: &mut impl Sink,
    ) {
        if let Err(reason) = self.send(now, table, offload, packet, sink) {
            self.refuse(now, reason, packet, sink);
        }
    }

    /// Takes a packet from the plain network that is for this node, for a member, or for a network behind one.
    pub fn bridge(
        &mut self,
        now: Time,
        table: &Table,
        offload: Offload,
        packet: &[u8],
        sink: &mut impl Sink,
    ) {
        let outcome = IpHeader::parse(packet).and_then(|header| {
            let (book, destination) = (&table.book, header.destination);
            // It would otherwise pass for one of ours, or of a network that we vouch for.
            if !book.bridges(header.source) {
                return Err(DropReason::SpoofedSource);
            }
            if book.is_own(destination)
                || book.destination(destination).map_or(book.serves(destination), |id| id == book.own.id)
            {
                self.firewall.admit(now, table, &book.own, &header, packet)?;
                sink.deliver(offload, packet);
            } else {
                self.outbound(now, table, offload, packet, sink);
            }
            Ok(())
        });
        self.counters.count_failure(outcome);
    }

    /// Sends the waiting packets whose keys `table` has. Call it before anything else that uses
    /// a table, so that later packets do not overtake them.
    pub fn release_held(&mut self, now: Time, table: &Table, sink: &mut impl Sink) {
        if std::mem::replace(&mut self.tried, table.generation) == table.generation
            && now < self.poll_timeout()
        {
            return;
        }
        self.release_transit(now, table, sink);
        for waiting in std::mem::take(&mut self.held.queue) {
            let (path, (offload, packet)) = (table.path(waiting.destination), &waiting.packet);
            if path.is_ok_and(|path| path.end.is_some()) {
                self.outbound(now, table, *offload, packet, sink);
            } else if now >= waiting.until {
                self.refuse(now, path.err().unwrap_or(DropReason::NoKey), packet, sink);
            } else {
                // The route is back, and the keys went with it.
                if path.is_ok()
                    && !self.held.queue.iter().any(|earlier| earlier.destination == waiting.destination)
                {
                    sink.report(Report::KeysNeeded(waiting.destination));
                }
                self.held.queue.push_back(waiting);
            }
        }
    }

    /// When `release_held` is due even without a new table.
    pub fn poll_timeout(&self) -> Time {
        self.held.deadline().min(self.in_transit.deadline())
    }

    fn send(
        &mut self,
        now: Time,
        table: &Table,
        offload: Offload,
        packet: &[u8],
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let segments = Segments::new(offload, packet)?;
        // A route of the host's leads a peer's endpoint into the TUN. Each round would wrap the frame again.
        if segments.header.transport().is_some()
            && packet[segments.header.size..].starts_with(&self.port.to_be_bytes())
        {
            return Err(DropReason::OverlayLoop);
        }
        let destination = table.book.destination(segments.header.destination)?;
        if destination == table.book.own.id && table.book.bridges(segments.header.destination) {
            self.firewall.track(now, &segments.header, packet);
            sink.deliver(offload, packet);
            return Ok(());
        }
        // A packet that may be fragmented goes whole, in a frame that is split.
        let limit =
            if segments.header.may_fragment { MAX_RUN_BYTES - OVERHEAD - RELAY_OVERHEAD } else { MTU };
        if segments.size(0) > limit {
            return Err(DropReason::TooBig);
        }
        let (path, session) = match table.paths.get(&destination) {
            Some(path @ Path { end: Some(session), .. }) => (path, session),
            None if destination == table.book.own.id => return Err(DropReason::NoRoute),
            // It waits for keys, or for a route to be found or repaired.
            path => {
                if self.held.push(now, destination, packet.len(), || (offload, packet.to_vec()))? {
                    let need = if path.is_some() { Report::KeysNeeded } else { Report::RouteNeeded };
                    sink.report(need(destination));
                }
                return Ok(());
            }
        };
        self.firewall.track(now, &segments.header, packet);
        note_traffic(session, sink);

        let wrapping = if path.is_direct() { 0 } else { RELAY_OVERHEAD };
        let kind = if segments.can_stay_unsummed() { Kind::UnsummedPacket } else { Kind::Packet };
        let (count, mut relay_header) = (segments.count(), [0; SEALED_RELAY_HEADER_SIZE]);
        path.note_traffic(
            (count - 1) * segments.size(0) + segments.size(count - 1) + count * (wrapping + OVERHEAD),
            sink,
        );
        self.batch.make_room(count * (wrapping + OVERHEAD + segments.size(0)), sink);
        for index in 0..count {
            let (size, position) = (segments.size(index), index % FRAMES_PER_RELAY_HEADER);
            if !path.is_direct() && position == 0 {
                let frames = (count - index).min(FRAMES_PER_RELAY_HEADER) as u8;
                relay_header = path
                    .seal_relay_header(Kind::RelayedPacket, table.relay_header(destination, path, frames))?;
            }
            let write = |datagram: &mut [u8]| {
                let (wrapping, frame) = datagram.split_at_mut(wrapping);
                if let [sealed @ .., last] = wrapping {
                    sealed.copy_from_slice(&relay_header);
                    *last = position as u8;
                }
                segments.write(index, &mut frame[HEADER_SIZE..][..size], kind == Kind::Packet);
                session.seal(kind, frame)
            };
            let (ecn, size) = (segments.header.ecn, wrapping + OVERHEAD + size);
            if size <= path.mtu {
                self.batch.add(&path.endpoint, ecn, size, sink, write)?;
            } else {
                self.unsplit.resize(size, 0);
                write(&mut self.unsplit)?;
                self.batch.add_frame(path, ecn, &self.unsplit, sink)?;
            }
        }
        Ok(())
    }

    /// Counts a packet of this host's that goes nowhere, and tells its sender where ICMP can.
    fn refuse(&mut self, now: Time, reason: DropReason, packet: &[u8], sink: &mut impl Sink) {
        self.counters.count(reason);
        let problem = match reason {
            DropReason::NoRoute | DropReason::NoKey => Problem::Unreachable,
            DropReason::TooBig => Problem::TooBig(MTU),
            _ => return,
        };
        if self.icmp_rate.allow(now)
            && let Ok(header) = IpHeader::parse(packet)
            && let Some(error) = icmp::error(problem, &header, packet)
        {
            sink.deliver(Offload::None, &error);
        }
    }
}
