//! The circumstances in which datagrams arrived.

use std::ops::Range;

use crate::overlay::Endpoint;
use crate::packet::Ecn;
use crate::time::Time;

/// What the datagrams of one received run have in common.
#[derive(Clone, Copy)]
pub struct Arrival {
    /// For control frames this is when they reached the host, however long they then waited to be read.
    pub now: Time,
    pub from: Endpoint,
    /// The ECN field of the datagrams' own IP header.
    pub ecn: Ecn,
}

/// A run of datagrams that lies in a buffer.
pub struct Received {
    pub arrival: Arrival,
    pub bytes: Range<usize>,
    /// The length of each datagram but the last, which may be shorter.
    pub stride: usize,
}
