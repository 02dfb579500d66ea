//! One reader's queue of a UDP port, and its way to send there.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::reactor;
use super::steering::Queue;
use super::wire::Wires;
use crate::os::IpVersion;
use crate::os::datagrams::{Fragments, Incoming, Outgoing};
use crate::os::portable::packet_queue::PacketQueue;
use crate::os::portable::poller::{Readiness, Sink, Source};

/// One receive returns at most this many bytes, which is twice the longest run.
const INBOX_SIZE: usize = 128 << 10;

/// What a socket sends.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Data,
    /// Control frames leave even while data has filled the port's send buffer.
    Control,
    /// Probes of the path's MTU do too, and are never fragmented.
    SizeProbes,
}

pub struct UdpSocket {
    wires: Arc<Wires>,
    queue: Queue,
    fragments: Fragments,
    is_urgent: AtomicBool,
    /// A sender that waits for room waits on the wire that it has tried last.
    last_sent_ipv6: AtomicBool,
}

impl UdpSocket {
    pub(super) fn new(wires: Arc<Wires>, queue: Queue, role: Role) -> Self {
        let last_sent_ipv6 = wires.address.is_ipv6().into();
        let fragments = if role == Role::SizeProbes { Fragments::Forbidden } else { Fragments::Allowed };
        Self { wires, queue, fragments, is_urgent: (role != Role::Data).into(), last_sent_ipv6 }
    }

    pub(super) fn for_sending(wires: Arc<Wires>) -> Self {
        Self::new(wires, Arc::new(PacketQueue::new()), Role::Data)
    }

    /// Binds a socket that shares its port with no other, and that sends no fragments.
    pub fn bind_unfragmented(address: SocketAddr) -> io::Result<Self> {
        let socket =
            Self { fragments: Fragments::Forbidden, ..Self::for_sending(Arc::new(Wires::bind(address)?)) };
        let queue = socket.queue.clone();
        reactor::serve(&socket.wires, move |run, label| queue.push(run, label))?;
        Ok(socket)
    }

    /// Returns a number that no other open socket has.
    pub fn id(&self) -> u64 {
        Arc::as_ptr(&self.queue).addr() as u64
    }

    /// The port's sockets share one send buffer, which no single link may shrink.
    pub fn limit_send_buffer(&self, _bytes: usize) {}

    /// Calls `send` while a full socket has room for more.
    pub fn with_extra_room<T>(&self, send: impl FnOnce() -> T) -> T {
        let was_urgent = self.is_urgent.swap(true, Relaxed);
        let outcome = send();
        self.is_urgent.store(was_urgent, Relaxed);
        outcome
    }

    /// Whether all that was sent is known to have left this host. Only Linux tells.
    pub fn is_drained(&self) -> bool {
        false
    }

    /// Only Linux says which destination an ICMP error is about.
    pub fn take_errors(&self, _on_unreachable: impl FnMut(SocketAddr, &io::Error)) {}

    fn send(&self, run: &Outgoing) -> io::Result<()> {
        let wire = self.wires.of(IpVersion::of(run.to.ip())).ok_or(ErrorKind::NetworkUnreachable)?;
        self.last_sent_ipv6.store(run.to.is_ipv6(), Relaxed);
        if self.is_urgent.load(Relaxed) {
            wire.send_urgently(run, self.fragments)
        } else {
            wire.send(run, self.fragments)
        }
    }
}

impl Source for UdpSocket {
    fn readable(&self) -> &Readiness {
        self.queue.readable()
    }
}

impl Sink for UdpSocket {
    fn writable(&self) -> &Readiness {
        let version = if self.last_sent_ipv6.load(Relaxed) { IpVersion::V6 } else { IpVersion::V4 };
        &self.wires.of(version).expect("the version is one that has been bound").writable
    }
}

/// Reusable buffers for receiving.
pub struct Inbox {
    buffer: Box<[u8]>,
    runs: Vec<Incoming>,
}

impl Inbox {
    /// The most runs that one `receive` returns.
    pub const CAPACITY: usize = 128;

    pub fn new() -> Self {
        Self { buffer: vec![0; INBOX_SIZE].into(), runs: Vec::with_capacity(Self::CAPACITY) }
    }

    /// Returns a buffer, and up to `limit` runs that have arrived in it, without waiting.
    pub fn receive(
        &mut self,
        socket: &UdpSocket,
        limit: usize,
    ) -> io::Result<(&mut [u8], impl Iterator<Item = Incoming>)> {
        let mut end = 0;
        while self.runs.len() < limit.min(Self::CAPACITY)
            && let Some((length, label)) = socket.queue.pop(&mut self.buffer[end..])
        {
            self.runs.push(Incoming {
                from: label.from,
                to: label.to,
                traffic_class: label.traffic_class,
                bytes: end..end + length,
                stride: label.stride,
                waited: label.arrived.elapsed(),
            });
            end += length;
        }
        if self.runs.is_empty() {
            return Err(ErrorKind::WouldBlock.into());
        }
        Ok((&mut self.buffer, self.runs.drain(..)))
    }
}

/// Sending needs no buffers here, since each run takes a call of its own.
pub struct Outbox;

impl Outbox {
    pub fn new() -> Self {
        Self
    }

    /// Sends `runs` until one fails. Returns how many were sent, or why the first was not.
    pub fn send<'a>(
        &mut self,
        socket: &UdpSocket,
        runs: impl Iterator<Item = Outgoing<'a>>,
    ) -> io::Result<usize> {
        let mut count = 0;
        for run in runs {
            match socket.send(&run) {
                Ok(()) => count += 1,
                Err(error) if count == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(count)
    }
}
