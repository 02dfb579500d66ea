//! One direction of a simulated link.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crate::packet::{Offload, for_each_finished_packet};
use crate::time::Time;

/// What a link does to packets. The default is a perfect link without delay.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    pub delay: Duration,
    /// Each packet takes up to this much longer, which reorders them.
    pub jitter: Duration,
    pub loss: f64,
    pub duplication: f64,
    pub bottleneck: Option<Bottleneck>,
    /// Every packet that is sent in this time is lost.
    pub outage: Range<Time>,
    /// Whether an offloaded packet stays whole, as it does where the receiver coalesces.
    pub keeps_batches: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Bottleneck {
    pub megabits: f64,
    /// A packet that would wait longer than this is dropped.
    pub max_queue: Duration,
}

/// The packets on their way, each with the index of the connection that it belongs to.
pub struct Link {
    pub conditions: Conditions,
    rng: fastrand::Rng,
    /// The key is a packet's time of arrival, and its number.
    packets: BTreeMap<(Time, u64), (usize, Vec<u8>)>,
    /// When the bottleneck will have sent all that is queued.
    idle_at: Time,
    pub packets_sent: u64,
    /// The time that all packets together have spent in the bottleneck's queue.
    pub total_wait: Duration,
}

impl Link {
    pub fn new(conditions: Conditions, seed: u64) -> Self {
        Self {
            conditions,
            rng: fastrand::Rng::with_seed(seed),
            packets: BTreeMap::new(),
            idle_at: Time::ZERO,
            packets_sent: 0,
            total_wait: Duration::ZERO,
        }
    }

    pub fn send(&mut self, now: Time, connection: usize, offload: Offload, packet: &[u8]) {
        let offload = if self.conditions.keeps_batches { Offload::None } else { offload };
        let carry = |packet: &[u8]| {
            for _ in 0..1 + usize::from(self.rng.f64() < self.conditions.duplication) {
                self.packets_sent += 1;
                if let Some(arrival) = self.arrival(now, packet.len()) {
                    self.packets.insert((arrival, self.packets_sent), (connection, packet.to_vec()));
                }
            }
        };
        for_each_finished_packet(offload, packet, &mut Vec::new(), carry).unwrap();
    }

    pub fn next_arrival(&self) -> Time {
        self.packets.first_key_value().map_or(Time::NEVER, |(&(arrival, _), _)| arrival)
    }

    pub fn receive(&mut self, now: Time) -> Option<(usize, Vec<u8>)> {
        self.packets.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }

    /// When a packet of `size` bytes arrives, unless it is lost.
    fn arrival(&mut self, now: Time, size: usize) -> Option<Time> {
        let Conditions { delay, jitter, loss, bottleneck, ref outage, .. } = self.conditions;
        if self.rng.f64() < loss || outage.contains(&now) {
            return None;
        }
        let mut departure = now;
        if let Some(Bottleneck { megabits, max_queue }) = bottleneck {
            if self.idle_at - now > max_queue {
                return None;
            }
            self.total_wait += self.idle_at - now;
            departure = self.idle_at.max(now) + Duration::from_secs_f64(size as f64 * 8.0 / (megabits * 1e6));
            self.idle_at = departure;
        }
        Some(departure + delay + jitter.mul_f64(self.rng.f64()))
    }
}
