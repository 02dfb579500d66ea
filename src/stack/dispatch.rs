//! Takes each packet that arrives at the stack to its flow.

use std::rc::Rc;
use std::sync::Arc;

use super::egress::Egress;
use super::flows::{FlowTable, Handler};
use super::gateway::{Gateway, Refusal};
use super::packet::{Content, FlowKey, Packet, hop_limit};
use super::reassembly::Reassembler;
use super::switch::{Arrival, Arrivals, Source};
use super::{Protocol, Switch};
use crate::os::host;
use crate::overlay::{Counters, DropReason};
use crate::packet::fragment::Fragment;
use crate::packet::icmp_error::Problem;
use crate::packet::{IpHeader, Offload, for_each_finished_packet};
use crate::tcp::Segment;

/// This many packets are dispatched before the flows' own tasks get a turn.
const PACKETS_PER_TURN: usize = 32;

/// The task that empties the switch's queue.
pub struct Dispatcher {
    reassembler: Reassembler,
    gateway: Gateway,
    egress: Rc<Egress>,
    flows: Rc<FlowTable>,
    switch: Arc<Switch>,
    counters: Arc<Counters>,
}

impl Dispatcher {
    pub fn new(
        gateway: Gateway,
        egress: Rc<Egress>,
        flows: Rc<FlowTable>,
        switch: Arc<Switch>,
        counters: Arc<Counters>,
    ) -> Self {
        Self { reassembler: Reassembler::default(), gateway, egress, flows, switch, counters }
    }

    pub async fn run(mut self, mut arrivals: Arrivals) {
        let mut batch = Vec::new();
        while arrivals.recv_many(&mut batch, PACKETS_PER_TURN).await > 0 {
            for arrival in batch.drain(..) {
                self.switch.handle_dequeued(&arrival);
                let outcome = self.handle_arrival(arrival);
                self.counters.count_failure(outcome);
            }
            self.egress.flush();
            if !arrivals.is_empty() {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Dispatches a whole packet at once, and a fragmented one when its last fragment has come.
    fn handle_arrival(&mut self, arrival: Arrival) -> Result<(), DropReason> {
        let header = IpHeader::parse(&arrival.packet)?;
        let Some(fragment) = Fragment::parse(&header, &arrival.packet) else { return self.dispatch(arrival) };
        match self.reassembler.add(host::now(), &header, &arrival.packet, &fragment)? {
            None => Ok(()),
            // A fragment within a fragment is dropped, because such nesting could go on for ever.
            Some(packet) if !is_whole(&packet) => Err(DropReason::Malformed),
            Some(packet) => self.dispatch(Arrival { offload: Offload::None, packet, source: arrival.source }),
        }
    }

    fn dispatch(&mut self, arrival: Arrival) -> Result<(), DropReason> {
        let Arrival { offload, packet: mut bytes, source } = arrival;
        let packet = Packet::parse(&bytes).ok_or(DropReason::NotServed)?;
        // The gateway is a router, so it counts as a hop (RFC 1812 section 5.3.1).
        if hop_limit(&bytes) <= 1 && !self.switch.is_own(packet.header.destination) {
            self.egress.report(None, Problem::Expired, &bytes);
            return Err(DropReason::HopLimit);
        }
        match self.flows.handler(packet.flow) {
            // A kernel verifies checksums and cuts segments itself, so a guest and the host take the packet
            // as it is.
            Some(Handler::Guest(flow)) => {
                let port_at = packet.local_port_at;
                flow.deliver(offload, &mut bytes, port_at)
            }
            None if source == Source::Network && self.is_for_host(packet.flow) => {
                self.egress.give_to_host(offload, &bytes);
                Ok(())
            }

            _ if offload == Offload::None && !packet.has_right_checksum() => Err(DropReason::Malformed),
            _ if matches!(offload, Offload::Segments { .. }) && packet.flow.protocol == Protocol::Udp => {
                self.dispatch_each_datagram(offload, &bytes, source)
            }

            Some(Handler::Socket(socket)) => socket.handle_packet(&packet, &bytes),
            _ if matches!(packet.content, Content::Error(_)) => Ok(()),
            Some(Handler::Pending) => Ok(()),
            Some(Handler::TimeWait(time_wait)) => {
                let segment = Segment::parse(packet.segment).ok_or(DropReason::Malformed)?;
                if segment.is_opening() {
                    self.flows.remove(packet.flow);
                    return self.open(&packet, &bytes);
                }
                self.egress.send_built(|answer| time_wait.answer(&segment, answer));
                Ok(())
            }
            None => self.open(&packet, &bytes),
        }
    }

    fn open(&mut self, packet: &Packet, bytes: &[u8]) -> Result<(), DropReason> {
        self.gateway.open(packet, bytes).map_err(|Refusal { reason, problem }| {
            problem.into_iter().for_each(|problem| self.egress.refuse(problem, bytes));
            reason
        })
    }

    /// Cuts up UDP datagrams that were coalesced, since each is a message of its own.
    fn dispatch_each_datagram(
        &mut self,
        offload: Offload,
        bytes: &[u8],
        source: Source,
    ) -> Result<(), DropReason> {
        for_each_finished_packet(offload, bytes, &mut Vec::new(), |datagram| {
            let outcome =
                self.handle_arrival(Arrival { offload: Offload::None, packet: datagram.to_vec(), source });
            self.counters.count_failure(outcome);
        })?;
        Ok(())
    }

    /// Whether a packet of no flow is the host's. The switch goes by the local port alone, and the host may
    /// use the same port as the stack with another remote end.
    fn is_for_host(&self, key: FlowKey) -> bool {
        self.switch.has_tun() && self.switch.is_own(key.local.ip()) && !self.switch.is_exit_dns_port(key)
    }
}

fn is_whole(packet: &[u8]) -> bool {
    IpHeader::parse(packet).is_ok_and(|header| Fragment::parse(&header, packet).is_none())
}
