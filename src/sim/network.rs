//! The stations and the medium between them. Frames move here, and data is forwarded hop by hop.

use super::audit::Audit;
use super::frame::{DataPacket, Frame, Payload};
use super::graph::Graph;
use super::medium::Medium;
use super::protocol::{Output, Station};
use super::report::Loss;
use super::tally::Tally;
use super::wake_queue::WakeQueue;
use crate::time::Time;

/// A data packet is dropped after this many hops, which ends a routing loop.
const HOP_LIMIT: u16 = 255;

/// All stations, joined by a medium, with a tally of what they send.
pub struct Network {
    stations: Vec<Box<dyn Station>>,
    medium: Box<dyn Medium>,
    wake_queue: WakeQueue,
    tally: Tally,
    /// The TCP segments that have reached their destinations.
    segments: Vec<DataPacket>,
    /// These two are fields only so that their allocations are reused.
    receivers: Vec<usize>,
    output: Output,
}

impl Network {
    /// Starts the stations at time zero.
    pub fn new(stations: Vec<Box<dyn Station>>, medium: Box<dyn Medium>, tally: Tally) -> Self {
        let mut wake_queue = WakeQueue::new(stations.len());
        for (node, station) in stations.iter().enumerate() {
            wake_queue.schedule(node, station.poll_timeout());
        }
        Self {
            stations,
            medium,
            wake_queue,
            tally,
            segments: Vec::new(),
            receivers: Vec::new(),
            output: Output::default(),
        }
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    pub fn stations(&self) -> &[Box<dyn Station>] {
        &self.stations
    }

    /// Returns the links that exist at `now`.
    pub fn graph(&mut self, now: Time) -> &Graph {
        self.medium.graph(now)
    }

    /// Returns the stations' routes beside the links that exist at `now`.
    pub fn audit(&mut self, now: Time) -> Audit<'_> {
        Audit { now, stations: &mut self.stations, graph: self.medium.graph(now) }
    }

    pub fn poll_timeout(&self) -> Time {
        self.medium.poll_timeout().min(self.wake_queue.poll_timeout())
    }

    /// Handles the earliest event. The medium's events go before the stations' timers of the same instant.
    pub fn handle_timeout(&mut self, now: Time) {
        if self.medium.poll_timeout() <= self.wake_queue.poll_timeout() {
            self.advance_medium(now);
        } else if let Some(node) = self.wake_queue.pop() {
            self.with_station(now, node, |station, output| station.handle_timeout(now, output));
        }
        while let Some((packet, loss)) = self.medium.poll_dropped() {
            self.tally.count_lost(&packet, loss);
        }
    }

    /// Sends a new data packet.
    pub fn originate(&mut self, now: Time, mut packet: DataPacket) {
        if packet.is_counted() {
            packet.fewest_hops = self.medium.graph(now).hops_from(packet.source)[packet.destination];
            self.tally.count_sent(now);
        }
        self.with_station(now, packet.source, |station, output| {
            station.handle_data(now, None, packet, output)
        });
    }

    /// Returns a TCP segment that has reached its destination.
    pub fn poll_segment(&mut self) -> Option<DataPacket> {
        self.segments.pop()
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
        let from = frame.from;
        if let Some(neighbor) = frame.to.filter(|_| receivers.is_empty()) {
            return self.handle_failed_unicast(now, from, neighbor, frame.into_data());
        }
        for &node in receivers {
            match &frame.payload {
                Payload::Data(packet) => self.receive_data(now, from, node, packet.clone()),
                control => self.with_station(now, node, |station, output| {
                    station.handle_control(now, from, control, output)
                }),
            }
        }
    }

    fn receive_data(&mut self, now: Time, from: usize, node: usize, mut packet: DataPacket) {
        packet.hops += 1;
        if node != packet.destination && packet.hops >= HOP_LIMIT {
            self.tally.count_lost(&packet, Loss::HopLimit);
        } else {
            self.with_station(now, node, |station, output| {
                station.handle_data(now, Some(from), packet, output)
            });
        }
    }

    /// Handles a frame that `neighbor` did not receive. With link-layer detection, `node` is told, and gets
    /// back its data `packet` with all others that were queued for the link. Without it, the packet is lost.
    fn handle_failed_unicast(&mut self, now: Time, node: usize, neighbor: usize, packet: Option<DataPacket>) {
        if let Some(queued) = self.medium.recall(node, neighbor) {
            let packets = packet.into_iter().chain(queued).collect();
            self.with_station(now, node, |station, output| {
                station.handle_link_failure(now, neighbor, packets, output)
            });
        } else if let Some(packet) = packet {
            self.tally.count_lost(&packet, Loss::Link);
        }
    }

    /// Gives a station an input, carries out what it decides, and schedules its next wake-up.
    fn with_station(&mut self, now: Time, node: usize, input: impl FnOnce(&mut dyn Station, &mut Output)) {
        input(&mut *self.stations[node], &mut self.output);
        for sent in self.output.sent.drain(..) {
            self.tally.count_baseline(now, &sent);
        }
        for frame in self.output.frames.drain(..) {
            if let Payload::Olsr(envelope) = &frame.payload {
                self.tally.count_olsr(now, envelope, frame.size);
            }
            self.medium.send(now, frame);
        }
        for (packet, loss) in self.output.lost.drain(..) {
            self.tally.count_lost(&packet, loss);
        }
        for packet in self.output.arrived.drain(..) {
            self.tally.count_delivered(now, &packet);
            self.segments.extend(packet.segment.is_some().then_some(packet));
        }
        self.wake_queue.schedule(node, self.stations[node].poll_timeout().max(now));
    }
}
