//! The Stamp message, which marks the message after it as a part of a bulletin. It is not in the RFC.

use std::net::IpAddr;

use super::{Bytes, Kind, Message};
use crate::cursor::{Cursor, Malformed};

const FLAG_HANDED_OVER: u32 = 1;

/// What a bulletin is about: one originator's messages of one type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Topic {
    pub originator: IpAddr,
    pub kind: Kind,
}

impl Topic {
    pub fn of(message: &Message) -> Self {
        Self { originator: message.originator, kind: message.kind }
    }

    /// Returns the topic under which tunhop 0.1 keeps this one's signatures.
    pub fn of_signatures(self) -> Self {
        Self { kind: self.kind.signature_kind(), ..self }
    }
}

/// The body of a Stamp message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// The bulletin's version. It never wraps, so any two versions of a topic have one order everywhere.
    pub version: u64,
    /// The number of this part, from zero.
    pub part: u16,
    /// How many parts the bulletin has. Zero withdraws the topic, and the message then only names its type.
    pub parts: u16,
    /// Whether the part was sent to one neighbour that lacked it, outside any flood.
    pub handed_over: bool,
}

impl Stamp {
    pub(super) const SIZE: usize = 16;

    pub fn is_withdrawal(&self) -> bool {
        self.parts == 0
    }

    pub(super) fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        Ok(Self {
            version: input.u64()?,
            part: input.u16()?,
            parts: input.u16()?,
            handed_over: input.u32()? & FLAG_HANDED_OVER != 0,
        })
    }

    pub(super) fn emit(&self) -> Bytes {
        let flags = if self.handed_over { FLAG_HANDED_OVER } else { 0 };
        let mut body = Vec::with_capacity(Self::SIZE);
        body.extend(self.version.to_be_bytes());
        body.extend(self.part.to_be_bytes());
        body.extend(self.parts.to_be_bytes());
        body.extend(flags.to_be_bytes());
        body.into()
    }
}
