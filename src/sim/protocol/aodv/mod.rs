//! AODV, the Ad hoc On-Demand Distance Vector protocol. Section numbers in this folder are those of RFC 3561.
//!
//! The link layer reports broken links, so there are no Hello messages. Of the options it has the expanding
//! ring and replies from intermediate nodes, and neither local repair nor gratuitous replies.

mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use self::table::{ACTIVE_ROUTE_TIMEOUT, Offer, Table};
use super::jitter::JitterQueue;
use super::pacer::Pacer;
use super::send_buffer::SendBuffer;
use super::station::{Output, Sent, Station};
use crate::sim::frame::{AodvMessage, AodvReply, AodvRequest, DataPacket, Payload};
use crate::sim::report::Loss;
use crate::time::{Time, TokenBucket};

// These are the parameters of section 10.
const NET_DIAMETER: u8 = 35;
const NODE_TRAVERSAL_TIME: Duration = Duration::from_millis(40);
const NET_TRAVERSAL_TIME: Duration = NODE_TRAVERSAL_TIME.saturating_mul(2 * NET_DIAMETER as u32);
const PATH_DISCOVERY_TIME: Duration = NET_TRAVERSAL_TIME.saturating_mul(2);
const MY_ROUTE_TIMEOUT: Duration = ACTIVE_ROUTE_TIMEOUT.saturating_mul(2);
const RREQ_RETRIES: u32 = 2;
const TTL_START: u8 = 1;
const TTL_INCREMENT: u8 = 2;
const TTL_THRESHOLD: u8 = 7;
const TIMEOUT_BUFFER: u8 = 2;
/// RREQ_RATELIMIT and RERR_RATELIMIT are each this many a second.
const RATE_LIMIT: u32 = 10;

// These are the sizes of section 5.
const REQUEST_SIZE: usize = 24;
const REPLY_SIZE: usize = 20;
const ERROR_HEADER_SIZE: usize = 4;
const ERROR_ENTRY_SIZE: usize = 8;

/// The search for one destination (sections 6.3 and 6.4).
struct Discovery {
    /// The TTL of the next request.
    ttl: u8,
    /// How many requests have gone to the whole network.
    whole_floods: u32,
    due: Time,
}

pub struct Aodv {
    node: usize,
    sequence: u32,
    last_request_id: u32,
    table: Table,
    /// The requests that have been processed, by originator and id, each with the time until
    /// which that counts.
    seen: BTreeMap<(usize, u32), Time>,
    discoveries: BTreeMap<usize, Discovery>,
    request_rate: TokenBucket,
    error_rate: TokenBucket,
    /// The requests that wait to be broadcast.
    requests: JitterQueue<AodvRequest>,
    buffer: SendBuffer,
    pacer: Pacer,
}

/// Data packets.
impl Aodv {
    pub fn new(node: usize, rng: Rng) -> Self {
        let rate_limit = || TokenBucket::new(Duration::from_secs(1) / RATE_LIMIT, RATE_LIMIT);
        Self {
            node,
            sequence: 0,
            last_request_id: 0,
            table: Table::default(),
            seen: BTreeMap::new(),
            discoveries: BTreeMap::new(),
            request_rate: rate_limit(),
            error_rate: rate_limit(),
            requests: JitterQueue::new(rng),
            buffer: SendBuffer::default(),
            pacer: Pacer::default(),
        }
    }

    fn route(&mut self, now: Time, from: Option<usize>, packet: DataPacket, output: &mut Output) {
        let destination = packet.destination;
        if let Some(route) = self.table.valid(now, destination) {
            let next_hop = route.next_hop;
            route.precursors.extend(from);
            self.table.refresh(now, destination);
            self.table.refresh(now, next_hop);
            output.forward(self.node, next_hop, packet, 0);
        } else if packet.source == self.node {
            self.buffer.push(packet, output);
            // The search starts a little beyond where the destination last was (section 6.4).
            let last_hops = self.table.known(now, destination).map(|route| route.hops);
            let ttl = last_hops.map_or(TTL_START, |hops| hops.saturating_add(TTL_INCREMENT));
            self.discoveries.entry(destination).or_insert(Discovery { ttl, whole_floods: 0, due: now });
        } else {
            // This is case (ii) of section 6.11.
            output.lose([packet], Loss::NoRoute);
            let sequence = self.table.known(now, destination).and_then(|route| route.sequence);
            self.send_error(now, vec![(destination, sequence.unwrap_or(0))], from, output);
        }
    }

    /// Ends the searches that have found a route, and lets their packets go.
    fn release(&mut self, now: Time) {
        let found =
            self.discoveries.extract_if(.., |&destination, _| self.table.valid(now, destination).is_some());
        for (destination, _) in found {
            self.pacer.extend(self.buffer.take(destination));
        }
    }
}

/// Route discovery.
impl Aodv {
    /// Sends the next request of a search, or gives the search up (sections 6.3 and 6.4).
    fn continue_discovery(&mut self, now: Time, destination: usize, output: &mut Output) {
        let Some(discovery) = self.discoveries.get_mut(&destination) else { return };
        if discovery.whole_floods > RREQ_RETRIES {
            self.discoveries.remove(&destination);
            return output.lose(self.buffer.take(destination), Loss::NoRoute);
        }
        if !self.request_rate.allow(now) {
            discovery.due = self.request_rate.next_allowed();
            return;
        }
        let ttl = if discovery.ttl > TTL_THRESHOLD { NET_DIAMETER } else { discovery.ttl };
        if ttl == NET_DIAMETER {
            discovery.due = now + NET_TRAVERSAL_TIME * (1 << discovery.whole_floods);
            discovery.whole_floods += 1;
        } else {
            discovery.due = now + NODE_TRAVERSAL_TIME * 2 * u32::from(ttl + TIMEOUT_BUFFER);
            discovery.ttl += TTL_INCREMENT;
        }
        self.sequence += 1;
        self.last_request_id += 1;
        let request = AodvRequest {
            id: self.last_request_id,
            originator: self.node,
            originator_sequence: self.sequence,
            destination,
            destination_sequence: self.table.known(now, destination).and_then(|route| route.sequence),
            hops: 0,
            ttl,
        };
        self.requests.push(now, request);
    }

    /// Section 6.5.
    fn handle_request(&mut self, now: Time, from: usize, mut request: AodvRequest, output: &mut Output) {
        let AodvRequest { originator, destination, .. } = request;
        if originator == self.node || self.seen.contains_key(&(originator, request.id)) {
            return;
        }
        self.seen.retain(|_, until| now < *until);
        self.seen.insert((originator, request.id), now + PATH_DISCOVERY_TIME);
        request.hops += 1;
        let valid_until = now + (NET_TRAVERSAL_TIME - NODE_TRAVERSAL_TIME * request.hops.into()) * 2;
        let reverse =
            Offer { next_hop: from, hops: request.hops, sequence: request.originator_sequence, valid_until };
        self.table.consider(now, originator, reverse);

        if let Some(reply) = self.answer(now, &request) {
            return self.pass_reply(now, reply, true, output);
        }
        if request.ttl > 1 {
            let known = self.table.known(now, destination).and_then(|route| route.sequence);
            let destination_sequence = request.destination_sequence.max(known);
            self.requests.push(now, AodvRequest { ttl: request.ttl - 1, destination_sequence, ..request });
        }
    }

    /// Returns the reply to a request, if this node is its destination or has a route that is
    /// new enough (section 6.6).
    fn answer(&mut self, now: Time, request: &AodvRequest) -> Option<AodvReply> {
        let AodvRequest { originator, destination, destination_sequence: wanted, .. } = *request;
        if destination == self.node {
            self.sequence = self.sequence.max(wanted.unwrap_or(0));
            let destination_sequence = self.sequence;
            return Some(AodvReply {
                originator,
                destination,
                destination_sequence,
                hops: 0,
                lifetime: MY_ROUTE_TIMEOUT,
            });
        }
        let route = self.table.valid(now, destination).filter(|route| route.sequence >= wanted)?;
        let lifetime = route.valid_until - now;
        Some(AodvReply {
            originator,
            destination,
            destination_sequence: route.sequence?,
            hops: route.hops,
            lifetime,
        })
    }

    /// Section 6.7.
    fn handle_reply(&mut self, now: Time, from: usize, mut reply: AodvReply, output: &mut Output) {
        reply.hops = reply.hops.saturating_add(1);
        let valid_until = now + reply.lifetime;
        let offer =
            Offer { next_hop: from, hops: reply.hops, sequence: reply.destination_sequence, valid_until };
        let is_news = reply.destination != self.node && self.table.consider(now, reply.destination, offer);
        if is_news && reply.originator != self.node && reply.hops < NET_DIAMETER * 2 {
            self.pass_reply(now, reply, false, output);
        }
    }

    /// Sends a reply one hop along the reverse route, and notes who will be using the routes.
    fn pass_reply(&mut self, now: Time, reply: AodvReply, is_original: bool, output: &mut Output) {
        let Some(back) = self.table.valid(now, reply.originator).map(|route| route.next_hop) else { return };
        self.table.refresh(now, reply.originator);
        if let Some(forward) = self.table.valid(now, reply.destination) {
            forward.precursors.insert(back);
            let onward = forward.next_hop;
            self.table.valid(now, reply.originator).map(|reverse| reverse.precursors.insert(onward));
        }
        let sent = Sent { name: "RREP", size: REPLY_SIZE, is_original };
        output.send(self.node, Some(back), sent, Payload::Aodv(AodvMessage::Reply(reply)));
    }
}

/// Route errors (section 6.11).
impl Aodv {
    /// Invalidates the routes through `next_hop` to which `new_sequence` gives a number, and
    /// tells their precursors.
    fn invalidate(
        &mut self,
        now: Time,
        next_hop: usize,
        new_sequence: impl Fn(usize, u32) -> Option<u32>,
        output: &mut Output,
    ) {
        let mut unreachable = Vec::new();
        let mut precursors = BTreeSet::new();
        for destination in self.table.behind(now, next_hop) {
            let Some(route) = self.table.valid(now, destination) else { continue };
            let Some(sequence) = new_sequence(destination, route.sequence.unwrap_or(0)) else { continue };
            route.sequence = route.sequence.map(|_| sequence);
            route.valid_until = now;
            if !route.precursors.is_empty() {
                precursors.append(&mut route.precursors);
                unreachable.push((destination, sequence));
            }
        }
        precursors.remove(&next_hop);
        if !precursors.is_empty() {
            let only_precursor = precursors.first().copied().filter(|_| precursors.len() == 1);
            self.send_error(now, unreachable, only_precursor, output);
        }
    }

    fn send_error(
        &mut self,
        now: Time,
        unreachable: Vec<(usize, u32)>,
        to: Option<usize>,
        output: &mut Output,
    ) {
        if self.error_rate.allow(now) {
            let size = ERROR_HEADER_SIZE + ERROR_ENTRY_SIZE * unreachable.len();
            let sent = Sent { name: "RERR", size, is_original: true };
            output.send(self.node, to, sent, Payload::Aodv(AodvMessage::Error(unreachable)));
        }
    }
}

impl Station for Aodv {
    fn handle_data(&mut self, now: Time, from: Option<usize>, packet: DataPacket, output: &mut Output) {
        // Section 6.2 has data keep the way back alive too.
        for node in from.into_iter().chain([packet.source]) {
            self.table.refresh(now, node);
        }
        if packet.destination == self.node {
            output.arrived.push(packet);
        } else {
            self.route(now, from, packet, output);
        }
    }

    fn handle_control(&mut self, now: Time, from: usize, payload: &Payload, output: &mut Output) {
        let Payload::Aodv(message) = payload else { return };
        match message {
            AodvMessage::Request(request) => {
                self.table.add_neighbor(now, from);
                self.handle_request(now, from, *request, output);
            }
            AodvMessage::Reply(reply) => {
                self.table.add_neighbor(now, from);
                self.handle_reply(now, from, *reply, output);
            }
            AodvMessage::Error(unreachable) => {
                let listed = |destination, known: u32| {
                    let &(_, sequence) = unreachable.iter().find(|&&(node, _)| node == destination)?;
                    Some(sequence.max(known + 1))
                };
                self.invalidate(now, from, listed, output);
            }
        }
        self.release(now);
    }

    /// The source of a packet seeks another route for it. A relay drops it, as it does no local repair.
    fn handle_link_failure(
        &mut self,
        now: Time,
        neighbor: usize,
        packets: Vec<DataPacket>,
        output: &mut Output,
    ) {
        self.invalidate(now, neighbor, |_, known| Some(known + 1), output);
        for packet in packets {
            if packet.source == self.node {
                self.route(now, None, packet, output);
            } else {
                output.lose([packet], Loss::Link);
            }
        }
    }

    fn handle_timeout(&mut self, now: Time, output: &mut Output) {
        self.buffer.expire(now, output);
        if let Some(packet) = self.pacer.poll(now) {
            self.route(now, None, packet, output);
        }
        let due = self.discoveries.iter().filter(|(_, discovery)| discovery.due <= now);
        for destination in Vec::from_iter(due.map(|(&destination, _)| destination)) {
            self.continue_discovery(now, destination, output);
        }
        while let Some(request) = self.requests.poll(now) {
            let sent = Sent { name: "RREQ", size: REQUEST_SIZE, is_original: request.hops == 0 };
            output.send(self.node, None, sent, Payload::Aodv(AodvMessage::Request(request)));
        }
    }

    fn poll_timeout(&self) -> Time {
        let queues = self.requests.deadline().min(self.buffer.deadline()).min(self.pacer.deadline());
        self.discoveries.values().map(|discovery| discovery.due).fold(queues, Time::min)
    }

    fn next_hop(&mut self, now: Time, destination: usize) -> Option<usize> {
        self.table.valid(now, destination).map(|route| route.next_hop)
    }

    fn table_entries(&self) -> usize {
        self.table.len()
    }
}
