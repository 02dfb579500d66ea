//! Slow channels and starved processors, for the machines of a test network.

use std::time::Duration;

use crate::time::Time;

/// A channel drops what would wait longer than this.
const LONGEST_QUEUE: Duration = Duration::from_secs(2);
/// A socket holds this many datagrams.
const SOCKET_CAPACITY: u32 = 256;

/// What slows every machine down. The default slows none.
#[derive(Clone, Copy, Default)]
pub struct Overload {
    /// How long each byte takes on the channel that leads to a machine, which all its links share.
    pub byte_time: Duration,
    /// How long a machine takes over each datagram.
    pub datagram_time: Duration,
    /// Each machine gets the processor only at this interval, and at other times than the others.
    pub time_slice: Duration,
}

/// The times until which one machine's channel and processor are taken.
#[derive(Default)]
pub struct Backlog {
    channel: Time,
    processor: Time,
}

impl Overload {
    /// Returns when a datagram has crossed a machine's channel, or `None` if the queue is full.
    pub(super) fn cross_channel(self, now: Time, size: usize, backlog: &mut Backlog) -> Option<Time> {
        if backlog.channel > now + LONGEST_QUEUE {
            return None;
        }
        backlog.channel = backlog.channel.max(now) + self.byte_time * size as u32;
        Some(backlog.channel)
    }

    /// Returns when machine `index` reads a datagram that arrives now, or `None` if its socket is full.
    pub(super) fn read_time(self, now: Time, index: usize, backlog: &mut Backlog) -> Option<Time> {
        if backlog.processor > now + self.datagram_time * SOCKET_CAPACITY {
            return None;
        }
        backlog.processor = backlog.processor.max(now) + self.datagram_time;
        // What has come is read before the timers of the same slice, as in an agent.
        Some(self.wake_time(index, backlog.processor) - Duration::from_nanos(1))
    }

    /// Returns when machine `index` first has the processor from `due` on.
    pub(super) fn wake_time(self, index: usize, due: Time) -> Time {
        if self.time_slice.is_zero() || due == Time::NEVER {
            return due;
        }
        // Multiples of the golden ratio spread the machines evenly over the interval.
        let offset = self.time_slice.mul_f64((index as f64 * 0.618).fract());
        let slices = (due + offset - Time::ZERO).as_nanos().div_ceil(self.time_slice.as_nanos());
        Time::ZERO + self.time_slice * slices as u32 - offset
    }
}
