//! Decides what becomes of each packet from this host: it is sealed and sent, held, or refused.

use std::sync::Arc;

use etherparse::IpNumber;

use super::batch::Batch;
use super::firewall::{Conntrack, Tracker};
use super::flows::Flows;
use super::held::{HOLD_TIMEOUT, Held};
use super::multicast::Origin;
use super::packer::Packer;
use super::sealer::Route;
use super::sizes::{MAX_OVERHEAD, MAX_RUN_BYTES, MTU};
use super::{Path, Report, Sink, Table};
use crate::overlay::{Counters, DropReason};
use crate::packet::icmp_error::{self, Problem};
use crate::packet::{Ecn, IpHeader, Offload, Segments};
use crate::time::{Time, TokenBucket};
use crate::trust::NodeId;

/// A packet from this host that waits for keys or a route.
struct HeldPacket {
    offload: Offload,
    bytes: Vec<u8>,
}

/// The direction from this host into the mesh.
pub struct Outbound {
    /// The overlay's own UDP port.
    overlay_port: u16,
    tracker: Tracker,
    flows: Flows,
    packer: Packer,
    held: Held<HeldPacket>,
    multicast: Origin,
    icmp_rate: TokenBucket,
    counters: Arc<Counters>,
}

impl Outbound {
    pub fn new(overlay_port: u16, conntrack: Arc<Conntrack>, flows: Flows, counters: Arc<Counters>) -> Self {
        Self {
            overlay_port,
            tracker: Tracker::new(conntrack.clone()),
            multicast: Origin::new(Tracker::new(conntrack), counters.clone()),
            flows,
            packer: Packer::new(counters.clone()),
            held: Held::new(HOLD_TIMEOUT),
            icmp_rate: TokenBucket::new(icmp_error::SPACING, icmp_error::BURST),
            counters,
        }
    }

    /// Takes a packet, and may destroy it.
    pub fn handle_packet(
        &mut self,
        now: Time,
        table: &Table,
        offload: Offload,
        packet: &mut [u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) {
        match self.send(now, table, offload, packet, batch, sink) {
            Ok(()) => {}
            Err(DropReason::NotUnicast) => {
                self.multicast.handle_packet(now, table, offload, packet, batch, sink)
            }
            Err(reason) => self.refuse(now, reason, packet, sink),
        }
    }

    /// Sends the held packets for which there are now a path and keys, and refuses those that have waited too
    /// long.
    pub fn release_held(&mut self, now: Time, table: &Table, batch: &mut Batch, sink: &mut impl Sink) {
        self.multicast.release_held(now, table, batch, sink);
        for mut waiting in self.held.take_all() {
            let HeldPacket { offload, bytes } = &mut waiting.packet;
            let is_expired = now >= waiting.until;
            match table.path(waiting.destination) {
                Ok(Path { end_to_end: Some(_), .. }) => {
                    self.handle_packet(now, table, *offload, bytes, batch, sink)
                }
                Ok(_) if is_expired => self.refuse(now, DropReason::NoKey, bytes, sink),
                Err(reason) if is_expired => self.refuse(now, reason, bytes, sink),
                Ok(_) => {
                    // The route may have come back without its keys.
                    // The first packet to each member asks for them.
                    if !self.held.has_packet_for(waiting.destination) {
                        sink.report(Report::KeysNeeded(waiting.destination));
                    }
                    self.held.put_back(waiting);
                }
                Err(_) => self.held.put_back(waiting),
            }
        }
    }

    /// Seals the small packets that have gathered.
    pub fn flush(&mut self, table: &Table, batch: &mut Batch, sink: &mut impl Sink) {
        self.packer.flush(table, batch, sink);
    }

    /// The time at which `release_held` is due even without a new table.
    #[inline]
    pub fn poll_timeout(&self) -> Time {
        self.held.deadline().min(self.multicast.poll_timeout())
    }

    fn send(
        &mut self,
        now: Time,
        table: &Table,
        offload: Offload,
        packet: &mut [u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let segments = Segments::parse(offload, packet)?;
        let header = &segments.header;
        if self.is_overlays_own(table, header, packet) {
            return Err(DropReason::OverlayLoop);
        }
        let destination = table.book.destination(header.destination)?;
        let is_own_gateway = destination == table.book.own.id;
        if is_own_gateway && table.book.bridges(header.destination) {
            // The sink passes the packet on to the plain network.
            self.tracker.track(now, header, packet);
            sink.deliver(offload, packet);
            return Ok(());
        }
        if segments.size(0) > max_segment_size(header) {
            return Err(DropReason::TooBig);
        }
        match table.paths.get(&destination) {
            Some(path @ Path { end_to_end: Some(session), .. }) => {
                self.tracker.track(now, header, packet);
                let flow = self.flows.bucket_of(header, packet);
                let lane = self.flows.lane_of(now, flow, session);
                // A stream has no outer header, so a mark stays inside (RFC 6040's compatibility mode).
                let ecn = if path.endpoint.is_tcp { Ecn::NOT_CAPABLE } else { header.ecn };
                let label = path.label(ecn, lane, flow, sink)?;
                // With no relay to queue them apart, lanes that go to one thread may as well share frames.
                let lane = if path.is_direct() { label.lane } else { lane };
                let route = Route { table, destination, path, session, lane, label };
                self.packer.pack(route, &segments, packet, batch, sink)
            }
            Some(_) => self.hold(now, destination, offload, packet, Report::KeysNeeded, sink),
            None if is_own_gateway => Err(DropReason::NoRoute),
            // The route may yet be found or repaired.
            None => self.hold(now, destination, offload, packet, Report::RouteNeeded, sink),
        }
    }

    /// Whether the packet is one of the overlay's own datagrams, which a route of the host's has led into the
    /// TUN. Sending it would wrap it again on every round.
    ///
    /// The port alone does not tell: an exit that listens on 443 also carries the answers of web servers.
    #[inline]
    fn is_overlays_own(&self, table: &Table, header: &IpHeader, packet: &[u8]) -> bool {
        let is_from_own_port = header.transport().is_some()
            && packet[header.size..].starts_with(&self.overlay_port.to_be_bytes());
        let is_own_udp = || header.protocol == IpNumber::UDP && table.book.is_own(header.source);
        is_from_own_port && (table.endpoints.contains(&header.destination) || is_own_udp())
    }

    /// Has a packet wait, and sends `request` to the control plane unless an earlier packet has lately done
    /// so.
    fn hold(
        &mut self,
        now: Time,
        destination: NodeId,
        offload: Offload,
        packet: &[u8],
        request: fn(NodeId) -> Report,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let copy = || HeldPacket { offload, bytes: packet.to_vec() };
        let admission = self.held.push(now, destination, packet.len(), copy);
        if admission.should_ask {
            sink.report(request(destination));
        }
        admission.outcome
    }

    /// Counts a packet that goes nowhere, and tells its sender where ICMP has an error for the reason.
    fn refuse(&mut self, now: Time, reason: DropReason, packet: &[u8], sink: &mut impl Sink) {
        self.counters.count(reason);
        let problem = match reason {
            DropReason::NoRoute | DropReason::NoKey => Problem::Unreachable,
            DropReason::TooBig => Problem::TooBig(MTU),
            _ => return,
        };
        if self.icmp_rate.allow(now)
            && let Ok(header) = IpHeader::parse(packet)
            && let Some(error) = icmp_error::about(problem, &header, packet)
        {
            sink.deliver(Offload::None, &error);
        }
    }
}

/// A packet that may be fragmented can exceed the MTU: it goes whole, in a frame that is sent in pieces.
#[inline]
fn max_segment_size(header: &IpHeader) -> usize {
    if header.may_fragment { MAX_RUN_BYTES - MAX_OVERHEAD } else { MTU }
}
