//! The way out for a link that has been full: a socket that holds little, and a fair queue before it.

use std::collections::VecDeque;
use std::sync::Arc;

use super::sender::Sender;
use crate::forward::queue::{FairQueue, LinkRate, Refill};
use crate::forward::{Class, FlowBucket, Label, Run, Runs};
use crate::os::udp::UdpSocket;
use crate::overlay::{Counters, DropReason};
use crate::time::Time;

pub struct Outlet {
    queue: FairQueue,
    rate: LinkRate,
    /// The bytes of the burst that has left the queue last.
    burst: Vec<u8>,
    burst_runs: Runs,
    /// The runs of `burst` that the socket has yet to take.
    unsent: VecDeque<Run>,
    /// When the socket was last given all that it would take.
    filled_at: Time,
}

impl Outlet {
    pub fn new(now: Time, socket: &UdpSocket, counters: Arc<Counters>) -> Self {
        let rate = LinkRate::new(now);
        socket.limit_send_buffer(rate.kernel_bytes());
        Self {
            queue: FairQueue::new(counters),
            rate,
            burst: Vec::new(),
            burst_runs: Runs::new(),
            unsent: VecDeque::new(),
            filled_at: now,
        }
    }

    /// Whether datagrams wait for the socket to become writable.
    pub fn is_blocked(&self) -> bool {
        !self.queue.is_empty() || !self.unsent.is_empty()
    }

    #[inline]
    pub fn classify(&self, flow: FlowBucket) -> Result<Class, DropReason> {
        self.queue.classify(&self.rate, flow)
    }

    pub fn waiting_datagrams(&self) -> usize {
        self.queue.len() + self.unsent.iter().map(Run::datagrams).sum::<usize>()
    }

    /// Sends the `runs` of `buffer`, and copies into the queue only those that cannot leave at once.
    pub fn send(&mut self, now: Time, socket: &UdpSocket, buffer: &[u8], runs: &[Run], sender: &mut Sender) {
        if self.is_blocked() {
            return runs.iter().for_each(|run| self.queue.push(now, &self.rate, buffer, run));
        }
        sender.prepare(runs, self.rate.burst_bytes(), &mut self.unsent);
        let sent = sender.send(socket, buffer, &mut self.unsent);
        self.record_sent(now, socket, sent.bytes);
        for run in self.unsent.drain(..) {
            self.queue.push(now, &self.rate, buffer, &run);
        }
    }

    /// Refills a socket that has become writable.
    pub fn refill(&mut self, now: Time, socket: &UdpSocket, sender: &mut Sender) {
        if self.is_blocked() {
            let refill = if socket.unsent_bytes() == 0 { Refill::Late } else { Refill::InTime };
            self.rate.record_refill(now - self.filled_at, refill);
        }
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
