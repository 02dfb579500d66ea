//! Constant-rate flows, whose packets go hop by hop by each router's own table.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use fastrand::Rng;

use super::medium::{Frame, Payload};
use super::report::Loss;
use super::scenario::pick;
use super::station::{address, id};
use super::{Scenario, World};
use crate::time::Time;

const HOP_LIMIT: u16 = 255;
/// No packet starts this close to the end, where it would be lost only for lack of time.
const DRAIN: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub struct Data {
    destination: usize,
    pub sent: Time,
    pub hops: u16,
    /// The fewest hops that it could have taken when it was sent.
    pub shortest: Option<u16>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Stream {
    next: Time,
    source: usize,
    destination: usize,
    ends: Time,
}

pub struct Traffic {
    streams: BinaryHeap<Reverse<Stream>>,
    last_packet: Time,
    rng: Rng,
}

fn other_than(rng: &mut Rng, node: usize, nodes: usize) -> usize {
    (node + rng.usize(1..nodes)) % nodes
}

impl Traffic {
    pub fn new(scenario: &Scenario, mut rng: Rng) -> Self {
        let Scenario { nodes, ref flows, duration, .. } = *scenario;
        let mut sources: Vec<_> = (0..nodes).filter(|_| nodes > 1).collect();
        rng.shuffle(&mut sources);
        let stream = |&source: &usize| {
            let next = Time::ZERO + pick(&mut rng, &flows.start) + flows.interval.mul_f64(rng.f64());
            Reverse(Stream {
                next,
                source,
                destination: other_than(&mut rng, source, nodes),
                ends: next + flows.duration,
            })
        };
        let streams = sources.iter().cycle().take(flows.count).map(stream).collect();
        Self { streams, last_packet: Time::ZERO + (duration - DRAIN.min(duration / 10)), rng }
    }

    pub fn deadline(&self) -> Time {
        let next = self.streams.peek().map(|Reverse(stream)| stream.next);
        next.filter(|&next| next <= self.last_packet).unwrap_or(Time::NEVER)
    }
}

impl World {
    pub(super) fn emit(&mut self) {
        let (Traffic { streams, rng, .. }, Scenario { nodes, flows, .. }) =
            (&mut self.traffic, &self.scenario);
        let Some(Reverse(mut stream)) = streams.pop() else { return };
        if self.now >= stream.ends {
            let source = rng.usize(..*nodes);
            let destination = other_than(rng, source, *nodes);
            stream = Stream { source, destination, ends: self.now + flows.duration, ..stream };
        }
        streams.push(Reverse(Stream { next: stream.next + flows.interval, ..stream }));
        let Stream { source, destination, .. } = stream;
        let shortest = self.medium.graph(self.now).hops_from(source)[destination];
        self.tally.count_sent(self.now);
        self.forward(source, Data { destination, sent: self.now, hops: 0, shortest });
        self.settle(source);
    }

    pub(super) fn receive(&mut self, node: usize, data: Data) {
        let data = Data { hops: data.hops + 1, ..data };
        if node == data.destination {
            self.tally.count_delivered(self.now, data);
        } else if data.hops >= HOP_LIMIT {
            self.tally.count_lost(Loss::HopLimit);
        } else {
            self.forward(node, data);
            self.settle(node);
        }
    }

    /// A unicast has failed. Where its sender can tell, it gives the link up and tries another way.
    pub(super) fn salvage(&mut self, node: usize, neighbor: usize, data: Data) {
        let Some(queued) = self.medium.recall(node, neighbor) else {
            return self.tally.count_lost(Loss::Link);
        };
        self.stations[node].router.handle_link_down(self.now, address(node), address(neighbor));
        self.settle(node);
        [data].into_iter().chain(queued).for_each(|data| self.forward(node, data));
        self.settle(node);
    }

    pub(super) fn release_held(&mut self, node: usize) {
        for waiting in std::mem::take(&mut self.stations[node].held.queue) {
            if self.stations[node].next_hop(waiting.packet.destination).is_some() {
                self.forward(node, waiting.packet);
            } else if self.now >= waiting.until {
                self.tally.count_lost(Loss::NoRoute);
            } else {
                self.stations[node].held.queue.push_back(waiting);
            }
        }
    }

    /// As in the papers, only on-demand routing lets a packet wait for its route.
    fn forward(&mut self, node: usize, data: Data) {
        let (station, size) = (&mut self.stations[node], self.scenario.flows.size);
        let outcome = match station.next_hop(data.destination) {
            Some(next) => {
                station.router.handle_traffic(self.now, address(data.destination));
                let frame = Frame { from: node, to: Some(next), size, payload: Payload::Data(data) };
                self.medium.send(self.now, frame).map_err(|_| Loss::QueueFull)
            }
            None if station.router.is_reactive() => {
                match station.held.push(self.now, id(data.destination), size, || data) {
                    Ok(should_ask) => {
                        if should_ask {
                            station.router.request_route(address(data.destination));
                        }
                        Ok(())
                    }
                    Err(_) => Err(Loss::QueueFull),
                }
            }
            None => Err(Loss::NoRoute),
        };
        outcome.unwrap_or_else(|loss| self.tally.count_lost(loss));
    }
}
