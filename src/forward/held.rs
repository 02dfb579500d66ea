//! A bounded queue of packets that wait for a handshake or a route.
//!
//! They wait in their own packet thread, so that later packets cannot overtake them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::overlay::DropReason;
use crate::time::Time;
use crate::trust::NodeId;

/// How long a packet waits before it is dropped.
pub const HOLD_TIMEOUT: Duration = Duration::from_secs(3);
/// Keys or a route are asked for again after this long, because a handshake can fail and a request can be
/// lost.
const REQUEST_INTERVAL: Duration = Duration::from_millis(500);
const MAX_PACKETS: usize = 256;
/// One dead destination gets only half of the queue, so that it cannot shut out the others.
const MAX_PACKETS_PER_DESTINATION: usize = MAX_PACKETS / 2;
/// Beyond this many bytes, only the first packet for a destination is taken.
const MAX_BYTES: usize = 1 << 20;

/// A held packet.
pub struct Waiting<P> {
    pub destination: NodeId,
    pub packet: P,
    /// The time at which the packet is given up.
    pub until: Time,
    size: usize,
    /// Whether this packet's arrival caused a request for keys or a route.
    has_asked: bool,
}

/// The held packets, oldest first.
pub struct Held<P> {
    queue: VecDeque<Waiting<P>>,
    timeout: Duration,
}

impl<P> Held<P> {
    pub fn new(timeout: Duration) -> Self {
        Self { queue: VecDeque::new(), timeout }
    }

    /// Holds a packet of `size` bytes. `make_packet` is called only if there is room, so a refused one is not
    /// copied. Returns whether the caller should ask for a route to `destination`, or for keys with it.
    pub fn push(
        &mut self,
        now: Time,
        destination: NodeId,
        size: usize,
        make_packet: impl FnOnce() -> P,
    ) -> Result<bool, DropReason> {
        if !self.has_room(destination, size) {
            return Err(DropReason::QueueFull);
        }
        let until = now + self.timeout;
        // All packets wait equally long, so their deadlines are as far apart as their arrivals.
        let was_asked_lately = self
            .waiting_for(destination)
            .any(|earlier| earlier.has_asked && until - earlier.until < REQUEST_INTERVAL);
        let should_ask = !was_asked_lately;
        self.queue.push_back(Waiting {
            destination,
            packet: make_packet(),
            until,
            size,
            has_asked: should_ask,
        });
        Ok(should_ask)
    }

    /// Empties the queue, so that the caller can try each packet and `put_back` those that must wait longer.
    pub fn take_all(&mut self) -> VecDeque<Waiting<P>> {
        std::mem::take(&mut self.queue)
    }

    /// Holds a packet from `take_all` again, with its old deadline.
    pub fn put_back(&mut self, waiting: Waiting<P>) {
        self.queue.push_back(waiting);
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn has_packet_for(&self, destination: NodeId) -> bool {
        self.waiting_for(destination).next().is_some()
    }

    /// The time at which the oldest packet is given up.
    pub fn deadline(&self) -> Time {
        self.queue.front().map_or(Time::NEVER, |waiting| waiting.until)
    }

    fn waiting_for(&self, destination: NodeId) -> impl Iterator<Item = &Waiting<P>> {
        self.queue.iter().filter(move |waiting| waiting.destination == destination)
    }

    fn has_room(&self, destination: NodeId, size: usize) -> bool {
        let bytes: usize = self.queue.iter().map(|waiting| waiting.size).sum();
        let ahead = self.waiting_for(destination).count();
        self.queue.len() < MAX_PACKETS
            && ahead < MAX_PACKETS_PER_DESTINATION
            && (ahead == 0 || bytes + size <= MAX_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const FIRST: NodeId = NodeId(Ipv4Addr::new(10, 44, 0, 1));
    const SECOND: NodeId = NodeId(Ipv4Addr::new(10, 44, 0, 2));

    #[test]
    fn each_destination_is_asked_for_once_in_an_interval() {
        let mut held = Held::new(HOLD_TIMEOUT);
        assert_eq!(held.push(Time::ZERO, FIRST, 1, || ()), Ok(true));
        assert_eq!(held.push(Time::ZERO + REQUEST_INTERVAL / 2, FIRST, 1, || ()), Ok(false));
        assert_eq!(held.push(Time::ZERO + REQUEST_INTERVAL / 2, SECOND, 1, || ()), Ok(true));
        assert_eq!(held.push(Time::ZERO + REQUEST_INTERVAL, FIRST, 1, || ()), Ok(true));
    }

    #[test]
    fn one_destination_cannot_shut_out_another() {
        for (size, limit) in [(1, MAX_PACKETS_PER_DESTINATION), (MAX_BYTES / 4, 4)] {
            let mut held = Held::new(HOLD_TIMEOUT);
            for _ in 0..limit {
                held.push(Time::ZERO, FIRST, size, || ()).unwrap();
            }
            assert_eq!(held.push(Time::ZERO, FIRST, size, || ()), Err(DropReason::QueueFull));
            assert_eq!(held.push(Time::ZERO, SECOND, size, || ()), Ok(true));
        }
    }
}
