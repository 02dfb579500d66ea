//! Packets that wait for a handshake or a route. They wait in their own thread, so that they keep their order.

use std::collections::VecDeque;
use std::time::Duration;

use crate::overlay::DropReason;
use crate::time::Time;
use crate::trust::NodeId;

/// How long a packet waits.
pub const PATIENCE: Duration = Duration::from_secs(3);
/// A handshake can fail, and the request for one can be lost.
const ASK_AGAIN: Duration = Duration::from_millis(500);
const MAX_PACKETS: usize = 256;
const MAX_BYTES: usize = 1 << 20;

pub struct Waiting<P> {
    pub destination: NodeId,
    pub packet: P,
    pub until: Time,
    size: usize,
    /// Its arrival asked for what it lacks.
    asked: bool,
}

pub struct Held<P> {
    pub queue: VecDeque<Waiting<P>>,
    patience: Duration,
}

impl<P> Held<P> {
    pub fn new(patience: Duration) -> Self {
        Self { queue: VecDeque::new(), patience }
    }

    /// Returns whether to ask for a route to `destination`, or for keys with it.
    pub fn push(
        &mut self,
        now: Time,
        destination: NodeId,
        size: usize,
        packet: impl FnOnce() -> P,
    ) -> Result<bool, DropReason> {
        let bytes: usize = self.queue.iter().map(|waiting| waiting.size).sum();
        let ahead = self.queue.iter().filter(|waiting| waiting.destination == destination).count();
        // One dead destination gets only half, so that it cannot shut out the others.
        if self.queue.len() >= MAX_PACKETS
            || ahead >= MAX_PACKETS / 2
            || (ahead > 0 && bytes + size > MAX_BYTES)
        {
            return Err(DropReason::QueueFull);
        }
        let until = now + self.patience;
        let asked_lately = |waiting: &Waiting<P>| {
            waiting.destination == destination && waiting.asked && until - waiting.until < ASK_AGAIN
        };
        let asked = !self.queue.iter().any(asked_lately);
        self.queue.push_back(Waiting { destination, packet: packet(), until, size, asked });
        Ok(asked)
    }

    pub fn deadline(&self) -> Time {
        self.queue.front().map_or(Time::NEVER, |waiting| waiting.until)
    }
}
