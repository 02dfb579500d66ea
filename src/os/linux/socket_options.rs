//! Socket options that socket2 and nix do not offer in the form that we need.

use std::ffi::c_int;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::bpf;
use crate::os::IpVersion;
use crate::os::datagrams::Fragments;

/// As a hop limit, this stands for that of the route.
const DEFAULT_HOP_LIMIT: c_int = -1;

/// Sets an option whose value is one `int`.
pub(super) fn set_int(socket: &Socket, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let size = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the pointer and the size are those of `value`, which the call only reads.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), size) };
    nix::Error::result(result)?;
    Ok(())
}

/// Sizes the receive buffer. Without CAP_NET_ADMIN, the kernel cuts the size to net.core.rmem_max.
pub(super) fn set_receive_buffer(socket: &Socket, size: usize) -> io::Result<()> {
    setsockopt(socket, sockopt::RcvBufForce, &size).or_else(|_| socket.set_recv_buffer_size(size))
}

/// Sizes the send buffer. Without CAP_NET_ADMIN, the kernel cuts the size to net.core.wmem_max.
pub(super) fn set_send_buffer(socket: &Socket, size: usize) -> io::Result<()> {
    setsockopt(socket, sockopt::SndBufForce, &size).or_else(|_| socket.set_send_buffer_size(size))
}

/// Sets the TTL or hop limit of the packets that the socket sends.
pub fn set_hop_limit(socket: &Socket, version: IpVersion, hop_limit: u8) -> io::Result<()> {
    set_for_version(socket, version, [libc::IP_TTL, libc::IPV6_UNICAST_HOPS], hop_limit.into())
}

pub fn reset_hop_limit(socket: &Socket, version: IpVersion) -> io::Result<()> {
    set_for_version(socket, version, [libc::IP_TTL, libc::IPV6_UNICAST_HOPS], DEFAULT_HOP_LIMIT)
}

pub fn set_fragments(socket: &Socket, version: IpVersion, fragments: Fragments) -> io::Result<()> {
    // Both versions number their modes alike.
    let mode = if fragments == Fragments::Allowed { libc::IP_PMTUDISC_DONT } else { libc::IP_PMTUDISC_DO };
    set_for_version(socket, version, [libc::IP_MTU_DISCOVER, libc::IPV6_MTU_DISCOVER], mode)
}

/// Sets the first of two options on an IPv4 socket, and the second on an IPv6 socket.
fn set_for_version(
    socket: &Socket,
    version: IpVersion,
    [v4, v6]: [c_int; 2],
    value: c_int,
) -> io::Result<()> {
    match version {
        IpVersion::V4 => set_int(socket, libc::IPPROTO_IP, v4, value),
        IpVersion::V6 => set_int(socket, libc::IPPROTO_IPV6, v6, value),
    }
}

/// Listens on a TCP port and drops all that arrives there.
///
/// This keeps the kernel from resetting a connection that a packet socket is handling in its place.
pub fn discarding_tcp_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = bind_discarding(address, Type::STREAM)?;
    socket.listen(1)?;
    Ok(socket)
}

/// Binds a UDP port and drops all that arrives there.
///
/// This keeps the kernel from answering "port unreachable" to what a packet socket is handling in its place.
pub fn discarding_udp_socket(address: SocketAddr) -> io::Result<Socket> {
    bind_discarding(address, Type::DGRAM)
}

fn bind_discarding(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    bpf::attach_filter(&socket, &[bpf::DROP])?;
    socket.set_reuse_port(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}
