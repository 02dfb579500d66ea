//! One smoltcp socket, and the care of its two buffers.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use etherparse::TcpOptionElement;
use smoltcp::iface::{Config, Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer, State};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpCidr};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::budget::{BUFFER_SIZE, Share};
use super::device::Device;
use crate::os::{host, memory};
use crate::overlay::DropReason;
use crate::stack::Stack;
use crate::stack::packet::{Content, FlowKey, Packet};
use crate::time::Time;

const KEEP_ALIVE: Duration = Duration::from_secs(60);
/// A member that answers nothing for this long is gone.
const SILENCE_LIMIT: Duration = Duration::from_secs(300);
/// The shift that smoltcp chooses for a buffer of this size.
const WINDOW_SHIFT: u32 = (usize::BITS - BUFFER_SIZE.leading_zeros()) - 16;
/// Passed-on data stays in the buffer until this much can be given back to the system at once.
const DISCARD_BATCH: usize = 256 << 10;

pub struct Connection {
    interface: Interface,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    scales_windows: bool,
    receiving: Share,
    /// Where in the receive buffer its oldest byte is.
    front: usize,
    /// Bytes at the front of the receive buffer that have been passed on already.
    passed_on: usize,
    sending: Share,
    /// Where in the send buffer the next byte goes. smoltcp starts over whenever it is empty.
    send_position: usize,
    pub waker: Waker,
    /// Why the connection ended, if it did not end in order.
    pub failure: Option<ErrorKind>,
}

fn now() -> Instant {
    Instant::from_micros((host::now() - Time::ZERO).as_micros() as i64)
}

fn new_buffer() -> SocketBuffer<'static> {
    SocketBuffer::new(vec![0; BUFFER_SIZE])
}

impl Connection {
    /// Connects to `key.remote`, or listens for it.
    pub fn new(stack: &Stack, key: FlowKey, connects: bool) -> Self {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = u64::from_ne_bytes(host::random());
        let mut interface =
            Interface::new(config, &mut Device { stack, arriving: None, max_window: 0 }, now());
        interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(key.local.ip().into(), 0)]));

        let mut socket = Socket::new(new_buffer(), new_buffer());
        socket.set_congestion_control(CongestionControl::Cubic);
        // The socket on the other side of the splice has made these choices already.
        socket.set_nagle_enabled(false);
        socket.set_ack_delay(None);
        socket.set_keep_alive(Some(KEEP_ALIVE.into()));
        socket.set_timeout(Some(SILENCE_LIMIT.into()));
        let is_open = if connects {
            socket.connect(interface.context(), key.remote, key.local).is_ok()
        } else {
            socket.listen(key.local).is_ok()
        };
        let mut sockets = SocketSet::new(Vec::with_capacity(1));
        Self {
            handle: sockets.add(socket),
            interface,
            sockets,
            scales_windows: false,
            receiving: Share::new(&stack.memory),
            front: 0,
            passed_on: 0,
            sending: Share::new(&stack.memory),
            send_position: 0,
            waker: Waker::noop().clone(),
            failure: (!is_open).then_some(ErrorKind::InvalidInput),
        }
    }

    pub fn socket(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    pub fn receive(&mut self, stack: &Stack, packet: &Packet, bytes: &[u8]) -> Result<(), DropReason> {
        let before = self.socket().state();
        self.waker.wake_by_ref();
        if let Content::Error { is_fatal, .. } = packet.content {
            // Later it may be a passing change of route (RFC 1122 section 4.2.3.9).
            if is_fatal && before == State::SynSent {
                self.failure = Some(ErrorKind::HostUnreachable);
            }
            return Ok(());
        }
        let tcp = packet.tcp().ok_or(DropReason::Malformed)?;
        if tcp.syn() && matches!(before, State::Listen | State::SynSent) {
            self.scales_windows =
                tcp.options_iterator().any(|option| matches!(option, Ok(TcpOptionElement::WindowScale(_))));
        }
        // Well beyond any window that we now offer: the sender goes by an earlier one.
        if packet.segment.len() > tcp.slice().len()
            && self.receiving.used() > 2 * self.receiving.limit() + DISCARD_BATCH
        {
            return Err(DropReason::QueueFull);
        }
        let mut device = self.device(stack, Some(bytes));
        self.interface.poll_ingress_single(now(), &mut device, &mut self.sockets);
        let (state, queued) = (self.socket().state(), self.socket().recv_queue());
        self.receiving.set_used(queued);
        if tcp.rst() && matches!(state, State::Closed | State::Listen) {
            self.failure = Some(if before == State::SynSent {
                ErrorKind::ConnectionRefused
            } else {
                ErrorKind::ConnectionReset
            });
        }
        Ok(())
    }

    /// Sends whatever is due, and returns how long until more will be.
    pub fn transmit(&mut self, stack: &Stack) -> Option<Duration> {
        let (mut device, was_open) = (self.device(stack, None), self.socket().is_open());
        while self.interface.poll_egress(now(), &mut device, &mut self.sockets)
            == PollResult::SocketStateChanged
        {}
        stack.wire.flush();
        if was_open && self.socket().state() == State::Closed {
            self.failure.get_or_insert(ErrorKind::TimedOut);
            self.waker.wake_by_ref();
        }
        self.interface.poll_delay(now(), &self.sockets).map(Duration::from)
    }

    /// Moves bytes from `source` to the send buffer. Zero means that `source` has ended.
    pub fn poll_fill(
        &mut self,
        context: &mut Context,
        source: Pin<&mut impl AsyncRead>,
    ) -> Poll<io::Result<usize>> {
        if self.socket().send_queue() == 0 {
            self.send_position = 0;
        }
        // Pages that are in use already cost nothing more.
        let limit = self.sending.limit().max(self.sending.used());
        let room = if limit >= BUFFER_SIZE { BUFFER_SIZE } else { limit.saturating_sub(self.send_position) };
        let filled = self.socket().send(|free| {
            let room = room.min(free.len());
            let mut free = ReadBuf::new(&mut free[..room]);
            let outcome = if room == 0 { Poll::Pending } else { source.poll_read(context, &mut free) };
            (free.filled().len(), outcome.map_ok(|()| free.filled().len()))
        });
        let length = ready!(filled.unwrap_or(Poll::Pending))?;
        self.send_position += length;
        self.sending.set_used(self.sending.used().max(self.send_position).min(BUFFER_SIZE));
        Poll::Ready(Ok(length))
    }

    /// Moves bytes from the receive buffer to `sink`. Zero means that the other end has finished.
    pub fn poll_drain(
        &mut self,
        context: &mut Context,
        sink: Pin<&mut impl AsyncWrite>,
    ) -> Poll<io::Result<usize>> {
        // With a small share, each page goes back as soon as it has been passed on.
        let batch = if self.receiving.limit() >= BUFFER_SIZE { DISCARD_BATCH } else { memory::page_size() };
        let passed_on = self.passed_on;
        let (queued, is_open) = (self.socket().recv_queue(), self.may_receive_more());
        if queued == passed_on {
            return if is_open { Poll::Pending } else { Poll::Ready(Ok(0)) };
        }
        let front = self.socket().peek(BUFFER_SIZE).unwrap_or_default();
        let length = ready!(sink.poll_write(context, &front[passed_on.min(front.len())..]))?;
        self.passed_on += length;
        // What lies beyond the buffer's end shows only once the front has been let go.
        if self.front + self.passed_on == BUFFER_SIZE {
            self.discard_received(self.passed_on);
        } else if self.passed_on >= batch {
            self.discard_whole_pages();
        }
        Poll::Ready(if length == 0 { Err(ErrorKind::WriteZero.into()) } else { Ok(length) })
    }

    /// Gives back the pages that a quiet connection does not need.
    pub fn shrink(&mut self) {
        self.discard_whole_pages();
        if self.socket().send_queue() == 0
            && self.sending.used() > 0
            && self.socket().send(|free| (0, memory::discard(free))).is_ok()
        {
            self.sending.set_used(0);
        }
    }

    fn may_receive_more(&mut self) -> bool {
        use State::{Established, FinWait1, FinWait2, Listen, SynReceived, SynSent};
        self.failure.is_some()
            || matches!(
                self.socket().state(),
                Listen | SynSent | SynReceived | Established | FinWait1 | FinWait2
            )
    }

    /// A page that left the buffer in two parts could never be discarded.
    fn discard_whole_pages(&mut self) {
        let passed_on = self.passed_on;
        let front = self.socket().peek(BUFFER_SIZE).unwrap_or_default();
        let in_last_page = memory::page_offset(&front[passed_on.min(front.len())..]);
        self.discard_received(passed_on.saturating_sub(in_last_page));
    }

    fn discard_received(&mut self, length: usize) {
        if length > 0 && self.socket().recv(|queued| (length, memory::discard(&mut queued[..length]))).is_ok()
        {
            (self.front, self.passed_on) = ((self.front + length) % BUFFER_SIZE, self.passed_on - length);
            let queued = self.socket().recv_queue();
            self.receiving.set_used(queued);
        }
    }

    fn device<'a>(&mut self, stack: &'a Stack, arriving: Option<&'a [u8]>) -> Device<'a> {
        let is_scaled = self.scales_windows
            && !matches!(self.socket().state(), State::Listen | State::SynSent | State::SynReceived);
        let window = self.receiving.limit() >> if is_scaled { WINDOW_SHIFT } else { 0 };
        Device { stack, arriving, max_window: window.try_into().unwrap_or(u16::MAX) }
    }
}
