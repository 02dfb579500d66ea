//! What a system tells of a socket: how its connection stands, and why its packets did not arrive.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// The state of a TCP connection. What a system does not tell is zero.
#[derive(Clone, Copy, Default)]
pub struct Info {
    /// Whether all that was written, and any FIN, has been acknowledged, or never can be.
    pub is_delivered: bool,
    /// Whether some of it has not been sent even once.
    pub has_unsent: bool,
    /// Whether data waits because the peer's window is closed.
    pub is_window_closed: bool,
    /// A figure that changes whenever the peer acknowledges data.
    pub progress: u64,
    pub segments_received: u32,
    pub segments_sent: u32,
    /// The time since the last acceptable ACK. A keepalive from the peer is not one.
    pub since_ack: Duration,
    /// How many probes or retransmissions in a row the peer has not answered.
    pub unanswered: u8,
}

/// Why a packet did not arrive.
#[derive(Debug)]
pub enum Cause {
    /// It was longer than this MTU.
    TooBig(usize),
    /// Its hop limit ran out.
    TimeExceeded,
    /// This is the error that a connected socket would have reported.
    Unreachable(io::Error),
}

/// An ICMP error about a packet that a socket has sent.
pub struct Entry {
    pub cause: Cause,
    /// Where the packet was going, if the kernel says.
    pub destination: Option<SocketAddr>,
    /// The host that sent the ICMP error. There is none if the packet never left this host.
    pub reporter: Option<IpAddr>,
    /// How many bytes of the packet's payload were quoted.
    pub quoted_size: usize,
}
