//! What a router needs to know to lay out the bodies of its messages.

use super::{Family, Message, Packet, Stamped};

/// The address family of one router's messages, and the size that they are split to.
#[derive(Clone, Copy)]
pub struct Framing {
    pub family: Family,
    /// The size of the longest body that fits a packet behind a stamp.
    pub room: usize,
}

impl Framing {
    pub fn new(family: Family, max_packet: usize) -> Self {
        let headers = Packet::HEADER_SIZE + Stamped::stamp_size(family) + Message::header_size(family);
        Self { family, room: max_packet - headers }
    }
}
