//! Picks the queue that gets a datagram, as a BPF program does on Linux.

use std::hash::BuildHasher;
use std::sync::Arc;

use rustc_hash::FxBuildHasher;

use super::wire::Label;
use crate::os::datagrams::Steering;
use crate::os::portable::packet_queue::PacketQueue;

pub type Queue = Arc<PacketQueue<Label>>;

/// The queues of one port.
pub struct Queues {
    steering: Steering,
    pub control: Queue,
    pub handshakes: Queue,
    pub data: Vec<Queue>,
}

impl Queues {
    pub fn new(steering: Steering, data_queues: usize) -> Self {
        let new = || Arc::new(PacketQueue::new());
        Self { steering, control: new(), handshakes: new(), data: (0..data_queues).map(|_| new()).collect() }
    }

    pub fn push(&self, run: &[u8], label: Label) {
        let [lowest_control, highest_control] = self.steering.control;
        let queue = match run.first() {
            Some(first) if first & self.steering.data_bit != 0 => {
                &self.data[FxBuildHasher.hash_one(label.from.ip()) as usize % self.data.len()]
            }
            Some(first) if (lowest_control..=highest_control).contains(first) => &self.control,
            _ => &self.handshakes,
        };
        queue.push(run, label);
    }
}
