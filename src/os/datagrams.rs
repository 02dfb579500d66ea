//! What both back ends take and give as UDP.
//!
//! A *run* is a buffer of datagrams of one size, to or from one address.

use std::io;
use std::mem::MaybeUninit;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use socket2::Socket;

/// A run of datagrams for one destination.
#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    pub to: SocketAddr,
    /// The source address, if the kernel is not to pick it.
    pub from: Option<IpAddr>,
    /// With a source address, this is the index of the link to leave by, if the kernel is not to pick it.
    pub link: Option<u32>,
    /// The DSCP and ECN bits of the IP header.
    pub traffic_class: u8,
    /// The TTL or hop limit, if it is not to be the system's default.
    pub hop_limit: Option<u8>,
    pub bytes: &'a [u8],
    /// The size of each datagram. `bytes` holds several if it is longer than this.
    pub stride: usize,
}

/// A run of datagrams that arrived from one sender.
pub struct Incoming {
    pub from: SocketAddr,
    /// The address of ours that the run was sent to.
    pub to: Option<IpAddr>,
    /// The DSCP and ECN bits of the IP header.
    pub traffic_class: u8,
    /// Where the run lies in the buffer.
    pub bytes: Range<usize>,
    /// The size of each datagram in `bytes`. The last one may be shorter.
    pub stride: usize,
    /// How long the run has waited in the socket, or zero if the socket has no timestamps.
    pub waited: Duration,
}

/// How the first byte of a datagram tells its kind, and where a data frame has its lane.
#[derive(Clone, Copy)]
pub struct Steering {
    /// The bit that is set in every data frame.
    pub data_bit: u8,
    /// The lowest and the highest first byte of a control frame.
    pub control: [u8; 2],
    /// Without this, all data of one source goes to one socket.
    pub lane: Option<LaneField>,
}

/// A data frame's lane is the byte at `offset`, shifted right by `shift`.
#[derive(Clone, Copy)]
pub struct LaneField {
    pub offset: u32,
    pub shift: u32,
}

/// Whether a datagram that is too long for its path may be cut up, by this host or by a router.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fragments {
    Allowed,
    Forbidden,
}

/// Whether a port that is bound to `own` can send to `address`.
pub fn can_send(own: SocketAddr, address: IpAddr) -> bool {
    let is_same_family = own.is_ipv4() == address.to_canonical().is_ipv4();
    let is_dual_stack = own.is_ipv6() && own.ip().is_unspecified();
    is_same_family || is_dual_stack
}

/// Receives one datagram from any UDP socket, or the error that is pending on it.
pub fn receive_one(socket: &Socket, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
    // SAFETY: socket2 promises to write only initialised bytes into the buffer.
    let buffer = unsafe { &mut *(std::ptr::from_mut(buffer) as *mut [MaybeUninit<u8>]) };
    let (length, from) = socket.recv_from(buffer)?;
    Ok((length, from.as_socket().ok_or(io::ErrorKind::InvalidData)?))
}

/// Lets other sockets bind the same port, so that each gets a copy of every multicast datagram.
pub fn share_multicast_port(socket: &Socket) -> io::Result<()> {
    #[cfg(target_os = "macos")]
    socket.set_reuse_port(true)?;
    socket.set_reuse_address(true)
}
