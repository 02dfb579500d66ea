//! The way out for a link that has been full: a socket that holds little, and a fair queue before it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::sender::Sender;
use super::underlay::{SocketId, Underlay};
use crate::forward::queue::{FairQueue, LinkRate, Measurement, Refill};
use crate::forward::{Class, FlowBucket, Label, Run, Runs};
use crate::os::udp::UdpSocket;
use crate::overlay::{Counters, DropReason};
use crate::time::Time;

/// An outlet is given up once it has not been refilled for this long: its link keeps up again, or is stuck.
const LIFETIME: Duration = Duration::from_secs(10);
/// On a slower link all threads share one outlet, since each would add its datagrams to the kernel's queue.
/// On a faster one those take no time, and the threads must not wait for each other.
const FAST_BITS_PER_SECOND: f64 = 200e6;

pub type SharedOutlet = Arc<Mutex<Outlet>>;

pub struct Outlet {
    underlay: Arc<Underlay>,
    counters: Arc<Counters>,
    socket: SocketId,
    queue: FairQueue,
    rate: LinkRate,
    /// The bytes of the burst that has left the queue last.
    burst: Vec<u8>,
    burst_runs: Runs,
    /// The runs of `burst` that the socket has yet to take.
    unsent: VecDeque<Run>,
    /// When the socket was last given all that it would take.
    filled_at: Time,
    expires: Time,
}

impl Outlet {
    pub fn new(now: Time, underlay: Arc<Underlay>, counters: Arc<Counters>, socket: SocketId) -> Self {
        Self::with_rate(now, underlay, counters, socket, LinkRate::new(now))
    }

    /// Returns an empty outlet on another socket, which starts from the rate that this one has measured.
    pub fn fork(&self, now: Time, socket: SocketId) -> Self {
        Self::with_rate(now, self.underlay.clone(), self.counters.clone(), socket, self.rate.fork(now))
    }

    fn with_rate(
        now: Time,
        underlay: Arc<Underlay>,
        counters: Arc<Counters>,
        socket: SocketId,
        rate: LinkRate,
    ) -> Self {
        underlay.socket(socket).inspect(|socket| socket.limit_send_buffer(rate.kernel_bytes()));
        Self {
            queue: FairQueue::new(counters.clone()),
            underlay,
            counters,
            socket,
            rate,
            burst: Vec::new(),
            burst_runs: Runs::new(),
            unsent: VecDeque::new(),
            filled_at: now,
            expires: now + LIFETIME,
        }
    }

    pub fn socket(&self) -> SocketId {
        self.socket
    }

    pub fn expires(&self) -> Time {
        self.expires
    }

    /// Whether datagrams wait for the socket to become writable.
    pub fn is_blocked(&self) -> bool {
        !self.queue.is_empty() || !self.unsent.is_empty()
    }

    pub fn is_fast(&self) -> bool {
        self.rate.bits_per_second() >= FAST_BITS_PER_SECOND
    }

    /// Returns the last measurement of the link while it was full, if that is recent.
    pub fn measurement(&self, now: Time) -> Option<Measurement> {
        self.rate.last_when_full().filter(|measurement| now < measurement.at + LIFETIME)
    }

    #[inline]
    pub fn classify(&self, flow: FlowBucket) -> Result<Class, DropReason> {
        self.queue.classify(&self.rate, flow)
    }

    /// Sends the `runs` of `buffer`, and copies into the queue only those that cannot leave at once. Returns
    /// whether that has blocked the outlet, in which case the caller must see to its refills.
    pub fn send(
        &mut self,
        now: Time,
        socket: &UdpSocket,
        buffer: &[u8],
        runs: &[Run],
        sender: &mut Sender,
    ) -> bool {
        if self.is_blocked() {
            runs.iter().for_each(|run| self.queue.push(now, &self.rate, buffer, run));
            return false;
        }
        sender.prepare(runs, self.rate.burst_bytes(), &mut self.unsent);
        let sent = sender.send(socket, buffer, &mut self.unsent);
        self.record_sent(now, socket, sent.bytes);
        for run in self.unsent.drain(..) {
            self.queue.push(now, &self.rate, buffer, &run);
        }
        if self.is_blocked() {
            self.expires = now + LIFETIME;
        }
        self.is_blocked()
    }

    /// Refills a socket that has become writable.
    pub fn refill(&mut self, now: Time, socket: &UdpSocket, sender: &mut Sender) {
        let refill = if socket.is_drained() { Refill::Late } else { Refill::InTime };
        self.rate.record_refill(now - self.filled_at, refill);
        self.expires = now + LIFETIME;
        while self.is_blocked() {
            if self.unsent.is_empty() {
                self.take_burst(now, sender);
            }
            let sent = sender.send(socket, &self.burst, &mut self.unsent);
            self.record_sent(now, socket, sent.bytes);
            if !self.unsent.is_empty() {
                return;
            }
        }
    }

    fn take_burst(&mut self, now: Time, sender: &Sender) {
        self.burst.clear();
        self.burst_runs.clear();
        self.queue.pop_burst(now, &self.rate, |endpoint, label, datagram| {
            let start = self.burst.len();
            self.burst.extend_from_slice(datagram);
            // The order is settled now, so flows may share a run again.
            self.burst_runs.push(
                endpoint,
                Label { class: Class::Unsorted, ..label },
                start..self.burst.len(),
            );
        });
        sender.prepare(self.burst_runs.as_slice(), self.rate.burst_bytes(), &mut self.unsent);
    }

    fn record_sent(&mut self, now: Time, socket: &UdpSocket, bytes: usize) {
        self.filled_at = now;
        if self.rate.record_sent(now, bytes) {
            socket.limit_send_buffer(self.rate.kernel_bytes());
        }
    }
}

impl Drop for Outlet {
    fn drop(&mut self) {
        let waiting = self.queue.len() + self.unsent.iter().map(Run::datagrams).sum::<usize>();
        self.counters.add(DropReason::SendFailed, waiting as u64);
        match self.socket {
            SocketId::Sender(index) => self.underlay.return_sender(index),
            SocketId::Common(_) | SocketId::SparePort(_) => self.underlay.reset_send_buffer(self.socket),
        }
    }
}
