//! Counts control traffic and data packets during a run, in total and for each second.

use std::collections::BTreeMap;
use std::time::Duration;

use super::medium::{DataPacket, Frame, Payload};
use super::report::{Loss, Messages, Second};
use crate::olsr::Mode;
use crate::olsr::wire::{Kind, Packet};
use crate::time::Time;

/// All counters of a run.
pub struct Tally {
    /// Control traffic before this time is in the timeline, but not in the totals.
    warm_up_end: Time,
    /// The bytes that the mode adds to each HELLO. They serve routing beyond two hops, so they count as
    /// topology traffic.
    topology_bytes_per_hello: u64,
    control: ControlTotals,
    data: DataTotals,
    timeline: Vec<Second>,
}

/// The control traffic after the warm-up.
#[derive(Default)]
pub struct ControlTotals {
    pub packets: u64,
    pub bytes: u64,
    pub topology_bytes: u64,
    pub messages: BTreeMap<Kind, Messages>,
}

/// What became of the data packets.
#[derive(Default)]
pub struct DataTotals {
    sent: u64,
    delivered: u64,
    lost: BTreeMap<Loss, u64>,
    total_delay: Duration,
    /// The delivered packets that had a path when they were sent. The next two fields cover only these.
    comparable: u64,
    /// A packet's stretch is the hops that it took, divided by the fewest that it could have.
    total_stretch: f64,
    on_shortest_path: u64,
}

impl Tally {
    pub fn new(warm_up: Duration, mode: Mode) -> Self {
        Self {
            warm_up_end: Time::ZERO + warm_up,
            topology_bytes_per_hello: mode.hello_overhead() as u64,
            control: ControlTotals::default(),
            data: DataTotals::default(),
            timeline: Vec::new(),
        }
    }

    pub fn control(&self) -> &ControlTotals {
        &self.control
    }

    pub fn data(&self) -> &DataTotals {
        &self.data
    }

    /// Returns the traffic in each of the first `seconds`.
    pub fn timeline(&self, seconds: u64) -> Vec<Second> {
        let mut timeline = self.timeline.clone();
        timeline.resize(seconds as usize, Second::default());
        timeline
    }

    /// Counts a frame that a router sends.
    pub fn count_control(&mut self, now: Time, frame: &Frame) {
        let Payload::Control(packet) = &frame.payload else { return };
        let bytes = frame.size as u64;
        let topology_bytes = self.topology_bytes_in(packet);
        let second = self.second_at(now);
        second.control_bytes += bytes;
        second.topology_bytes += topology_bytes;
        if now >= self.warm_up_end {
            self.control.add(packet, bytes, topology_bytes);
        }
    }

    pub fn count_sent(&mut self, now: Time) {
        self.second_at(now).sent += 1;
        self.data.sent += 1;
    }

    pub fn count_delivered(&mut self, now: Time, packet: DataPacket) {
        self.second_at(packet.sent_at).delivered += 1;
        self.data.add_delivered(now, packet);
    }

    pub fn count_lost(&mut self, loss: Loss) {
        *self.data.lost.entry(loss).or_default() += 1;
    }

    /// Returns the bytes of `packet` that spread topology. No simulated node announces prefixes or node info,
    /// so every message but a HELLO is a TC, replaces one, or serves one.
    fn topology_bytes_in(&self, packet: &Packet) -> u64 {
        let mut bytes = 0;
        for message in &packet.messages {
            bytes += if message.kind == Kind::HELLO {
                self.topology_bytes_per_hello
            } else {
                message.size() as u64
            };
        }
        bytes
    }

    fn second_at(&mut self, time: Time) -> &mut Second {
        let index = (time - Time::ZERO).as_secs() as usize;
        if index >= self.timeline.len() {
            self.timeline.resize(index + 1, Second::default());
        }
        &mut self.timeline[index]
    }
}

impl ControlTotals {
    fn add(&mut self, packet: &Packet, bytes: u64, topology_bytes: u64) {
        self.packets += 1;
        self.bytes += bytes;
        self.topology_bytes += topology_bytes;
        for message in &packet.messages {
            let of_kind = self.messages.entry(message.kind).or_default();
            if message.hops == 0 {
                of_kind.originated += 1;
            }
            of_kind.transmissions += 1;
            of_kind.bytes += message.size() as u64;
        }
    }
}

impl DataTotals {
    fn add_delivered(&mut self, now: Time, packet: DataPacket) {
        self.delivered += 1;
        self.total_delay += now - packet.sent_at;
        if let Some(fewest_hops) = packet.fewest_hops {
            self.comparable += 1;
            self.total_stretch += f64::from(packet.hops) / f64::from(fewest_hops);
            // Movement can make a path shorter than the shortest one at the time of sending.
            if packet.hops <= fewest_hops {
                self.on_shortest_path += 1;
            }
        }
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    /// Returns the undelivered packets by cause, including those that are still under way.
    pub fn losses(&self) -> BTreeMap<Loss, u64> {
        let mut losses = self.lost.clone();
        let unfinished = self.sent - self.delivered - losses.values().sum::<u64>();
        if unfinished > 0 {
            losses.insert(Loss::Unfinished, unfinished);
        }
        losses
    }

    pub fn delivery_ratio(&self) -> Option<f64> {
        mean(self.delivered as f64, self.sent)
    }

    pub fn mean_delay_ms(&self) -> Option<f64> {
        mean(self.total_delay.as_secs_f64() * 1000.0, self.delivered)
    }

    pub fn mean_stretch(&self) -> Option<f64> {
        mean(self.total_stretch, self.comparable)
    }

    pub fn share_on_shortest_path(&self) -> Option<f64> {
        mean(self.on_shortest_path as f64, self.comparable)
    }
}

fn mean(sum: f64, count: u64) -> Option<f64> {
    if count == 0 { None } else { Some(sum / count as f64) }
}
