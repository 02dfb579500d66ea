//! The first packets of this host's streams, which wait for their trees to grow.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use crate::overlay::DropReason;
use crate::time::Time;

/// This is two seconds of 10 Mbit/s, in under 3 MB.
const MAX_PACKETS: usize = 2048;
/// A backlog leaves in portions, so that it overflows no socket on its way. Together they exceed a source's
/// rate, so it always ends.
const PORTION: usize = 16;
const PORTION_INTERVAL: Duration = Duration::from_millis(2);

struct Queue {
    packets: VecDeque<Vec<u8>>,
    since: Time,
    next_portion: Time,
}

/// The packets that wait in one thread, by their groups.
#[derive(Default)]
pub struct Backlog {
    queues: BTreeMap<IpAddr, Queue>,
    count: usize,
}

impl Backlog {
    pub fn has_packets_for(&self, group: IpAddr) -> bool {
        self.queues.contains_key(&group)
    }

    pub fn push(&mut self, now: Time, group: IpAddr, packet: &[u8]) -> Result<(), DropReason> {
        if self.count == MAX_PACKETS {
            return Err(DropReason::QueueFull);
        }
        self.count += 1;
        let empty = Queue { packets: VecDeque::new(), since: now, next_portion: now };
        self.queues.entry(group).or_insert(empty).packets.push_back(packet.to_vec());
        Ok(())
    }

    /// Returns each group that has packets, with the time since which it has.
    pub fn groups(&self) -> Vec<(IpAddr, Time)> {
        self.queues.iter().map(|(&group, queue)| (group, queue.since)).collect()
    }

    /// Removes the packets for `group` that may leave now. Returns them, and when more may.
    pub fn take_portion(&mut self, now: Time, group: IpAddr) -> (Vec<Vec<u8>>, Time) {
        let Some(queue) = self.queues.get_mut(&group) else { return (Vec::new(), Time::NEVER) };
        if now < queue.next_portion {
            return (Vec::new(), queue.next_portion);
        }
        let portion = Vec::from_iter(queue.packets.drain(..PORTION.min(queue.packets.len())));
        self.count -= portion.len();
        if queue.packets.is_empty() {
            self.queues.remove(&group);
            return (portion, Time::NEVER);
        }
        queue.next_portion = now + PORTION_INTERVAL;
        (portion, queue.next_portion)
    }

    /// Drops the packets for `group`, and returns how many there were.
    pub fn discard(&mut self, group: IpAddr) -> usize {
        let count = self.queues.remove(&group).map_or(0, |queue| queue.packets.len());
        self.count -= count;
        count
    }
}
