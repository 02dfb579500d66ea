//! The socket options that a gateway passes on from a member's packets.

use std::io;
use std::net::SocketAddr;

use socket2::Socket;

use crate::os::IpVersion;
use crate::os::datagrams::Fragments;

/// This is IANA's recommendation. Not every system takes a value that stands for its own default.
const USUAL_HOP_LIMIT: u8 = 64;

/// Sets the TTL or hop limit of the packets that the socket sends.
pub fn set_hop_limit(socket: &Socket, version: IpVersion, hop_limit: u8) -> io::Result<()> {
    match version {
        IpVersion::V4 => socket.set_ttl_v4(hop_limit.into()),
        IpVersion::V6 => socket.set_unicast_hops_v6(hop_limit.into()),
    }
}

pub fn reset_hop_limit(socket: &Socket, version: IpVersion) -> io::Result<()> {
    set_hop_limit(socket, version, USUAL_HOP_LIMIT)
}

/// Fragments stay allowed, since the member could not be told that a datagram was too long.
pub fn set_fragments(_socket: &Socket, _version: IpVersion, _fragments: Fragments) -> io::Result<()> {
    Ok(())
}

/// Only a bridge needs this.
pub fn discarding_tcp_socket(_address: SocketAddr) -> io::Result<Socket> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Only a bridge needs this.
pub fn discarding_udp_socket(_address: SocketAddr) -> io::Result<Socket> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Sets an option that socket2 does not offer.
pub(super) fn set<T: Copy>(socket: &Socket, level: i32, name: i32, value: T) -> io::Result<()> {
    #[cfg(unix)]
    use libc::setsockopt;
    #[cfg(windows)]
    use windows_sys::Win32::Networking::WinSock::setsockopt;
    #[cfg(unix)]
    let socket = std::os::fd::AsRawFd::as_raw_fd(socket);
    #[cfg(windows)]
    let socket = std::os::windows::io::AsRawSocket::as_raw_socket(socket) as usize;
    // SAFETY: the pointer and the size are those of `value`, which the call only reads.
    let result =
        unsafe { setsockopt(socket, level, name, (&raw const value).cast(), size_of_val(&value) as _) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
