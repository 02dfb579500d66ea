//! Opens the frames that are meant for this node. Packets go to the host, and all else to the control plane.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::debug;

use super::firewall::Filter;
use super::group::Group;
use super::{Arrival, Report, Sink, Table, bundle};
use crate::overlay::frame::{self, Kind};
use crate::overlay::{Counters, DropReason, KeyIndex, Session, Via, Window};
use crate::packet::{Coalescer, Ecn, IpHeader, Mergeable};
use crate::time::Time;

/// A control frame holds at most an OLSR packet.
/// The queue for them is bounded by count, so their size must be too.
const MAX_CONTROL_FRAME: usize = 2048;

/// What the packets of one group have in common.
#[derive(Clone, Copy)]
struct Source<'a> {
    table: &'a Table,
    session: &'a Session,
    arrival: Arrival,
}

/// The last stage of the inbound direction.
pub struct Delivery {
    filter: Filter,
    coalescer: Coalescer,
    /// The session that brought the packet that was admitted last, which the coalescer may be gathering.
    last_admitted: KeyIndex,
    counters: Arc<Counters>,
}

impl Delivery {
    pub fn new(filter: Filter, mergeable: Mergeable, counters: Arc<Counters>) -> Self {
        Self { filter, coalescer: Coalescer::new(mergeable), last_admitted: KeyIndex::UNKNOWN, counters }
    }

    /// Takes frames that came directly, or the inner frames of some that were relayed. An error applies to
    /// all of them. What is wrong with only one is counted here.
    pub fn handle_frames(
        &mut self,
        table: &Table,
        via: Via,
        arrival: Arrival,
        frames: &mut Group,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        match Kind::of(frames.first())? {
            kind @ (Kind::Packet | Kind::UnsummedPacket | Kind::Bundle) => {
                let session = table.session_of(frames.first())?;
                let bytes = self.open_all(Source { table, session, arrival }, kind, frames, sink)?;
                // A relayed frame has been counted already, on the session with the last hop.
                if let Via::Direct(_) = via {
                    session.received.fetch_add(bytes as u64, Relaxed);
                }
                Ok(())
            }
            kind => {
                frames.frames().try_for_each(|frame| self.report(table, via, arrival.now, kind, frame, sink))
            }
        }
    }

    /// Delivers the packets that wait to be merged with their successors.
    pub fn flush(&mut self, sink: &mut impl Sink) {
        self.coalescer.flush(&mut |offload, packet| sink.deliver(offload, packet));
    }

    pub fn filter(&mut self) -> &mut Filter {
        &mut self.filter
    }

    /// Hands a control or handshake frame to the control plane.
    fn report(
        &self,
        table: &Table,
        via: Via,
        arrived: Time,
        kind: Kind,
        frame: &mut [u8],
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        match kind {
            Kind::Control if frame.len() <= MAX_CONTROL_FRAME => {
                let session = table.session_of(frame)?;
                let payload = session.open(frame)?.to_vec();
                sink.report(Report::Control { session: session.clone(), via, payload, arrived });
            }
            Kind::Knock | Kind::Cookie | Kind::Initiation | Kind::Response | Kind::Finish | Kind::CatchUp => {
                table.gates.admit(frame).inspect_err(|reason| {
                    debug!(%via, %reason, "handshake frame refused, as it is damaged or of another mesh");
                })?;
                sink.report(Report::Handshake { via, frame: frame.to_vec() });
            }
            // The control frame is too long, and the others do not belong here.
            _ => return Err(DropReason::Malformed),
        }
        Ok(())
    }

    /// Opens frames of packets under one lock of their replay window. Returns the bytes of those that opened.
    fn open_all(
        &mut self,
        source: Source,
        kind: Kind,
        frames: &mut Group,
        sink: &mut impl Sink,
    ) -> Result<usize, DropReason> {
        let header = frames.first().first_chunk().ok_or(DropReason::Malformed)?;
        let mut window = source.session.window(frame::counter(header));
        let mut bytes = 0;
        for frame in frames.frames() {
            match self.open(source, &mut window, kind, frame, sink) {
                Ok(()) => bytes += frame.len(),
                Err(reason) => self.counters.count(reason),
            }
        }
        Ok(bytes)
    }

    /// Opens one frame, and fails only if it is forged or replayed.
    #[inline]
    fn open(
        &mut self,
        source: Source,
        window: &mut Window,
        kind: Kind,
        frame: &mut [u8],
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let session = source.session;
        let (header, payload, tag) = frame::split(frame)?;
        if kind == Kind::UnsummedPacket
            && self.may_continue(source)
            && self.coalescer.may_append(payload.len())
        {
            let decrypt =
                |from: &[u8], to: &mut [u8]| window.admit(session.decrypt_into(header, from, tag, to)?);
            if !self
                .coalescer
                .append_decoded(payload, decrypt, &mut |offload, packet| sink.deliver(offload, packet))?
            {
                self.take_packet(source, kind, payload, sink);
            }
            return Ok(());
        }
        let (counter, mut payload) = session.decrypt(frame)?;
        window.admit(counter)?;
        if kind != Kind::Bundle {
            self.take_packet(source, kind, payload, sink);
            return Ok(());
        }
        while !payload.is_empty() {
            match bundle::pop(&mut payload) {
                Ok((kind, packet)) => self.take_packet(source, kind, packet, sink),
                Err(reason) => self.counters.count(reason),
            }
        }
        Ok(())
    }

    /// Whether a packet that continues the one being gathered needs no checks of its own: it then has the
    /// same sender, addresses, ports and flags, and no congestion mark to take.
    #[inline]
    fn may_continue(&self, source: Source) -> bool {
        self.last_admitted == source.session.terms.local_index
            && source.arrival.ecn != Ecn::CONGESTION_EXPERIENCED
    }

    /// Passes an opened packet on to the host, or counts why not.
    #[inline]
    fn take_packet(&mut self, source: Source, kind: Kind, packet: &mut [u8], sink: &mut impl Sink) {
        let deliver = &mut |offload, packet: &[u8]| sink.deliver(offload, packet);
        if kind == Kind::UnsummedPacket && self.may_continue(source) && self.coalescer.append(packet, deliver)
        {
            return;
        }
        let outcome = self.admit(source, packet).and_then(|header| {
            if kind == Kind::UnsummedPacket {
                self.coalescer.push_unsummed(header, packet, deliver)?;
            } else {
                self.coalescer.push_finished(packet, deliver);
            }
            // This comes last, because after an error the coalescer still holds an earlier packet, which
            // may be another session's.
            self.last_admitted = source.session.terms.local_index;
            Ok(())
        });
        self.counters.count_failure(outcome);
    }

    /// Checks a packet against its sender's certificate and the firewall, and gives it any congestion mark.
    #[inline]
    fn admit(
        &mut self,
        Source { table, session, arrival }: Source,
        packet: &mut [u8],
    ) -> Result<IpHeader, DropReason> {
        let sender = &session.terms.peer;
        let header = IpHeader::parse(packet)?;
        table.book.admit(sender, header.source, header.destination)?;
        self.filter.admit(arrival.now, table, sender, &header, packet)?;
        header.apply_outer_ecn(arrival.ecn, packet)?;
        Ok(header)
    }
}
