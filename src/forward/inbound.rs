//! From the mesh to this host, to the control plane, or on to the next hop.

use super::ip::IpHeader;
use super::{Ecn, Forwarder, Report, Sink, Table};
use crate::overlay::frame::Kind;
use crate::overlay::{DropReason, Endpoint, Via};

/// A control frame holds at most an OLSR packet, and the queue for them is bounded by count.
const MAX_CONTROL_FRAME: usize = 2048;

impl Forwarder {
    /// Takes the datagrams that lie `stride` apart in `buffer`.
    pub fn inbound(
        &mut self,
        table: &Table,
        from: Endpoint,
        ecn: Ecn,
        buffer: &mut [u8],
        stride: usize,
        sink: &mut impl Sink,
    ) {
        if buffer.is_empty() {
            self.counters.count(DropReason::Malformed);
        }
        for start in (0..buffer.len()).step_by(stride.max(1)) {
            let datagram = start..buffer.len().min(start + stride);
            match self.receive(table, from, ecn, &mut buffer[datagram.clone()], sink) {
                Ok(Some(next_hop)) => self.relayed.push(&next_hop, ecn, datagram),
                Ok(None) => {}
                Err(reason) => self.counters.count(reason),
            }
            if self.relayed.is_full() {
                self.relayed.flush(buffer, sink);
            }
        }
        self.relayed.flush(buffer, sink);
    }

    /// Returns the next hop of a datagram that is to be passed on.
    fn receive(
        &mut self,
        table: &Table,
        from: Endpoint,
        ecn: Ecn,
        datagram: &mut [u8],
        sink: &mut impl Sink,
    ) -> Result<Option<Endpoint>, DropReason> {
        let kind = Kind::of(datagram)?;
        if !matches!(kind, Kind::RelayedPacket | Kind::RelayedControl) {
            return self.accept(table, Via::Direct(from), ecn, datagram, sink).map(|()| None);
        }
        let (sealed, rest) = datagram.split_first_chunk_mut().ok_or(DropReason::Malformed)?;
        let (position, inner) = rest.split_first_mut().ok_or(DropReason::Malformed)?;
        let opened = self.waybills.open(table, sealed)?;
        opened.admit(*position)?;
        let waybill = opened.waybill;
        if waybill.destination == table.book.own.id {
            let outcome = self.accept(table, Via::Relayed(waybill.source), ecn, inner, sink);
            if outcome == Err(DropReason::UnknownKey) && table.paths.contains_key(&waybill.source) {
                sink.report(Report::KeysNeeded(waybill.source));
            }
            return outcome.map(|()| None);
        }
        let next_hop;
        (*sealed, next_hop) = opened.reseal(table, kind)?;
        Ok(Some(next_hop))
    }

    /// Takes a frame that is meant for this node.
    fn accept(
        &mut self,
        table: &Table,
        via: Via,
        ecn: Ecn,
        frame: &mut [u8],
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        match Kind::of(frame)? {
            kind @ (Kind::Packet | Kind::UnsummedPacket) => {
                let session = table.session_of(frame)?;
                let packet = session.open(frame)?;
                let header = IpHeader::parse(packet)?;
                table.book.admit(&session.terms.peer, header.source, header.destination)?;
                header.apply_outer_ecn(ecn, packet)?;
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
            Kind::Control | Kind::RelayedPacket | Kind::RelayedControl => return Err(DropReason::Malformed),
        }
        Ok(())
    }
}
