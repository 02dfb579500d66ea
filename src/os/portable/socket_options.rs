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
