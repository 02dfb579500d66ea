//! Where a packet from the plain network goes: to this host, into the mesh, or to another router.

use std::net::IpAddr;

use super::egress::{Egress, Refusal};
use super::ports::Port;
use super::thread::Thread;
use crate::forward::{AddressBook, Table};
use crate::olsr::LinkId;
use crate::overlay::DropReason;
use crate::packet::Offload;
use crate::plain::frame::Frame;
use crate::plain::{NextHop, hop};
use crate::time::Time;

impl Thread {
    pub(super) fn handle_data(
        &mut self,
        now: Time,
        table: &Table,
        egress: &Egress,
        port: &Port,
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        let frame = Frame::parse(bytes)?;
        let (Frame { offload, header, packet, .. }, book) = (&frame, &table.book);
        let is_link_local =
            |address| matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
        if header.destination.is_multicast()
            || is_link_local(header.source)
            || header.source.is_ipv4() != port.address().is_ipv4()
        {
            return Ok(());
        }
        if book.is_own(header.destination) && self.shared.switch.wants(packet) {
            self.forwarder.bridge(now, table, *offload, packet, &mut self.outputs);
            return Ok(());
        }
        if book.is_own(header.destination) || self.host_addresses.contains(&header.destination) {
            self.answer_for_host(book, egress, port, &frame);
            return Ok(());
        }
        let outcome = match egress.way(header.destination) {
            way if !book.is_in_mesh(header.destination) && way != Some(NextHop::Mesh) => {
                egress.send(*offload, packet, true, &mut self.out)
            }
            _ if hop::is_expired(header, packet) => Err(DropReason::HopLimit.into()),
            _ => {
                let mut copy = std::mem::take(&mut self.out);
                (*packet).clone_into(&mut copy);
                hop::take(header, &mut copy);
                self.forwarder.bridge(now, table, *offload, &copy, &mut self.outputs);
                self.out = copy;
                Ok(())
            }
        };
        outcome.map_err(|refusal| self.refuse(now, egress, port, &frame, &refusal))
    }

    /// The kernel has this packet too, but can answer only a router that it has a route to.
    fn answer_for_host(
        &mut self,
        book: &AddressBook,
        egress: &Egress,
        port: &Port,
        Frame { header, packet, .. }: &Frame,
    ) {
        let link = LinkId { local: port.address(), remote: header.source };
        let is_neighbor = self.bridges.values().any(|(bridge, _)| bridge.router.has_link(link));
        let is_on_link = is_neighbor && port.interface.network.contains(header.source);
        // Only for what we announce: the host's other addresses are no business of the plain network's.
        let is_announced = book.is_own(header.destination) || egress.port(header.destination).is_some();
        if let Some(reply) =
            hop::echo_reply(header, packet).filter(|_| is_announced && !is_on_link && !self.has_routes)
        {
            egress.send(Offload::None, &reply, false, &mut self.out).ok();
        }
    }

    fn refuse(
        &mut self,
        now: Time,
        egress: &Egress,
        port: &Port,
        frame: &Frame,
        refusal: &Refusal,
    ) -> DropReason {
        if self.error_rate.allow(now)
            && let Some(error) = refusal.error_from(port.address(), &frame.header, frame.packet)
        {
            egress.send(Offload::None, &error, false, &mut self.out).ok();
        }
        refusal.reason
    }
}
