//! A frame that is too long for a link crosses it in pieces. Each is sealed, so that only the
//! neighbour can make us keep one.

use std::collections::VecDeque;

use super::frame::{DATA_BIT, HEADER_SIZE, Kind, OVERHEAD};
use super::{DropReason, KeyIndex, Session};

/// The frame's number 2, this piece's position 1, and the count of pieces 1.
const PIECE_HEADER_SIZE: usize = 4;
/// Frames being put together. A new one pushes the oldest out.
const MAX_FRAMES: usize = 32;
const MAX_FRAME_SIZE: usize = 1 << 16;

pub struct Pieces<'a> {
    session: &'a Session,
    frame: &'a [u8],
    number: u16,
    /// All are equally long but the last, so that they leave as one run.
    size: usize,
}

impl<'a> Pieces<'a> {
    pub fn new(session: &'a Session, frame: &'a [u8], mtu: usize) -> Self {
        let count = frame.len().div_ceil(mtu - OVERHEAD - PIECE_HEADER_SIZE);
        Self { session, frame, number: session.next_split_number(), size: frame.len().div_ceil(count) }
    }

    pub fn count(&self) -> usize {
        self.frame.len().div_ceil(self.size)
    }

    pub fn size(&self, index: usize) -> usize {
        OVERHEAD + PIECE_HEADER_SIZE + self.size.min(self.frame.len() - index * self.size)
    }

    /// Writes piece `index` to `out`, which has its `size`.
    pub fn write(&self, index: usize, out: &mut [u8]) -> Result<(), DropReason> {
        let (length, [high, low]) = (out.len() - OVERHEAD - PIECE_HEADER_SIZE, self.number.to_be_bytes());
        out[HEADER_SIZE..][..PIECE_HEADER_SIZE].copy_from_slice(&[
            high,
            low,
            index as u8,
            self.count() as u8,
        ]);
        out[HEADER_SIZE + PIECE_HEADER_SIZE..][..length]
            .copy_from_slice(&self.frame[index * self.size..][..length]);
        self.session
            .seal(if self.frame[0] & DATA_BIT == 0 { Kind::ControlPiece } else { Kind::PacketPiece }, out)
    }
}

#[derive(Default)]
struct Partial {
    key: (KeyIndex, u16),
    /// In order of arrival.
    bytes: Vec<u8>,
    /// Each piece's position, and its place in `bytes`.
    pieces: Vec<(u8, std::ops::Range<usize>)>,
}

/// Reuses its buffers, so that a narrow path allocates no more than a wide one.
#[derive(Default)]
pub struct Joiner {
    partials: VecDeque<Partial>,
    spare: Vec<Partial>,
}

impl Joiner {
    /// Takes the payload of a piece. Returns whether that completed a frame, which is then in `frame`.
    pub fn add(
        &mut self,
        session: KeyIndex,
        payload: &[u8],
        frame: &mut Vec<u8>,
    ) -> Result<bool, DropReason> {
        let (&[high, low, position, count], piece) =
            payload.split_first_chunk().ok_or(DropReason::Malformed)?;
        let key = (session, u16::from_be_bytes([high, low]));
        let known = self
            .partials
            .iter()
            .position(|partial| partial.key == key)
            .and_then(|index| self.partials.remove(index));
        let mut partial = known.unwrap_or_else(|| {
            let mut partial =
                if self.partials.len() == MAX_FRAMES { self.partials.pop_back() } else { self.spare.pop() }
                    .unwrap_or_default();
            partial.key = key;
            partial.bytes.clear();
            partial.pieces.clear();
            partial
        });
        let place = partial.bytes.len()..partial.bytes.len() + piece.len();
        if position >= count
            || place.end > MAX_FRAME_SIZE
            || partial.pieces.iter().any(|&(known, _)| known == position)
        {
            return Err(DropReason::Malformed);
        }
        partial.bytes.extend_from_slice(piece);
        partial.pieces.push((position, place));
        if partial.pieces.len() < count.into() {
            self.partials.push_front(partial);
            return Ok(false);
        }
        partial.pieces.sort_unstable_by_key(|&(position, _)| position);
        frame.clear();
        partial.pieces.iter().for_each(|(_, place)| frame.extend_from_slice(&partial.bytes[place.clone()]));
        self.spare.push(partial);
        Ok(true)
    }
}
