//! What a control frame can hold.

use crate::cursor::{Cursor, Malformed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control<'a> {
    /// Tells an initiator that the responder holds the new keys.
    Confirm,
    /// The sender is closing every session with the receiver.
    Goodbye,
    /// Asks for a reply with the same number.
    Probe(u32),
    Reply(u32),
    Olsr(&'a [u8]),
    /// From a later version, and ignored.
    Unknown,
}

impl<'a> Control<'a> {
    /// Bytes beyond the known fields are for later versions.
    pub fn parse(payload: &'a [u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(payload);
        Ok(match input.u8()? {
            1 => Self::Confirm,
            2 => Self::Goodbye,
            3 => Self::Probe(input.u32()?),
            4 => Self::Reply(input.u32()?),
            5 => Self::Olsr(input.0),
            _ => Self::Unknown,
        })
    }

    pub fn emit(self) -> Vec<u8> {
        match self {
            Self::Unknown => vec![0],
            Self::Confirm => vec![1],
            Self::Goodbye => vec![2],
            Self::Probe(number) => [&[3][..], &number.to_be_bytes()].concat(),
            Self::Reply(number) => [&[4][..], &number.to_be_bytes()].concat(),
            Self::Olsr(packet) => [&[5][..], packet].concat(),
        }
    }
}
