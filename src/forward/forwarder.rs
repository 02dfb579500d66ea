//! One thread's packet path, which joins the two directions.

use std::sync::Arc;

use super::batch::Batch;
use super::delivery::Delivery;
use super::firewall::{Conntrack, Filter};
use super::flows::Flows;
use super::inbound::Inbound;
use super::outbound::Outbound;
use super::{AddressBook, Arrival, Received, Sink, Table};
use crate::overlay::{Counters, DropReason};
use crate::packet::{IpHeader, Mergeable, Offload};
use crate::time::Time;

/// The packet path of one thread.
/// Its caller passes in a batch of packets or datagrams, and then calls `flush`.
pub struct Forwarder {
    outbound: Outbound,
    inbound: Inbound,
    /// Both directions gather their outgoing datagrams here.
    batch: Batch,
    counters: Arc<Counters>,
    /// The serial of the table against which the held packets were last tried.
    tried_serial: u64,
}

impl Forwarder {
    /// `port` is the overlay's own UDP port.
    pub fn new(counters: Arc<Counters>, conntrack: Arc<Conntrack>, port: u16, mergeable: Mergeable) -> Self {
        let delivery = Delivery::new(Filter::new(conntrack.clone()), mergeable, counters.clone());
        let flows = Flows::new(conntrack.derive_seed());
        Self {
            outbound: Outbound::new(port, conntrack, flows, counters.clone()),
            inbound: Inbound::new(delivery, counters.clone()),
            batch: Batch::new(),
            counters,
            tried_serial: 0,
        }
    }

    /// Takes a packet from this host, and may destroy it.
    #[inline]
    pub fn outbound(
        &mut self,
        now: Time,
        table: &Table,
        offload: Offload,
        packet: &mut [u8],
        sink: &mut impl Sink,
    ) {
        self.outbound.handle_packet(now, table, offload, packet, &mut self.batch, sink);
    }

    /// Takes the `runs` of datagrams from the mesh that lie in `buffer`, in rising order.
    pub fn inbound(
        &mut self,
        now: Time,
        table: &Table,
        buffer: &mut [u8],
        runs: impl IntoIterator<Item = Received>,
        sink: &mut impl Sink,
    ) {
        // Later frames must not overtake those that wait.
        if self.inbound.has_held() {
            self.release_held(now, table, sink);
        }
        self.inbound.handle_runs(table, buffer, runs, &mut self.batch, sink);
    }

    /// Takes a single datagram from the mesh.
    pub fn inbound_datagram(
        &mut self,
        table: &Table,
        arrival: Arrival,
        datagram: &mut [u8],
        sink: &mut impl Sink,
    ) {
        let run = Received { arrival, bytes: 0..datagram.len(), stride: datagram.len() };
        self.inbound(arrival.now, table, datagram, [run], sink);
    }

    /// Takes a packet from the plain network that is for this node, for a member, or for a network behind
    /// one.
    pub fn bridge(
        &mut self,
        now: Time,
        table: &Table,
        offload: Offload,
        packet: &mut [u8],
        sink: &mut impl Sink,
    ) {
        let outcome = self.try_bridge(now, table, offload, packet, sink);
        self.counters.count_failure(outcome);
    }

    fn try_bridge(
        &mut self,
        now: Time,
        table: &Table,
        offload: Offload,
        packet: &mut [u8],
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let header = IpHeader::parse(packet)?;
        // With any other source the packet would pass for one of ours, or of a network that we vouch for.
        if !table.book.bridges(header.source) {
            return Err(DropReason::SpoofedSource);
        }
        if ends_here(&table.book, &header) {
            self.inbound.filter().admit(now, table, &table.book.own, &header, packet)?;
            sink.deliver(offload, packet);
        } else {
            self.outbound(now, table, offload, packet, sink);
        }
        Ok(())
    }

    /// Sends the held packets for which `table` has a path and keys, and drops those that have waited too
    /// long. Call it before anything else that uses a table, so that later packets do not overtake them.
    pub fn release_held(&mut self, now: Time, table: &Table, sink: &mut impl Sink) {
        if self.tried_serial == table.serial && now < self.poll_timeout() {
            return;
        }
        self.tried_serial = table.serial;
        self.inbound.release_held(now, table, &mut self.batch, sink);
        self.outbound.release_held(now, table, &mut self.batch, sink);
    }

    /// The time at which `release_held` is due even without a new table.
    #[inline]
    pub fn poll_timeout(&self) -> Time {
        self.outbound.poll_timeout().min(self.inbound.poll_timeout())
    }

    /// Ends a batch: whatever was gathered goes out.
    pub fn flush(&mut self, table: &Table, sink: &mut impl Sink) {
        self.outbound.flush(table, &mut self.batch, sink);
        self.batch.flush(sink);
        self.inbound.flush(sink);
    }
}

/// Whether a packet is for this node, or for a network that this node reaches without the mesh.
fn ends_here(book: &AddressBook, header: &IpHeader) -> bool {
    if book.is_own(header.destination) {
        return true;
    }
    match book.destination(header.destination) {
        Ok(member) => member == book.own.id,
        Err(_) => book.serves(header.destination),
    }
}
