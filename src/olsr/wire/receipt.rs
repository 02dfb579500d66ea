//! The Receipt message, by which a sender learns that a neighbour has worked through all that came before it.
//! It is not in the RFC.

use super::Bytes;
use crate::cursor::{Cursor, Malformed};

const FLAG_IS_ANSWER: u8 = 1;

/// The body of a Receipt message. An answer repeats the number of its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Receipt {
    Request(u16),
    Answer(u16),
}

impl Receipt {
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let [flags, _] = input.array()?;
        let number = input.u16()?;
        Ok(if flags & FLAG_IS_ANSWER != 0 { Self::Answer(number) } else { Self::Request(number) })
    }

    pub fn emit(self) -> Bytes {
        let (flags, number) = match self {
            Self::Request(number) => (0, number),
            Self::Answer(number) => (FLAG_IS_ANSWER, number),
        };
        let [high, low] = number.to_be_bytes();
        [flags, 0, high, low].into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receipt_has_the_documented_layout() {
        for (receipt, bytes) in [(Receipt::Request(258), [0, 0, 1, 2]), (Receipt::Answer(7), [1, 0, 0, 7])] {
            assert_eq!(*receipt.emit(), bytes);
            assert_eq!(Receipt::parse(&bytes), Ok(receipt));
        }
    }
}
