//! Lets the packets that have waited for a route go one by one. All at once they would overflow
//! the radio's queue.

use std::collections::VecDeque;
use std::time::Duration;

use crate::sim::frame::DataPacket;
use crate::time::Time;

/// The gap between two packets, which is that of ns-2's AODV.
const GAP: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Pacer {
    queue: VecDeque<DataPacket>,
    next_allowed: Time,
}

impl Pacer {
    pub fn extend(&mut self, packets: impl IntoIterator<Item = DataPacket>) {
        self.queue.extend(packets);
    }

    pub fn deadline(&self) -> Time {
        if self.queue.is_empty() { Time::NEVER } else { self.next_allowed }
    }

    /// Returns the next packet, if its time has come.
    pub fn poll(&mut self, now: Time) -> Option<DataPacket> {
        let packet = self.queue.pop_front_if(|_| now >= self.next_allowed)?;
        self.next_allowed = now + GAP;
        Some(packet)
    }
}
