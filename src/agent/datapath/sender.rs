//! Hands runs of datagrams to a socket until that is full, and copes with the kernel's other errors.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::underlay::Underlay;
use crate::forward::Run;
use crate::os::datagrams::Outgoing;
use crate::os::errors::SendFailure;
use crate::os::udp::{Outbox, UdpSocket};
use crate::overlay::{Counters, DropReason, Endpoint};

/// This is Linux's default, which the first lane keeps. Each further lane is sent with one less.
///
/// A receiver's kernel merges like datagrams (GRO) and steers them by the first, which would take some of a
/// flow to another lane's thread and reorder it. It does not merge datagrams whose hop limits differ.
const HOP_LIMIT: u8 = 64;

/// What came of [`Sender::send`].
#[derive(Default)]
pub struct Sent {
    pub bytes: usize,
    /// Where the last run went that the kernel took, or dropped for lack of room.
    pub last_endpoint: Option<Endpoint>,
    /// Whether the kernel dropped a run because the queue of a device was full.
    pub has_overflowed: bool,
}

/// One thread's buffers for sending.
pub struct Sender {
    underlay: Arc<Underlay>,
    counters: Arc<Counters>,
    outbox: Outbox,
}

impl Sender {
    pub fn new(underlay: Arc<Underlay>, counters: Arc<Counters>) -> Self {
        Self { underlay, counters, outbox: Outbox::new() }
    }

    /// Adds `runs` to `unsent`, in parts of at most `burst` bytes that their paths can take.
    pub fn prepare(&self, runs: &[Run], burst: usize, unsent: &mut VecDeque<Run>) {
        for run in runs {
            let is_single = run.bytes.len() <= run.stride;
            let limit =
                if is_single || self.underlay.gso.suits(run.endpoint.remote) { burst } else { run.stride };
            unsent.extend(run.split(limit));
        }
    }

    /// Sends the runs of `buffer` that are `unsent`, without waiting. It leaves those for which the socket
    /// has no room, and counts those that are lost.
    pub fn send(&mut self, socket: &UdpSocket, buffer: &[u8], unsent: &mut VecDeque<Run>) -> Sent {
        let mut sent = Sent::default();
        // The offload is to blame for an error only if the same datagrams then leave singly.
        let mut suspected_refusal = None;
        while let Some(first) = unsent.front().cloned() {
            let error = match self.send_some(socket, buffer, unsent) {
                Ok(count) => {
                    if let Some(error) = suspected_refusal.take() {
                        self.underlay.gso.record_refusal(first.endpoint.remote, &error);
                    }
                    unsent.drain(..count).for_each(|run| self.record(&run, &mut sent));
                    continue;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => error,
            };
            unsent.pop_front();
            suspected_refusal = None;
            match SendFailure::of(&error) {
                // On a narrow path the kernel fragments single datagrams, and the next run may be shorter.
                SendFailure::TooLong if first.datagrams() > 1 => send_singly_next(&first, unsent),
                SendFailure::Unsuitable if first.datagrams() > 1 => {
                    suspected_refusal = Some(error);
                    send_singly_next(&first, unsent);
                }
                failure => {
                    self.counters.add(DropReason::SendFailed, first.datagrams() as u64);
                    if failure == SendFailure::Overflow {
                        sent.has_overflowed = true;
                        sent.last_endpoint = Some(first.endpoint);
                    }
                }
            }
        }
        sent
    }

    fn record(&self, run: &Run, sent: &mut Sent) {
        sent.bytes += run.bytes.len();
        sent.last_endpoint = Some(run.endpoint);
        if run.bytes.len() > run.stride {
            self.underlay.gso.record_success();
        }
    }

    /// Sends as many of the `runs` as one call takes, and returns how many.
    fn send_some(&mut self, socket: &UdpSocket, buffer: &[u8], runs: &VecDeque<Run>) -> io::Result<usize> {
        let source_routing = self.underlay.source_routing.load();
        let outgoing = runs.iter().map(|Run { endpoint, label, bytes, stride }| Outgoing {
            to: endpoint.remote,
            from: endpoint.local,
            link: source_routing.link_for(endpoint),
            traffic_class: label.ecn.0,
            hop_limit: (label.lane.number() > 0).then(|| HOP_LIMIT - label.lane.number()),
            bytes: &buffer[bytes.clone()],
            stride: *stride,
        });
        self.outbox.send(socket, outgoing)
    }
}

/// Puts each datagram of `run` at the front of `unsent` as a run of its own.
fn send_singly_next(run: &Run, unsent: &mut VecDeque<Run>) {
    unsent.extend(run.split(run.stride));
    unsent.rotate_right(run.datagrams());
}
