//! A bounded queue of packets that wait for a handshake or a route.
//!
//! They wait in their own packet thread, so that later packets cannot overtake them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::overlay::DropReason;
use crate::time::{Time, TokenBucket};
use crate::trust::NodeId;

/// How long a packet waits before it is dropped.
pub const HOLD_TIMEOUT: Duration = Duration::from_secs(3);
/// Keys or a route are asked for again after this long, because a handshake can fail and a request can be
/// lost.
pub const REQUEST_INTERVAL: Duration = Duration::from_millis(500);
/// The time of the last request is kept with a destination's newest packet. If the queue is full and has none
/// for a destination, a token bucket with these values limits the requests instead.
const OVERFLOW_SPACING: Duration = Duration::from_millis(10);
const OVERFLOW_BURST: u32 = 8;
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
    /// Nothing is asked for its destination before this. Only the newest packet for each counts.
    next_request: Time,
}

/// What became of a packet that was to be held.
#[derive(Debug, PartialEq, Eq)]
pub struct Pushed {
    pub outcome: Result<(), DropReason>,
    /// Whether the caller should ask for a route to the destination, or for keys with it. The search goes on
    /// even while the queue is full, since only its success empties the queue.
    pub should_ask: bool,
}

/// The held packets, oldest first.
pub struct Held<P> {
    queue: VecDeque<Waiting<P>>,
    timeout: Duration,
    overflow_requests: TokenBucket,
}

impl<P> Held<P> {
    pub fn new(timeout: Duration) -> Self {
        Self {
            queue: VecDeque::new(),
            timeout,
            overflow_requests: TokenBucket::new(OVERFLOW_SPACING, OVERFLOW_BURST),
        }
    }

    /// Holds a packet of `size` bytes. `make_packet` is called only if there is room, so a refused one is not
    /// copied.
    pub fn push(
        &mut self,
        now: Time,
        destination: NodeId,
        size: usize,
        make_packet: impl FnOnce() -> P,
    ) -> Pushed {
        let has_room = self.has_room(destination, size);
        let newest = self.queue.iter_mut().rfind(|waiting| waiting.destination == destination);
        let mut next_request = newest.as_ref().map_or(Time::ZERO, |newest| newest.next_request);
        let should_ask =
            now >= next_request && (has_room || newest.is_some() || self.overflow_requests.allow(now));
        if should_ask {
            next_request = now + REQUEST_INTERVAL;
        }
        if has_room {
            let until = now + self.timeout;
            self.queue.push_back(Waiting { destination, packet: make_packet(), until, size, next_request });
        } else if let Some(newest) = newest {
            newest.next_request = next_request;
        }
        Pushed { outcome: if has_room { Ok(()) } else { Err(DropReason::QueueFull) }, should_ask }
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

    const ASKED: Pushed = Pushed { outcome: Ok(()), should_ask: true };

    fn refused(should_ask: bool) -> Pushed {
        Pushed { outcome: Err(DropReason::QueueFull), should_ask }
    }

    #[test]
    fn each_destination_is_asked_for_once_in_an_interval() {
        let mut held = Held::new(HOLD_TIMEOUT);
        assert_eq!(held.push(Time::ZERO, FIRST, 1, || ()), ASKED);
        assert!(!held.push(Time::ZERO + REQUEST_INTERVAL / 2, FIRST, 1, || ()).should_ask);
        assert_eq!(held.push(Time::ZERO + REQUEST_INTERVAL / 2, SECOND, 1, || ()), ASKED);
        assert_eq!(held.push(Time::ZERO + REQUEST_INTERVAL, FIRST, 1, || ()), ASKED);
    }

    #[test]
    fn one_destination_cannot_shut_out_another() {
        for (size, limit) in [(1, MAX_PACKETS_PER_DESTINATION), (MAX_BYTES / 4, 4)] {
            let mut held = Held::new(HOLD_TIMEOUT);
            for _ in 0..limit {
                held.push(Time::ZERO, FIRST, size, || ()).outcome.unwrap();
            }
            assert_eq!(held.push(Time::ZERO, FIRST, size, || ()), refused(false));
            assert_eq!(held.push(Time::ZERO, SECOND, size, || ()), ASKED);
        }
    }

    #[test]
    fn the_search_goes_on_at_its_usual_rate_while_the_queue_is_full() {
        let mut held = Held::new(HOLD_TIMEOUT);
        for destination in [FIRST, SECOND].into_iter().cycle().take(MAX_PACKETS) {
            held.push(Time::ZERO, destination, 1, || ()).outcome.unwrap();
        }
        for now in [1, 2].map(|intervals| Time::ZERO + REQUEST_INTERVAL * intervals) {
            assert_eq!(held.push(now, FIRST, 1, || ()), refused(true));
            assert_eq!(held.push(now, FIRST, 1, || ()), refused(false));
        }
        let third = NodeId(Ipv4Addr::new(10, 44, 0, 3));
        let requests =
            (0..100).filter(|_| held.push(Time::ZERO + HOLD_TIMEOUT, third, 1, || ()) == refused(true));
        assert_eq!(requests.count(), OVERFLOW_BURST as usize);
    }
}
