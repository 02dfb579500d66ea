//! The stations and the medium between them. Frames move here, and data is forwarded hop by hop.

use super::graph::{Graph, Pair};
use super::medium::{DataPacket, Frame, Medium, Payload};
use super::report::Loss;
use super::station::{Forwarding, Station};
use super::tally::Tally;
use super::wake_queue::WakeQueue;
use crate::time::Time;

/// A data packet is dropped after this many hops, which ends a routing loop.
const HOP_LIMIT: u16 = 255;

/// All stations, joined by a medium, with a tally of what they send.
pub struct Network {
    stations: Vec<Station>,
    medium: Box<dyn Medium>,
    wake_queue: WakeQueue,
    tally: Tally,
    /// The nodes that received the latest frame. It is a field only so that its allocation is reused.
    receivers: Vec<usize>,
}

impl Network {
    /// Starts the stations at time zero.
    pub fn new(stations: Vec<Station>, medium: Box<dyn Medium>, tally: Tally) -> Self {
        let nodes = stations.len();
        let mut network =
            Self { stations, medium, wake_queue: WakeQueue::new(nodes), tally, receivers: Vec::new() };
        for node in 0..nodes {
            network.poll_station(Time::ZERO, node);
        }
        network
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    pub fn stations(&self) -> &[Station] {
        &self.stations
    }

    pub fn station_mut(&mut self, node: usize) -> &mut Station {
        &mut self.stations[node]
    }

    /// Returns the links that exist at `now`.
    pub fn graph(&mut self, now: Time) -> &Graph {
        self.medium.graph(now)
    }

    /// Returns what an audit compares: the stations, which have the routes, and the links that exist at
    /// `now`.
    pub fn stations_and_graph(&mut self, now: Time) -> (&mut [Station], &Graph) {
        (&mut self.stations, self.medium.graph(now))
    }

    pub fn poll_timeout(&self) -> Time {
        self.medium.poll_timeout().min(self.wake_queue.poll_timeout())
    }

    /// Handles the earliest event. The medium's events go before the stations' timers of the same instant.
    pub fn handle_timeout(&mut self, now: Time) {
        if self.medium.poll_timeout() <= self.wake_queue.poll_timeout() {
            self.advance_medium(now);
        } else if let Some(node) = self.wake_queue.pop() {
            self.stations[node].handle_timeout(now);
            self.poll_station(now, node);
        }
    }

    /// Sends a new data packet of `size` bytes.
    pub fn originate(&mut self, now: Time, Pair { source, destination }: Pair, size: usize) {
        let fewest_hops = self.medium.graph(now).hops_from(source)[destination];
        self.tally.count_sent(now);
        self.forward(now, source, DataPacket { destination, size, sent_at: now, hops: 0, fewest_hops });
        self.poll_station(now, source);
    }

    fn advance_medium(&mut self, now: Time) {
        let mut receivers = std::mem::take(&mut self.receivers);
        receivers.clear();
        if let Some(frame) = self.medium.handle_timeout(now, &mut receivers) {
            self.deliver(now, frame, &receivers);
        }
        self.receivers = receivers;
    }

    /// Hands a frame whose transmission has ended to the nodes that received it.
    fn deliver(&mut self, now: Time, frame: Frame, receivers: &[usize]) {
        match (frame.payload, frame.to) {
            (Payload::Control(packet), _) => {
                for &node in receivers {
                    self.stations[node].handle_control(now, frame.from, &packet);
                    self.poll_station(now, node);
                }
            }
            (Payload::Data(packet), Some(neighbor)) if receivers.is_empty() => {
                self.handle_failed_unicast(now, frame.from, neighbor, packet);
            }
            (Payload::Data(packet), _) => {
                for &node in receivers {
                    self.receive_data(now, node, packet);
                }
            }
        }
    }

    fn receive_data(&mut self, now: Time, node: usize, mut packet: DataPacket) {
        packet.hops += 1;
        if node == packet.destination {
            self.tally.count_delivered(now, packet);
        } else if packet.hops >= HOP_LIMIT {
            self.tally.count_lost(Loss::HopLimit);
        } else {
            self.forward(now, node, packet);
            self.poll_station(now, node);
        }
    }

    /// Handles a packet that `neighbor` did not receive. With link-layer detection, `node` gives the link up
    /// and reroutes the packet, with all others that were queued for the link. Without it, the packet is
    /// lost.
    fn handle_failed_unicast(&mut self, now: Time, node: usize, neighbor: usize, packet: DataPacket) {
        let Some(queued) = self.medium.recall(node, neighbor) else {
            self.tally.count_lost(Loss::Link);
            return;
        };
        self.stations[node].handle_link_down(now, neighbor);
        self.poll_station(now, node);
        self.forward(now, node, packet);
        for packet in queued {
            self.forward(now, node, packet);
        }
        self.poll_station(now, node);
    }

    fn forward(&mut self, now: Time, node: usize, packet: DataPacket) {
        match self.stations[node].route(now, packet) {
            Forwarding::Via(next_hop) => {
                let frame = Frame {
                    from: node,
                    to: Some(next_hop),
                    size: packet.size,
                    payload: Payload::Data(packet),
                };
                if self.medium.send(now, frame).is_err() {
                    self.tally.count_lost(Loss::QueueFull);
                }
            }
            Forwarding::Held => {}
            Forwarding::Dropped(loss) => self.tally.count_lost(loss),
        }
    }

    /// Carries out what a station has decided, and schedules its next wake-up. This follows every input to
    /// it.
    fn poll_station(&mut self, now: Time, node: usize) {
        while let Some(frame) = self.stations[node].poll_transmit() {
            self.tally.count_control(now, &frame);
            // A full queue loses the frame, as a collision would.
            self.medium.send(now, frame).ok();
        }
        let released = self.stations[node].poll_released(now);
        for packet in released.routable {
            self.forward(now, node, packet);
        }
        for _ in 0..released.expired {
            self.tally.count_lost(Loss::NoRoute);
        }
        self.wake_queue.schedule(node, self.stations[node].poll_timeout().max(now));
    }
}
