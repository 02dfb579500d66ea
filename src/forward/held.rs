//! Packets that wait for a handshake or a repair. They wait in their own thread, so that they keep their order.

use std::collections::VecDeque;
use std::time::Duration;

use super::Offload;
use crate::overlay::DropReason;
use crate::time::Time;
use crate::trust::NodeId;

const PATIENCE: Duration = Duration::from_secs(3);
/// A handshake can fail, and the request for one can be lost.
const ASK_AGAIN: Duration = Duration::from_millis(500);
const MAX_PACKETS: usize = 256;
const MAX_BYTES: usize = 1 << 20;

pub struct Waiting {
    pub destination: NodeId,
    pub offload: Offload,
    pub packet: Vec<u8>,
    pub until: Time,
    /// Its arrival asked for keys.
    asked: bool,
}

#[derive(Default)]
pub struct Held {
    pub queue: VecDeque<Waiting>,
    /// The generation of the table against which they were last tried.
    pub tried: u64,
}

impl Held {
    /// Returns whether to ask for keys with `destination`.
    pub fn push(
        &mut self,
        now: Time,
        destination: NodeId,
        offload: Offload,
        packet: &[u8],
    ) -> Result<bool, DropReason> {
        let bytes: usize = self.queue.iter().map(|waiting| waiting.packet.len()).sum();
        let ahead = self.queue.iter().filter(|waiting| waiting.destination == destination).count();
        // One dead destination gets only half, so that it cannot shut out the others.
        if self.queue.len() >= MAX_PACKETS
            || ahead >= MAX_PACKETS / 2
            || (ahead > 0 && bytes + packet.len() > MAX_BYTES)
        {
            return Err(DropReason::QueueFull);
        }
        let until = now + PATIENCE;
        let asked_lately = |waiting: &Waiting| {
            waiting.destination == destination && waiting.asked && until - waiting.until < ASK_AGAIN
        };
        let asked = !self.queue.iter().any(asked_lately);
        self.queue.push_back(Waiting { destination, offload, packet: packet.to_vec(), until, asked });
        Ok(asked)
    }

    pub fn deadline(&self) -> Time {
        self.queue.front().map_or(Time::NEVER, |waiting| waiting.until)
    }
}
