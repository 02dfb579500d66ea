//! A bounded queue of packets between two threads, in place of a socket's receive buffer.

use std::collections::VecDeque;
use std::io::Read;
use std::sync::Mutex;

use super::poller::{Readiness, Source};
use crate::sync::lock;

/// This holds a few milliseconds at the rates that the portable back end reaches.
pub const CAPACITY: usize = 1 << 20;
/// A packet counts as this much more than its bytes, so that empty ones are bounded too.
const OVERHEAD: usize = 128;

/// Each packet has a `Label` with it. Once the queue has grown, it allocates nothing.
pub struct PacketQueue<Label> {
    packets: Mutex<Packets<Label>>,
    readiness: Readiness,
}

struct Packets<Label> {
    bytes: VecDeque<u8>,
    lengths_and_labels: VecDeque<(usize, Label)>,
}

impl<Label> PacketQueue<Label> {
    pub fn new() -> Self {
        let packets = Packets { bytes: VecDeque::new(), lengths_and_labels: VecDeque::new() };
        Self { packets: Mutex::new(packets), readiness: Readiness::default() }
    }

    /// Adds a packet. A full queue drops it, as the system's own would.
    pub fn push(&self, packet: &[u8], label: Label) {
        let mut packets = lock(&self.packets);
        if packets.bytes.len() + packet.len() + packets.lengths_and_labels.len() * OVERHEAD > CAPACITY {
            return;
        }
        packets.bytes.extend(packet);
        packets.lengths_and_labels.push_back((packet.len(), label));
        self.readiness.set(true);
    }

    /// Moves the oldest packet into `buffer`, unless there is none or it does not fit. Returns its length.
    pub fn pop(&self, buffer: &mut [u8]) -> Option<(usize, Label)> {
        let mut packets = lock(&self.packets);
        let (length, label) =
            packets.lengths_and_labels.pop_front_if(|(length, _)| *length <= buffer.len())?;
        packets
            .bytes
            .read_exact(&mut buffer[..length])
            .expect("the queue has the bytes of each of its packets");
        if packets.lengths_and_labels.is_empty() {
            self.readiness.set(false);
        }
        Some((length, label))
    }
}

impl<Label> Source for PacketQueue<Label> {
    fn readable(&self) -> &Readiness {
        &self.readiness
    }
}
