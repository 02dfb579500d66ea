//! The packets that wait at their source while a baseline protocol seeks their routes.

use std::collections::VecDeque;
use std::time::Duration;

use super::station::Output;
use crate::sim::frame::DataPacket;
use crate::sim::report::Loss;
use crate::time::Time;

/// The size that ns-2 and ns-3 give the buffer.
const MAX_PACKETS: usize = 64;
/// SendBufferTimeout (RFC 4728, section 9). RFC 3561 names none, and its simulators use the same.
const TIMEOUT: Duration = Duration::from_secs(30);

/// The packets, oldest first.
#[derive(Default)]
pub struct SendBuffer(VecDeque<DataPacket>);

impl SendBuffer {
    /// Keeps a packet. If the buffer is full, the oldest gives way.
    pub fn push(&mut self, packet: DataPacket, output: &mut Output) {
        if self.0.len() == MAX_PACKETS {
            output.lose(self.0.pop_front(), Loss::QueueFull);
        }
        self.0.insert(self.0.partition_point(|other| other.sent_at <= packet.sent_at), packet);
    }

    pub fn has_packet_for(&self, destination: usize) -> bool {
        self.0.iter().any(|packet| packet.destination == destination)
    }

    pub fn take(&mut self, destination: usize) -> VecDeque<DataPacket> {
        let (taken, kept) = self.0.drain(..).partition(|packet| packet.destination == destination);
        self.0 = kept;
        taken
    }

    pub fn deadline(&self) -> Time {
        self.0.front().map_or(Time::NEVER, |packet| packet.sent_at + TIMEOUT)
    }

    pub fn expire(&mut self, now: Time, output: &mut Output) {
        while self.deadline() <= now {
            output.lose(self.0.pop_front(), Loss::NoRoute);
        }
    }
}
