//! What a router needs to know to lay out the bodies of its messages.

use super::{Family, Message, Packet, Signature, Stamped};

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

    /// Returns the framing that also leaves room for a signature and its stamp.
    pub fn with_signatures(self) -> Self {
        Self {
            room: self.room - Stamped::stamp_size(self.family) - Signature::usual_size(self.family),
            ..self
        }
    }
}
