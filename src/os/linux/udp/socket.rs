//! One non-blocking UDP socket: its options, and the ICMP errors that its datagrams draw.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::os::linux::{error_queue, socket_options};
use crate::os::reports::Cause;

/// The size of each buffer. It holds a few milliseconds at 10 Gbit/s, for when a packet thread waits for a
/// core.
const BUFFER_SIZE: usize = 4 << 20;

/// A socket that reports each datagram's destination address and traffic class, and queues ICMP errors.
pub struct UdpSocket(Socket);

/// Whether other sockets may bind the same port (SO_REUSEPORT).
#[derive(PartialEq)]
enum PortUse {
    Exclusive,
    Shared,
}

impl UdpSocket {
    /// Binds a socket that shares its port with no other.
    pub(super) fn bind_alone(address: SocketAddr) -> io::Result<Self> {
        Self::bind(address, PortUse::Exclusive)
    }

    /// Binds a socket that shares its port with no other, and that sends no fragments.
    pub fn bind_unfragmented(address: SocketAddr) -> io::Result<Self> {
        Self::bind_alone(address).inspect(Self::forbid_fragments)
    }

    /// Binds the next socket of the group at `address`.
    pub(super) fn bind_in_group(address: SocketAddr) -> io::Result<Self> {
        Self::bind(address, PortUse::Shared)
    }

    fn bind(address: SocketAddr, port_use: PortUse) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_nonblocking(true)?;
        socket.set_reuse_port(port_use == PortUse::Shared)?;
        // An IPv6 socket carries IPv4 too, so it needs these two options as well as its own.
        socket.set_recv_tos_v4(true).ok();
        setsockopt(&socket, sockopt::Ipv4RecvErr, &true).ok();
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
            socket.set_recv_tclass_v6(true).ok();
            setsockopt(&socket, sockopt::Ipv6RecvErr, &true).ok();
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        } else {
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        }
        socket_options::set_receive_buffer(&socket, BUFFER_SIZE)?;
        socket_options::set_send_buffer(&socket, BUFFER_SIZE)?;
        socket.bind(&address.into())?;
        Ok(Self(socket))
    }

    /// Returns a number that no other open socket has.
    pub fn id(&self) -> u64 {
        self.0.as_raw_fd() as u64
    }

    pub(super) fn local_address(&self) -> io::Result<SocketAddr> {
        Ok(self.0.local_addr()?.as_socket().ok_or(io::ErrorKind::InvalidInput)?)
    }

    pub(super) fn receive_buffer_size(&self) -> io::Result<usize> {
        self.0.recv_buffer_size()
    }

    /// Has sends fail once the kernel holds about `bytes`, and the socket become writable at half of that.
    pub fn limit_send_buffer(&self, bytes: usize) {
        // The kernel only ever cuts the size down, and cannot refuse it.
        self.0.set_send_buffer_size(bytes).ok();
    }

    /// Calls `send` while a full socket has room for a few more datagrams. With more room it would become
    /// writable, and another thread would hand the kernel its whole backlog.
    pub fn with_extra_room<T>(&self, send: impl FnOnce() -> T) -> T {
        const EXTRA_ROOM: usize = 4 << 10;
        // The kernel reports and allows twice the size that it was given (socket(7)).
        let limit = self.0.send_buffer_size().map_or(BUFFER_SIZE, |size| size / 2);
        self.limit_send_buffer((self.unsent_bytes() + EXTRA_ROOM) / 2);
        let outcome = send();
        self.limit_send_buffer(limit);
        outcome
    }

    /// Whether all that was sent has left this host.
    pub fn is_drained(&self) -> bool {
        self.unsent_bytes() == 0
    }

    /// Returns the memory of the datagrams that have yet to leave this host (SIOCOUTQ in udp(7)).
    fn unsent_bytes(&self) -> usize {
        let mut bytes: libc::c_int = 0;
        // SAFETY: the request writes one `int`, and keeps no pointer.
        unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        bytes as usize
    }

    /// Whether the kernel can cut a run into datagrams (generic segmentation offload).
    pub(super) fn has_gso(&self) -> bool {
        getsockopt(&self.0, sockopt::UdpGsoSegment).is_ok()
    }

    /// Lets the kernel join arriving datagrams into runs (generic receive offload).
    pub(super) fn enable_gro(&self) -> io::Result<()> {
        Ok(setsockopt(&self.0, sockopt::UdpGroSegment, &true)?)
    }

    /// Has the kernel tell when each datagram arrived (SO_TIMESTAMP in socket(7)).
    pub(super) fn enable_timestamps(&self) -> io::Result<()> {
        Ok(setsockopt(&self.0, sockopt::ReceiveTimestamp, &true)?)
    }

    /// Sends every datagram whole and with "don't fragment", and refuses one that exceeds its route's MTU.
    ///
    /// Path MTU discovery needs both, so that a size that it confirms is one that no socket would fragment.
    pub(super) fn forbid_fragments(&self) {
        let options = [
            (libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DO),
            (libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_DO),
            (libc::IPPROTO_IPV6, libc::IPV6_DONTFRAG, 1),
        ];
        for (level, name, value) in options {
            // An IPv4 socket refuses the options for IPv6.
            socket_options::set_int(&self.0, level, name, value).ok();
        }
    }

    /// Empties the error queue (IP_RECVERR in ip(7)), and reports each destination that proved unreachable.
    pub fn take_errors(&self, mut on_unreachable: impl FnMut(SocketAddr, &io::Error)) {
        while let Some(entry) = error_queue::take(self, &mut []) {
            // Hole punching opens our own NAT with datagrams that are meant to run out of hops.
            if let (Cause::Unreachable(error), Some(mut destination)) = (entry.cause, entry.destination) {
                // A dual-stack socket reports an IPv4 destination as a mapped IPv6 address.
                let canonical = destination.ip().to_canonical();
                if canonical.is_ipv4() {
                    destination.set_ip(canonical);
                }
                on_unreachable(destination, &error);
            }
        }
    }
}

impl AsFd for UdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
