//! The TCP state machine of one connection, which is a smoltcp socket.
//!
//! Each connection has an interface of its own, because smoltcp searches an interface's sockets one by one
//! for every packet.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use etherparse::{TcpHeaderSlice, TcpOptionElement};
use smoltcp::iface::{Config, Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer, State};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpCidr};
use tokio::io::{AsyncRead, AsyncWrite};

use super::budget::{BUFFER_SIZE, Budget};
use super::buffers::{ReceiveBuffer, SendBuffer};
use super::device::Device;
use crate::os::host;
use crate::overlay::DropReason;
use crate::stack::egress::Egress;
use crate::stack::packet::{Content, FlowKey, Packet};
use crate::time::Time;

const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(60);
/// A remote end that acknowledges nothing for this long is gone.
const USER_TIMEOUT: Duration = Duration::from_secs(300);
/// The window scale (RFC 7323) that smoltcp chooses: the shift that makes the buffer's size fit 16 bits.
const WINDOW_SHIFT: u32 = (usize::BITS - BUFFER_SIZE.leading_zeros()) - u16::BITS;

/// Which side sends the first SYN (RFC 9293 section 3.5).
#[derive(Clone, Copy)]
pub enum Open {
    /// This side does.
    Active,
    /// The remote end does.
    Passive,
}

/// One TCP connection. Packets come in by `handle_packet`, and go out by `transmit`.
pub struct Connection {
    interface: Interface,
    /// The set holds only this connection's socket.
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    /// Whether the remote end's SYN offered window scaling.
    scales_windows: bool,
    receive_buffer: ReceiveBuffer,
    send_buffer: SendBuffer,
    /// The waker of the task that drives the connection.
    waker: Waker,
    failure: Option<ErrorKind>,
}

impl Connection {
    pub(super) fn new(egress: &Egress, budget: &Rc<Budget>, key: FlowKey, open: Open) -> Self {
        let mut interface = new_interface(egress, key);
        let mut socket = new_socket();
        let is_open = match open {
            Open::Active => socket.connect(interface.context(), key.remote, key.local).is_ok(),
            Open::Passive => socket.listen(key.local).is_ok(),
        };
        let mut sockets = SocketSet::new(Vec::with_capacity(1));
        Self {
            handle: sockets.add(socket),
            interface,
            sockets,
            scales_windows: false,
            receive_buffer: ReceiveBuffer::new(budget),
            send_buffer: SendBuffer::new(budget),
            waker: Waker::noop().clone(),
            failure: if is_open { None } else { Some(ErrorKind::InvalidInput) },
        }
    }

    /// Takes a segment or an ICMP error, which was parsed from `bytes`, and wakes the connection's task.
    pub fn handle_packet(
        &mut self,
        egress: &Egress,
        packet: &Packet,
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        let state_before = self.socket().state();
        self.waker.wake_by_ref();
        if let Content::Error(error) = packet.content {
            // Once the connection is open, an error may be a passing change of route (RFC 1122 section
            // 4.2.3.9).
            if error.is_fatal() && state_before == State::SynSent {
                self.failure = Some(ErrorKind::HostUnreachable);
            }
            return Ok(());
        }
        let tcp = packet.tcp().ok_or(DropReason::Malformed)?;
        if tcp.syn() && matches!(state_before, State::Listen | State::SynSent) {
            self.scales_windows = offers_window_scaling(&tcp);
        }
        let has_data = packet.segment.len() > tcp.slice().len();
        if has_data && self.receive_buffer.is_overrun() {
            return Err(DropReason::QueueFull);
        }

        let mut device = Device::new(egress, self.max_window()).with_arriving(bytes);
        self.interface.poll_ingress_single(now(), &mut device, &mut self.sockets);
        self.receive_buffer.update_share(self.sockets.get(self.handle));

        if tcp.rst() && matches!(self.socket().state(), State::Closed | State::Listen) {
            self.failure = Some(match state_before {
                State::SynSent => ErrorKind::ConnectionRefused,
                _ => ErrorKind::ConnectionReset,
            });
        }
        Ok(())
    }

    /// Sends whatever is due, and returns how long it is until more will be.
    pub(super) fn transmit(&mut self, egress: &Egress) -> Option<Duration> {
        let was_open = self.socket().is_open();
        let mut device = Device::new(egress, self.max_window());
        while self.interface.poll_egress(now(), &mut device, &mut self.sockets)
            == PollResult::SocketStateChanged
        {}
        egress.flush();
        // Only a timeout closes an open socket while it is sending.
        if was_open && self.socket().state() == State::Closed {
            self.failure.get_or_insert(ErrorKind::TimedOut);
            self.waker.wake_by_ref();
        }
        self.interface.poll_delay(now(), &self.sockets).map(Duration::from)
    }

    /// Has `waker` woken whenever a packet arrives.
    pub(super) fn register_waker(&mut self, waker: &Waker) {
        self.waker.clone_from(waker);
    }

    /// Moves bytes from `source` to the send buffer. Zero means that `source` has ended.
    pub(super) fn poll_send_from(
        &mut self,
        context: &mut Context,
        source: Pin<&mut impl AsyncRead>,
    ) -> Poll<io::Result<usize>> {
        self.send_buffer.poll_fill(self.sockets.get_mut(self.handle), context, source)
    }

    /// Moves bytes from the receive buffer to `sink`. Zero means that the remote end has finished.
    pub(super) fn poll_receive_into(
        &mut self,
        context: &mut Context,
        sink: Pin<&mut impl AsyncWrite>,
    ) -> Poll<io::Result<usize>> {
        if self.receive_buffer.has_unread(self.socket()) {
            self.receive_buffer.poll_drain(self.sockets.get_mut(self.handle), context, sink)
        } else if self.has_received_fin() {
            Poll::Ready(Ok(0))
        } else {
            Poll::Pending
        }
    }

    /// Gives back the pages that a quiet connection does not need.
    pub(super) fn shrink(&mut self) {
        let socket = self.sockets.get_mut(self.handle);
        self.receive_buffer.discard_whole_pages(socket);
        self.send_buffer.discard_if_empty(socket);
    }

    /// Has a FIN follow the data that is still to be sent.
    pub(super) fn close(&mut self) {
        self.socket_mut().close();
    }

    /// Sends a RST at once, unless the connection has ended already.
    pub(super) fn abort(&mut self, egress: &Egress) {
        if self.socket().is_active() {
            self.socket_mut().abort();
            self.transmit(egress);
        }
    }

    /// Whether the handshake is complete, and this side has not closed.
    pub(super) fn may_send(&self) -> bool {
        self.socket().may_send()
    }

    /// Whether both directions have ended.
    pub(super) fn is_closed(&self) -> bool {
        matches!(self.socket().state(), State::Closed | State::TimeWait)
    }

    /// Why the connection ended, if it did not end in order.
    pub(super) fn failure(&self) -> Option<ErrorKind> {
        self.failure
    }

    /// Whether the remote end has finished in order. A reset or a timeout must not pass for that.
    fn has_received_fin(&self) -> bool {
        use State::{CloseWait, Closed, Closing, LastAck, TimeWait};
        self.failure.is_none()
            && matches!(self.socket().state(), CloseWait | Closing | LastAck | TimeWait | Closed)
    }

    /// The largest window field that the budget allows. The window of a SYN is never scaled.
    fn max_window(&self) -> u16 {
        let is_handshaking =
            matches!(self.socket().state(), State::Listen | State::SynSent | State::SynReceived);
        let shift = if self.scales_windows && !is_handshaking { WINDOW_SHIFT } else { 0 };
        u16::try_from(self.receive_buffer.limit() >> shift).unwrap_or(u16::MAX)
    }

    fn socket(&self) -> &Socket<'static> {
        self.sockets.get(self.handle)
    }

    fn socket_mut(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }
}

fn now() -> Instant {
    Instant::from_micros((host::now() - Time::ZERO).as_micros() as i64)
}

fn new_interface(egress: &Egress, key: FlowKey) -> Interface {
    let mut config = Config::new(HardwareAddress::Ip);
    config.random_seed = u64::from_ne_bytes(host::random());
    // The interface only reads the device's capabilities here, so the window does not matter.
    let mut interface = Interface::new(config, &mut Device::new(egress, 0), now());
    // A prefix of length zero puts every remote end on the link, so no route is needed.
    interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(key.local.ip().into(), 0)]));
    interface
}

fn new_socket() -> Socket<'static> {
    let new_buffer = || SocketBuffer::new(vec![0; BUFFER_SIZE]);
    let mut socket = Socket::new(new_buffer(), new_buffer());
    socket.set_congestion_control(CongestionControl::Cubic);
    // The socket on the other side of the splice has applied Nagle's algorithm and delayed ACKs already.
    socket.set_nagle_enabled(false);
    socket.set_ack_delay(None);
    socket.set_keep_alive(Some(KEEPALIVE_INTERVAL.into()));
    socket.set_timeout(Some(USER_TIMEOUT.into()));
    socket
}

fn offers_window_scaling(syn: &TcpHeaderSlice) -> bool {
    syn.options_iterator().any(|option| matches!(option, Ok(TcpOptionElement::WindowScale(_))))
}
