//! Opens the frames that are meant for this node. Packets go to the host, and all else to the control plane.

use std::sync::atomic::Ordering::Relaxed;

use tracing::debug;

use super::firewall::Filter;
use super::{Arrival, Report, Sink, Table};
use crate::overlay::frame::{Kind, OVERHEAD};
use crate::overlay::{DropReason, Gate, Via};
use crate::packet::{Coalescer, IpHeader, Mergeable};

/// A control frame holds at most an OLSR packet.
/// The queue for them is bounded by count, so their size must be too.
const MAX_CONTROL_FRAME: usize = 2048;

/// The last stage of the inbound direction.
pub struct Delivery {
    /// The gate turns away the handshake frames of strangers before they reach the control plane.
    gate: Gate,
    filter: Filter,
    coalescer: Coalescer,
}

impl Delivery {
    pub fn new(gate: Gate, filter: Filter, mergeable: Mergeable) -> Self {
        Self { gate, filter, coalescer: Coalescer::new(mergeable) }
    }

    /// Takes a frame that came directly, or the inner frame of one that was relayed.
    pub fn handle_frame(
        &mut self,
        table: &Table,
        via: Via,
        arrival: Arrival,
        frame: &mut [u8],
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        match Kind::of(frame)? {
            Kind::Packet => {
                let (_, packet) = self.open_packet(table, via, arrival, frame)?;
                self.coalescer.push_finished(packet, &mut |offload, packet| sink.deliver(offload, packet));
            }
            Kind::UnsummedPacket => {
                let (header, packet) = self.open_packet(table, via, arrival, frame)?;
                self.coalescer
                    .push_unsummed(header, packet, &mut |offload, packet| sink.deliver(offload, packet))?;
            }
            Kind::Control if frame.len() <= MAX_CONTROL_FRAME => {
                let session = table.session_of(frame)?;
                let payload = session.open(frame)?.to_vec();
                sink.report(Report::Control { session: session.clone(), via, payload });
            }
            Kind::Knock | Kind::Cookie | Kind::Initiation | Kind::Response | Kind::Finish => {
                self.gate.admit(frame).inspect_err(|reason| {
                    debug!(%via, %reason, "handshake frame refused, as it is damaged or of another mesh");
                })?;
                sink.report(Report::Handshake { via, frame: frame.to_vec() });
            }
            // The control frame is too long, and the others do not belong here.
            Kind::Control
            | Kind::RelayedPacket
            | Kind::RelayedControl
            | Kind::PacketPiece
            | Kind::ControlPiece
            | Kind::Detour => {
                return Err(DropReason::Malformed);
            }
        }
        Ok(())
    }

    /// Delivers the packets that wait to be merged with their successors.
    pub fn flush(&mut self, sink: &mut impl Sink) {
        self.coalescer.flush(&mut |offload, packet| sink.deliver(offload, packet));
    }

    pub fn filter(&mut self) -> &mut Filter {
        &mut self.filter
    }

    /// Opens a packet in place, and checks it against its sender's certificate and the firewall.
    #[inline]
    fn open_packet<'frame>(
        &mut self,
        table: &Table,
        via: Via,
        arrival: Arrival,
        frame: &'frame mut [u8],
    ) -> Result<(IpHeader, &'frame [u8]), DropReason> {
        let session = table.session_of(frame)?;
        let packet = session.open(frame)?;
        // A relayed frame has been counted already, on the session with the last hop.
        if let Via::Direct(_) = via {
            session.received.fetch_add((packet.len() + OVERHEAD) as u64, Relaxed);
        }
        let sender = &session.terms.peer;
        let header = IpHeader::parse(packet)?;
        table.book.admit(sender, header.source, header.destination)?;
        self.filter.admit(arrival.now, table, sender, &header, packet)?;
        header.apply_outer_ecn(arrival.ecn, packet)?;
        Ok((header, packet))
    }
}
