//! The heading that starts each item of a rotation. It can be read before any signature is checked.

use crate::cursor::Cursor;
use crate::trust::InvalidStatement;

/// The authorities sign this before an item.
pub const CONTEXT: &[u8] = b"tunhop rotation";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Succession = 1,
    Ticket = 2,
}

#[derive(Clone, Copy)]
pub struct Heading {
    pub kind: Kind,
    /// The generation that the item leads to.
    pub generation: u32,
}

impl Heading {
    pub fn parse(input: &mut Cursor) -> Result<Self, InvalidStatement> {
        let byte = input.u8()?;
        let kind = [Kind::Succession, Kind::Ticket].into_iter().find(|&kind| kind as u8 == byte);
        Ok(Self { kind: kind.ok_or(InvalidStatement::TooNew)?, generation: input.u32()? })
    }

    pub fn emit(self) -> Vec<u8> {
        [&[self.kind as u8][..], &self.generation.to_be_bytes()].concat()
    }
}
