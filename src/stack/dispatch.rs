//! Takes each arriving packet to its flow, and each leaving one to the mesh or back in.

use std::io::ErrorKind;
use std::rc::Rc;

use super::flows::Flow;
use super::fragments::{self, Fragment};
use super::packet::{Content, Packet, SHORT_HEADER_SIZE};
use super::switch::{Arrival, Arrivals};
use super::{Protocol, Stack};
use crate::forward::MTU;
use crate::os::host;
use crate::overlay::DropReason;
use crate::packet::icmp::{self, Problem};
use crate::packet::{IpHeader, Offload, for_each_wire_packet};

/// Packets taken before the flows' own tasks get a turn.
const TURN: usize = 32;

impl Stack {
    pub(super) async fn dispatch_all(self: Rc<Self>, mut arrivals: Arrivals) {
        let mut batch = Vec::new();
        while arrivals.recv_many(&mut batch, TURN).await > 0 {
            for arrival in batch.drain(..) {
                self.switch.dequeued(&arrival);
                self.counters.count_failure(self.dispatch(arrival));
            }
            self.wire.flush();
            if !arrivals.is_empty() {
                tokio::task::yield_now().await;
            }
        }
    }

    fn dispatch(
        self: &Rc<Self>,
        Arrival { offload, packet: mut bytes, is_local }: Arrival,
    ) -> Result<(), DropReason> {
        let header = IpHeader::parse(&bytes)?;
        if let Some(fragment) = Fragment::parse(&header, &bytes) {
            let whole = self.reassembler.borrow_mut().add(host::now(), &header, &bytes, &fragment);
            // A fragment within a fragment could go on for ever.
            let is_whole = |whole: &Vec<u8>| {
                IpHeader::parse(whole).is_ok_and(|header| Fragment::parse(&header, whole).is_none())
            };
            return whole.filter(is_whole).map_or(Ok(()), |packet| {
                self.dispatch(Arrival { offload: Offload::None, packet, is_local })
            });
        }
        let packet = Packet::parse(&bytes).ok_or(DropReason::NotServed)?;
        let flow = self.flows.borrow().table.get(&packet.flow).cloned();
        match (flow, packet.content, offload) {
            (Some(Flow::Guest(flow)), ..) => {
                let port_at = packet.local_port_at;
                flow.deliver(offload, &mut bytes, port_at)
            }
            (None, ..) if !is_local && self.is_for_host(&packet) => {
                self.wire.give_to_host(offload, &bytes);
                Ok(())
            }
            (.., Offload::None) if !packet.has_right_checksum() => Err(DropReason::Malformed),
            (.., Offload::Segments { .. }) if packet.flow.protocol == Protocol::Udp => {
                let each = |plain: &[u8]| {
                    self.counters.count_failure(self.dispatch(Arrival {
                        offload: Offload::None,
                        packet: plain.into(),
                        is_local,
                    }))
                };
                for_each_wire_packet(offload, &bytes, &mut Vec::new(), each)
            }
            (Some(Flow::Tcp(connection)), ..) => connection.borrow_mut().receive(self, &packet, &bytes),
            (Some(Flow::Datagrams(flow)), Content::Error { is_refusal, is_fatal: true }, _) => {
                let error =
                    if is_refusal { ErrorKind::ConnectionRefused } else { ErrorKind::HostUnreachable };
                flow.try_send(Err(error.into())).map_err(|_| DropReason::QueueFull)
            }
            (_, Content::Error { .. }, _) | (Some(Flow::Opening), ..) => Ok(()),
            (Some(Flow::Datagrams(flow)), ..) => flow
                .try_send(Ok(packet.segment[SHORT_HEADER_SIZE..].into()))
                .map_err(|_| DropReason::QueueFull),
            (Some(Flow::Packets(flow)), ..) => flow.try_send(bytes).map_err(|_| DropReason::QueueFull),
            (None, ..) => self.open(&packet, &bytes).inspect_err(|_| self.refuse(Problem::Refused, &bytes)),
        }
    }

    /// The host uses the same port with another remote end.
    fn is_for_host(&self, packet: &Packet) -> bool {
        let (protocol, local) = (packet.flow.protocol, packet.flow.local);
        self.switch.has_tun
            && self.switch.is_own(local.ip())
            && !self.switch.is_dns_port(protocol, local.port())
    }

    /// Tells the sender of `bytes` that they go nowhere, as a host or a router would.
    pub(super) fn refuse(&self, problem: Problem, bytes: &[u8]) {
        let Some(packet) = Packet::parse(bytes).filter(|_| self.refusals.borrow_mut().allow(host::now()))
        else {
            return;
        };
        let answer = match (packet.flow.protocol, problem) {
            (Protocol::Tcp, Problem::Refused) => packet.reset(),
            _ => icmp::error(problem, &packet.header, bytes),
        };
        self.send_built(answer);
    }

    /// Sends a packet that the stack built by hand, at once and in fragments if need be.
    pub(super) fn send_built(&self, packet: Option<Vec<u8>>) {
        match packet.as_ref().and_then(|packet| Some((IpHeader::parse(packet).ok()?, packet))) {
            Some((header, packet)) if packet.len() > MTU => {
                fragments::split(&header, packet, u32::from_ne_bytes(host::random()))
                    .for_each(|fragment| self.send(Offload::None, &fragment));
            }
            Some((_, packet)) => self.send(Offload::None, packet),
            None => {}
        }
        self.wire.flush();
    }

    /// A packet for this node, or for a prefix to which it is its own gateway, comes straight back.
    pub(super) fn send(&self, offload: Offload, packet: &[u8]) {
        let book = self.wire.book();
        let is_ours = |address| {
            book.is_own(address) || (book.destination(address) == Ok(book.own.id) && !book.bridges(address))
        };
        if IpHeader::parse(packet).is_ok_and(|header| is_ours(header.destination)) {
            self.counters.count_failure(self.switch.enqueue(offload, packet, true));
        } else {
            self.wire.send(offload, packet);
        }
    }
}
