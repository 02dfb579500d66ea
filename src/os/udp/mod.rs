//! One UDP port as a group of sockets, each with batched, offloaded sending and receiving.

mod control_messages;
mod errors;
mod receive;
mod send;
mod steering;

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{SockaddrStorage, getsockopt, setsockopt, sockopt};
pub use receive::Inbox;
pub use send::{Outbox, Outgoing};
use socket2::{Domain, Socket, Type};
pub use steering::Sorting;

/// Holds a few milliseconds at 10 Gbit/s, for when a packet thread waits for a core.
const BUFFER_SIZE: usize = 4 << 20;

pub struct UdpSocket(Socket);

pub struct UdpPort {
    pub address: SocketAddr,
    /// Each kind of datagram queues apart, so that a flood of one cannot crowd out another.
    pub control: UdpSocket,
    pub others: UdpSocket,
    /// Each gets all the data of some senders.
    pub data: Vec<UdpSocket>,
    pub can_segment: bool,
    pub can_coalesce: bool,
    pub receive_buffer: usize,
}

impl UdpPort {
    pub fn bind(address: SocketAddr, data_sockets: usize, sorting: Sorting) -> io::Result<Self> {
        // A group would share the port with another of this user's without complaint; a lone socket does not.
        let address = bind(address, false)?.local_addr()?.as_socket().ok_or(io::ErrorKind::InvalidInput)?;
        let (control, others) = (bind(address, true)?, bind(address, true)?);
        let data: Vec<Socket> = (0..data_sockets).map(|_| bind(address, true)).collect::<io::Result<_>>()?;
        forbid_fragments(&control);
        // Without it the kernel still gives each sender one socket; only control frames lose their own.
        steering::attach(&control, data_sockets, sorting).ok();
        let can_coalesce = data
            .iter()
            .chain([&control])
            .all(|socket| setsockopt(socket, sockopt::UdpGroSegment, &true).is_ok());
        Ok(Self {
            address,
            can_segment: getsockopt(&control, sockopt::UdpGsoSegment).is_ok(),
            can_coalesce,
            receive_buffer: control.recv_buffer_size()?,
            control: UdpSocket(control),
            others: UdpSocket(others),
            data: data.into_iter().map(UdpSocket).collect(),
        })
    }
}

fn bind(address: SocketAddr, in_group: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_port(in_group)?;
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
    // Without CAP_NET_ADMIN the sizes are cut to net.core.rmem_max and wmem_max.
    if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_SIZE).is_err() {
        socket.set_recv_buffer_size(BUFFER_SIZE)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_SIZE).is_err() {
        socket.set_send_buffer_size(BUFFER_SIZE)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

impl AsFd for UdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// One datagram from any UDP socket, or the error that is pending on it.
pub fn receive_one(socket: impl AsFd, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
    let (length, from) = nix::sys::socket::recvfrom::<SockaddrStorage>(socket.as_fd().as_raw_fd(), buffer)?;
    Ok((length, from.as_ref().and_then(to_socket_address).ok_or(io::ErrorKind::InvalidData)?))
}

/// Whether a port bound to `own` can send to `address`.
pub fn can_send(own: SocketAddr, address: std::net::IpAddr) -> bool {
    own.is_ipv4() == address.to_canonical().is_ipv4() || (own.is_ipv6() && own.ip().is_unspecified())
}

fn to_socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    address.as_sockaddr_in().map(|&v4| v4.into()).or_else(|| address.as_sockaddr_in6().map(|&v6| v6.into()))
}

/// So that a long probe measures the path, whatever the kernel believes of it.
fn forbid_fragments(socket: &Socket) {
    let options = [
        (libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE),
        (libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE),
        (libc::IPPROTO_IPV6, libc::IPV6_DONTFRAG, 1),
    ];
    for (level, name, value) in options {
        // SAFETY: each of these options reads one int.
        unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                level,
                name,
                (&raw const value).cast(),
                size_of_val(&value) as _,
            )
        };
    }
}
