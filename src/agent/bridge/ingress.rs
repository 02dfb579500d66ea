//! Decides where a packet from the plain network goes: to this host, into the mesh, or to another router.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::egress::{Egress, Origin, Refusal};
use super::ports::Port;
use super::routers::Routers;
use crate::agent::datapath::{Outputs, Shared};
use crate::forward::{AddressBook, Forwarder, Sink, Table};
use crate::olsr::LinkId;
use crate::os::poller::Poller;
use crate::overlay::DropReason;
use crate::packet::{IpHeader, Offload, icmp_error};
use crate::plain::frame::Frame;
use crate::plain::{NextHop, hop};
use crate::time::{Time, TokenBucket};

/// The tables that stay fixed while one batch of frames is read, and the time of that batch.
#[derive(Clone, Copy)]
pub struct Batch<'a> {
    pub now: Time,
    pub table: &'a Table,
    pub egress: &'a Egress,
    pub routers: &'a Routers,
}

/// The packet path of the bridge's thread.
pub struct Ingress {
    forwarder: Forwarder,
    outputs: Outputs,
    shared: Arc<Shared>,
    /// The host's addresses on all of its links. The kernel itself takes the packets for these.
    host_addresses: Vec<IpAddr>,
    /// This limits the ICMP errors to plain routers and to members together.
    icmp_rate: TokenBucket,
    scratch: Vec<u8>,
}

impl Ingress {
    pub fn new(shared: &Arc<Shared>) -> io::Result<Self> {
        Ok(Self {
            forwarder: shared.new_forwarder(),
            outputs: Outputs::new(shared.clone())?,
            shared: shared.clone(),
            host_addresses: Vec::new(),
            icmp_rate: TokenBucket::new(icmp_error::SPACING, icmp_error::BURST),
            scratch: Vec::new(),
        })
    }

    pub fn set_host_addresses(&mut self, addresses: Vec<IpAddr>) {
        self.host_addresses = addresses;
    }

    /// Returns a descriptor that is readable when a full link has room, and so [`Self::release_waiting`] is
    /// due.
    pub fn readiness(&self) -> &Poller {
        self.outputs.outlets.readiness()
    }

    /// Returns when [`Self::release_waiting`] is due at the latest.
    pub fn poll_timeout(&self) -> Time {
        self.forwarder.poll_timeout().min(self.outputs.outlets.poll_timeout())
    }

    /// Sends what it can of the packets that wait for keys, a route or room on their link.
    pub fn release_waiting(&mut self, now: Time, table: &Table) {
        self.outputs.outlets.refill();
        self.outputs.outlets.handle_timeout(now);
        self.forwarder.release_held(now, table, &mut self.outputs);
    }

    /// Sends all that the batch has put into the mesh.
    pub fn flush(&mut self, table: &Table) {
        self.forwarder.flush(table, &mut self.outputs);
    }

    /// Takes an Ethernet frame from the data socket of `port`.
    pub fn handle_frame(&mut self, batch: Batch, port: &Port, bytes: &[u8]) -> Result<(), DropReason> {
        let frame = Frame::parse(bytes)?;
        let destination = frame.header.destination;
        let book = &batch.table.book;
        if !is_routable(&frame.header, port) {
            return Ok(());
        }
        if book.is_own(destination) && self.shared.switch.wants(frame.packet) {
            frame.packet.clone_into(&mut self.scratch);
            self.forwarder.bridge(
                batch.now,
                batch.table,
                frame.offload,
                &mut self.scratch,
                &mut self.outputs,
            );
            return Ok(());
        }
        if book.is_own(destination) || self.host_addresses.contains(&destination) {
            self.answer_ping_for_host(batch, port, &frame);
            return Ok(());
        }
        let Err(refusal) = self.forward(batch, &frame) else { return Ok(()) };
        if self.icmp_rate.allow(batch.now)
            && let Some(error) = refusal.icmp_error(port.address(), &frame.header, frame.packet)
        {
            batch.egress.send(Offload::None, &error, Origin::Local, &mut self.scratch).ok();
        }
        Err(refusal.reason)
    }

    /// Sends an ICMP error to the member, or to this host, whose packet could not go to the plain network.
    pub fn send_error_to_mesh(&mut self, now: Time, table: &Table, error: &mut [u8]) {
        if !self.icmp_rate.allow(now) {
            return;
        }
        if IpHeader::parse(error).is_ok_and(|header| table.book.is_own(header.destination)) {
            self.outputs.deliver(Offload::None, error);
        } else {
            self.forwarder.outbound(now, table, Offload::None, error, &mut self.outputs);
        }
    }

    /// Passes a packet on, into the mesh or to the next plain router.
    fn forward(&mut self, batch: Batch, frame: &Frame) -> Result<(), Refusal> {
        let Frame { offload, ref header, packet, .. } = *frame;
        if !leads_into_mesh(&batch.table.book, batch.egress, header.destination) {
            return batch.egress.send(offload, packet, Origin::Forwarded, &mut self.scratch);
        }
        if hop::is_expired(header, packet) {
            return Err(DropReason::HopLimit.into());
        }
        packet.clone_into(&mut self.scratch);
        hop::decrement_hop_limit(header, &mut self.scratch);
        self.forwarder.bridge(batch.now, batch.table, offload, &mut self.scratch, &mut self.outputs);
        Ok(())
    }

    /// Answers a ping in the kernel's place.
    /// The kernel gets the packet too, but can answer only if it has a route.
    fn answer_ping_for_host(&mut self, batch: Batch, port: &Port, Frame { header, packet, .. }: &Frame) {
        let is_neighbor = batch.routers.has_link(LinkId { local: port.address(), remote: header.source });
        let is_on_link = is_neighbor && port.interface.network.contains(header.source);
        let kernel_can_answer = is_on_link || self.shared.installs_routes.load(Relaxed);
        // The host's other addresses are no business of the plain network's.
        let is_announced =
            batch.table.book.is_own(header.destination) || batch.egress.port(header.destination).is_some();
        if is_announced
            && !kernel_can_answer
            && let Some(reply) = hop::echo_reply(header, packet)
        {
            batch.egress.send(Offload::None, &reply, Origin::Local, &mut self.scratch).ok();
        }
    }
}

/// Whether a packet is one that a router may act on:
/// unicast, not from a link-local address, and of the port's family.
fn is_routable(header: &IpHeader, port: &Port) -> bool {
    let is_link_local = matches!(header.source, IpAddr::V6(source) if source.is_unicast_link_local());
    !header.destination.is_multicast()
        && !is_link_local
        && header.source.is_ipv4() == port.address().is_ipv4()
}

fn leads_into_mesh(book: &AddressBook, egress: &Egress, destination: IpAddr) -> bool {
    book.is_in_mesh(destination) || egress.next_hop(destination) == Some(NextHop::Mesh)
}
