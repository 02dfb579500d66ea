//! Counts control traffic and data packets during a run, in total and for each second.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::frame::DataPacket;
use super::protocol::Sent;
use super::report::{DelaySpread, Loss, Messages, Second};
use crate::olsr::Mode;
use crate::olsr::wire::{Envelope, Kind, Message, Sequence, Topic};
use crate::time::Time;

/// Delays are counted in classes, each of which is this many times as long as the one before.
const DELAY_CLASS_RATIO: f64 = 1.01;

/// All counters of a run.
pub struct Tally {
    /// Control traffic before this time is in the timeline, but not in the totals.
    warm_up_end: Time,
    /// The bytes that the mode adds to each HELLO. They serve routing beyond two hops, so they count as
    /// topology traffic.
    topology_bytes_per_hello: u64,
    /// The number of the last message that each node has originated in each type.
    last_originated: FxHashMap<Topic, Sequence>,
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
    /// OLSR's messages, with the number of their type as the index.
    olsr_messages: Vec<Messages>,
    baseline_messages: BTreeMap<&'static str, Messages>,
}

/// What became of the data packets.
#[derive(Default)]
pub struct DataTotals {
    sent: u64,
    delivered: u64,
    lost: BTreeMap<Loss, u64>,
    total_delay: Duration,
    /// How many packets took up to `DELAY_CLASS_RATIO` to the power of each key, in milliseconds.
    delay_classes: BTreeMap<i32, u64>,
    total_hops: u64,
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
            control: ControlTotals {
                olsr_messages: vec![Messages::default(); 1 << u8::BITS],
                ..Default::default()
            },
            last_originated: FxHashMap::default(),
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

    /// Counts an OLSR packet of `size` bytes.
    ///
    /// No simulated node announces prefixes or node info, so every message but a HELLO is a TC, replaces one,
    /// or serves one. All those count as topology traffic.
    pub fn count_olsr(&mut self, now: Time, envelope: &Envelope, size: usize) {
        let mut topology_bytes = 0;
        for item in &envelope.items {
            // A message that goes to each neighbour apart is still originated only once.
            let Message { hops, sequence, .. } = item.message;
            let topic = Topic::of(&item.message);
            let is_original = hops == 0
                && self
                    .last_originated
                    .get(&topic)
                    .is_none_or(|&last| last != sequence && !sequence.straggles_behind(last));
            if is_original {
                self.last_originated.insert(topic, sequence);
            }
            for (kind, size) in item.sizes() {
                topology_bytes +=
                    if kind == Kind::HELLO { self.topology_bytes_per_hello } else { size as u64 };
                if now >= self.warm_up_end {
                    self.control.olsr_messages[usize::from(kind.0)].add(size, is_original);
                }
            }
        }
        self.count_control(now, size as u64, topology_bytes);
    }

    /// Counts a message of a baseline protocol, which is a packet of its own.
    pub fn count_baseline(&mut self, now: Time, sent: &Sent) {
        if now >= self.warm_up_end {
            self.control.baseline_messages.entry(sent.name).or_default().add(sent.size, sent.is_original);
        }
        self.count_control(now, sent.size as u64, sent.size as u64);
    }

    fn count_control(&mut self, now: Time, bytes: u64, topology_bytes: u64) {
        let second = self.second_at(now);
        second.control_bytes += bytes;
        second.topology_bytes += topology_bytes;
        if now >= self.warm_up_end {
            self.control.packets += 1;
            self.control.bytes += bytes;
            self.control.topology_bytes += topology_bytes;
        }
    }

    pub fn count_sent(&mut self, now: Time) {
        self.second_at(now).sent += 1;
        self.data.sent += 1;
    }

    pub fn count_delivered(&mut self, now: Time, packet: &DataPacket) {
        if packet.is_counted() {
            self.second_at(packet.sent_at).delivered += 1;
            self.data.add_delivered(now, packet);
        }
    }

    pub fn count_lost(&mut self, packet: &DataPacket, loss: Loss) {
        if packet.is_counted() {
            *self.data.lost.entry(loss).or_default() += 1;
        }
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
    /// Returns the totals of each type that has been sent, by its name. Several types can share one.
    pub fn messages(&self) -> BTreeMap<&'static str, Messages> {
        let mut by_name = self.baseline_messages.clone();
        for (number, of_kind) in
            (0..=u8::MAX).zip(&self.olsr_messages).filter(|(_, of_kind)| of_kind.transmissions > 0)
        {
            let total = by_name.entry(Kind(number).name()).or_default();
            total.originated += of_kind.originated;
            total.transmissions += of_kind.transmissions;
            total.bytes += of_kind.bytes;
        }
        by_name
    }
}

impl DataTotals {
    fn add_delivered(&mut self, now: Time, packet: &DataPacket) {
        let delay = now - packet.sent_at;
        let delay_class = (delay.as_secs_f64() * 1000.0).log(DELAY_CLASS_RATIO).ceil() as i32;
        self.delivered += 1;
        self.total_delay += delay;
        *self.delay_classes.entry(delay_class).or_default() += 1;
        self.total_hops += u64::from(packet.hops);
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

    pub fn delay_spread_ms(&self) -> Option<DelaySpread> {
        let percentile = |percent: u64| {
            let mut so_far = 0;
            let (&class, _) = self.delay_classes.iter().find(|&(_, count)| {
                so_far += count;
                so_far * 100 >= self.delivered * percent
            })?;
            Some(DELAY_CLASS_RATIO.powi(class))
        };
        Some(DelaySpread { p50: percentile(50)?, p90: percentile(90)?, p99: percentile(99)? })
    }

    pub fn mean_hops(&self) -> Option<f64> {
        mean(self.total_hops as f64, self.delivered)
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
