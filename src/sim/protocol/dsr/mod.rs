//! DSR, the Dynamic Source Routing protocol. Section numbers in this folder are those of RFC 4728.
//!
//! The link layer reports broken links. Of the options it has replies from caches, a first request to the
//! neighbours only, salvaging, and errors that ride on the next request. A node learns from all that it
//! handles, but it overhears nothing, so routes are not shortened on the way. There is no flow state.

mod cache;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use self::cache::RouteCache;
use super::jitter::JitterQueue;
use super::pacer::Pacer;
use super::send_buffer::SendBuffer;
use super::station::{Output, Sent, Station};
use crate::sim::frame::{DataPacket, DsrMessage, DsrRequest, Payload, SourceRoute};
use crate::sim::report::Loss;
use crate::time::Time;

// These are the constants of section 9.
const DISCOVERY_HOP_LIMIT: u8 = 255;
const REQUEST_TABLE_IDS: usize = 16;
const MAX_REQUEST_REXMT: u32 = 16;
const MAX_REQUEST_PERIOD: Duration = Duration::from_secs(10);
const REQUEST_PERIOD: Duration = Duration::from_millis(500);
const NONPROP_REQUEST_TIMEOUT: Duration = Duration::from_millis(30);
const MAX_SALVAGE_COUNT: u8 = 15;
/// An option's length has one byte, so a request has room for this many relays (section 6.2).
const MAX_RECORDED_RELAYS: usize = 62;

// These are the sizes of section 6, without the addresses that each option lists.
const HEADER_SIZE: usize = 4;
const REQUEST_SIZE: usize = 8;
const REPLY_SIZE: usize = 3;
const ERROR_SIZE: usize = 16;
const SOURCE_ROUTE_SIZE: usize = 4;
const ADDRESS_SIZE: usize = 4;

/// Returns the size of the DSR header of a packet that follows `route`, whose two ends the IP header names.
fn header_size(route: &[usize]) -> usize {
    HEADER_SIZE + SOURCE_ROUTE_SIZE + ADDRESS_SIZE * route.len().saturating_sub(2)
}

/// Returns the nodes of `route` from `own` back to its start.
fn way_back(route: &[usize], own: usize) -> Rc<[usize]> {
    route.iter().rev().skip_while(|&&node| node != own).copied().collect()
}

/// Returns the node that follows `own` on `route`.
fn node_after(route: &[usize], own: usize) -> Option<usize> {
    route.iter().skip_while(|&&node| node != own).nth(1).copied()
}

/// The search for one target (section 8.2.1).
struct Discovery {
    requests_sent: u32,
    due: Time,
}

pub struct Dsr {
    node: usize,
    cache: RouteCache,
    last_request_id: u32,
    /// The Route Request Table, which has the ids of each initiator's latest requests (section 4.3).
    seen: BTreeMap<usize, VecDeque<u32>>,
    discoveries: BTreeMap<usize, Discovery>,
    /// The link in the last error that was sent to this node, until a request has spread it.
    broken_link: Option<[usize; 2]>,
    /// The requests that wait to be broadcast, and our own replies (section 8.2.4).
    delayed: JitterQueue<DsrMessage>,
    buffer: SendBuffer,
    pacer: Pacer,
}

/// Data packets (section 8.1).
impl Dsr {
    pub fn new(node: usize, rng: Rng) -> Self {
        Self {
            node,
            cache: RouteCache::default(),
            last_request_id: 0,
            seen: BTreeMap::new(),
            discoveries: BTreeMap::new(),
            broken_link: None,
            delayed: JitterQueue::new(rng),
            buffer: SendBuffer::default(),
            pacer: Pacer::default(),
        }
    }

    /// Sends a packet of our own, or keeps it while a route is sought.
    fn originate(&mut self, now: Time, packet: DataPacket, output: &mut Output) {
        if let Err(packet) = self.send_by_cache(now, packet, 0, output) {
            self.discoveries.entry(packet.destination).or_insert(Discovery { requests_sent: 0, due: now });
            self.buffer.push(packet, output);
        }
    }

    /// Gives a packet a route from the cache and sends it, or returns it if there is none.
    fn send_by_cache(
        &mut self,
        now: Time,
        mut packet: DataPacket,
        salvages: u8,
        output: &mut Output,
    ) -> Result<(), DataPacket> {
        let Some(route) = self.cache.find(now, packet.destination) else { return Err(packet) };
        packet.source_route = Some(SourceRoute { nodes: route.into(), salvages });
        self.follow_route(now, packet, output);
        Ok(())
    }

    fn follow_route(&mut self, now: Time, packet: DataPacket, output: &mut Output) {
        let route = packet.source_route.clone().expect("a packet gets its route before it is sent").nodes;
        self.cache.learn(now, self.node, &route);
        match node_after(&route, self.node) {
            Some(next_hop) => output.forward(self.node, next_hop, packet, header_size(&route)),
            None => output.arrived.push(packet),
        }
    }

    /// Ends the searches that have found a route, and lets their packets go.
    fn release(&mut self, now: Time) {
        let found = self.discoveries.extract_if(.., |&target, _| self.cache.find(now, target).is_some());
        for (target, _) in found {
            self.pacer.extend(self.buffer.take(target));
        }
    }
}

/// Route Discovery (section 8.2), and the messages that follow a path.
impl Dsr {
    /// Sends the next request of a search, or gives the search up.
    fn continue_discovery(&mut self, now: Time, target: usize, output: &mut Output) {
        let Some(discovery) = self.discoveries.get_mut(&target) else { return };
        if discovery.requests_sent > MAX_REQUEST_REXMT || !self.buffer.has_packet_for(target) {
            self.discoveries.remove(&target);
            return output.lose(self.buffer.take(target), Loss::NoRoute);
        }
        let ttl = if discovery.requests_sent == 0 { 1 } else { DISCOVERY_HOP_LIMIT };
        discovery.due = now
            + match discovery.requests_sent.checked_sub(1) {
                None => NONPROP_REQUEST_TIMEOUT,
                Some(earlier_floods) => (REQUEST_PERIOD * (1 << earlier_floods)).min(MAX_REQUEST_PERIOD),
            };
        discovery.requests_sent += 1;
        self.last_request_id += 1;
        let broken_link = if ttl == 1 { self.broken_link } else { self.broken_link.take() };
        let request =
            DsrRequest { id: self.last_request_id, target, record: vec![self.node], ttl, broken_link };
        self.delayed.push(now, DsrMessage::Request(request));
    }

    /// Sections 8.2.2 to 8.2.4.
    fn handle_request(&mut self, now: Time, request: &DsrRequest) {
        if let Some(link) = request.broken_link {
            self.cache.remove_link(link);
        }
        if request.record.contains(&self.node) {
            return;
        }
        let record = [&request.record[..], &[self.node]].concat();
        // The target answers every copy, so that the initiator learns several routes.
        if request.target == self.node {
            self.cache.learn(now, self.node, &record);
            return self.reply(now, record.into());
        }
        let ids = self.seen.entry(record[0]).or_default();
        if ids.contains(&request.id) {
            return;
        }
        ids.truncate(REQUEST_TABLE_IDS - 1);
        ids.push_front(request.id);
        // Learning from every copy would have a few floods fill the cache.
        self.cache.learn(now, self.node, &record);

        let cached = self.cache.find(now, request.target);
        if let Some(rest) = cached.filter(|rest| rest.iter().all(|node| !request.record.contains(node))) {
            self.reply(now, [&request.record[..], rest].concat().into());
        } else if request.ttl > 1 && request.record.len() <= MAX_RECORDED_RELAYS {
            self.delayed
                .push(now, DsrMessage::Request(DsrRequest { record, ttl: request.ttl - 1, ..*request }));
        }
    }

    fn reply(&mut self, now: Time, route: Rc<[usize]>) {
        self.delayed.push(now, DsrMessage::Reply { path: way_back(&route, self.node), route });
    }

    fn broadcast(&self, request: DsrRequest, output: &mut Output) {
        let relays = request.record.len() - 1;
        let size = HEADER_SIZE
            + REQUEST_SIZE
            + ADDRESS_SIZE * relays
            + request.broken_link.map_or(0, |_| ERROR_SIZE);
        let sent = Sent { name: "RREQ", size, is_original: relays == 0 };
        output.send(self.node, None, sent, Payload::Dsr(DsrMessage::Request(request)));
    }

    /// Sends a reply or an error to the next node of its path, if there is one.
    fn pass_on(&self, message: DsrMessage, output: &mut Output) {
        let (name, size, path) = match &message {
            DsrMessage::Reply { route, path } => {
                ("RREP", REPLY_SIZE + ADDRESS_SIZE * (route.len() - 1), path)
            }
            DsrMessage::Error { path, .. } => ("RERR", ERROR_SIZE, path),
            DsrMessage::Request(_) => return,
        };
        if let Some(next_hop) = node_after(path, self.node) {
            let sent = Sent { name, size: header_size(path) + size, is_original: path[0] == self.node };
            output.send(self.node, Some(next_hop), sent, Payload::Dsr(message));
        }
    }
}

impl Station for Dsr {
    fn handle_data(&mut self, now: Time, from: Option<usize>, packet: DataPacket, output: &mut Output) {
        if from.is_some() {
            self.follow_route(now, packet, output);
            self.release(now);
        } else {
            self.originate(now, packet, output);
        }
    }

    fn handle_control(&mut self, now: Time, _: usize, payload: &Payload, output: &mut Output) {
        let Payload::Dsr(message) = payload else { return };
        match message {
            DsrMessage::Request(request) => self.handle_request(now, request),
            DsrMessage::Reply { route, .. } => self.cache.learn(now, self.node, route),
            DsrMessage::Error { link, path } => {
                self.cache.remove_link(*link);
                if path.last() == Some(&self.node) {
                    self.broken_link = Some(*link);
                }
            }
        }
        self.pass_on(message.clone(), output);
        self.release(now);
    }

    /// Sends one error to each node whose route has failed (section 8.3.4), and salvages what it can (8.3.6).
    fn handle_link_failure(
        &mut self,
        now: Time,
        neighbor: usize,
        packets: Vec<DataPacket>,
        output: &mut Output,
    ) {
        let link = [self.node, neighbor];
        self.cache.remove_link(link);
        let mut told = BTreeSet::new();
        for packet in packets {
            let Some(SourceRoute { nodes, salvages }) = packet.source_route.clone() else { continue };
            if packet.source == self.node {
                self.broken_link = Some(link);
                self.originate(now, packet, output);
                continue;
            }
            if told.insert(nodes[0]) {
                self.pass_on(DsrMessage::Error { link, path: way_back(&nodes, self.node) }, output);
            }
            let outcome = if salvages < MAX_SALVAGE_COUNT {
                self.send_by_cache(now, packet, salvages + 1, output)
            } else {
                Err(packet)
            };
            output.lose(outcome.err(), Loss::Link);
        }
    }

    fn handle_timeout(&mut self, now: Time, output: &mut Output) {
        self.buffer.expire(now, output);
        if let Some(packet) = self.pacer.poll(now) {
            self.originate(now, packet, output);
        }
        let due = self.discoveries.iter().filter(|(_, discovery)| discovery.due <= now);
        for target in Vec::from_iter(due.map(|(&target, _)| target)) {
            self.continue_discovery(now, target, output);
        }
        while let Some(message) = self.delayed.poll(now) {
            match message {
                DsrMessage::Request(request) => self.broadcast(request, output),
                reply => self.pass_on(reply, output),
            }
        }
    }

    fn poll_timeout(&self) -> Time {
        let queues = self.delayed.deadline().min(self.buffer.deadline()).min(self.pacer.deadline());
        self.discoveries.values().map(|discovery| discovery.due).fold(queues, Time::min)
    }

    fn next_hop(&mut self, now: Time, destination: usize) -> Option<usize> {
        self.cache.find(now, destination)?.get(1).copied()
    }

    fn table_entries(&self) -> usize {
        self.cache.len()
    }
}
