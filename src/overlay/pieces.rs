//! A frame that is too long for a link crosses it in pieces. Each is sealed, so that only the
//! neighbour can make us keep one.

use std::collections::VecDeque;
use std::ops::Range;

use super::frame::{DATA_BIT, HEADER_SIZE, Kind, Lane, OVERHEAD};
use super::{DropReason, KeyIndex, Session};

/// A piece starts with its frame's number in two bytes, its own position, and the count of pieces.
const PIECE_HEADER_SIZE: usize = 4;
/// This many frames can be incomplete at once. A new one pushes the oldest out.
const MAX_FRAMES: usize = 32;
/// An incomplete frame is given up once its session's numbers have moved this far. It would otherwise be
/// joined with the frame that gets its number next.
const MAX_NUMBER_DISTANCE: u16 = 1 << 13;
const MAX_FRAME_SIZE: usize = 1 << 16;

/// Splits one frame into pieces.
pub struct Pieces<'a> {
    session: &'a Session,
    frame: &'a [u8],
    number: u16,
    /// The bytes of the frame in each piece but the last. Pieces of one length can leave in one UDP GSO send.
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

    /// Returns the length of piece `index` once it is sealed.
    pub fn size(&self, index: usize) -> usize {
        OVERHEAD + PIECE_HEADER_SIZE + self.size.min(self.frame.len() - index * self.size)
    }

    /// Writes piece `index` to `out`, which has its `size`.
    pub fn write(&self, index: usize, out: &mut [u8]) -> Result<(), DropReason> {
        let [high, low] = self.number.to_be_bytes();
        let header = [high, low, index as u8, self.count() as u8];
        let length = out.len() - OVERHEAD - PIECE_HEADER_SIZE;
        let payload = &mut out[HEADER_SIZE..];
        payload[..PIECE_HEADER_SIZE].copy_from_slice(&header);
        payload[PIECE_HEADER_SIZE..][..length].copy_from_slice(&self.frame[index * self.size..][..length]);
        let kind = if self.frame[0] & DATA_BIT == 0 { Kind::ControlPiece } else { Kind::PacketPiece };
        // One thread joins the pieces, and it must be the one that has the rest of their flow.
        self.session.reserve(kind, Lane::of(self.frame), 1)?.seal_in_place(out)
    }
}

/// A frame of which some pieces have come.
#[derive(Default)]
struct Partial {
    session: KeyIndex,
    number: u16,
    /// The pieces' contents, in their order of arrival.
    bytes: Vec<u8>,
    pieces: Vec<Piece>,
    is_marked: bool,
}

struct Piece {
    /// The piece's position in its frame.
    position: u8,
    /// Where its contents are in [`Partial::bytes`].
    place: Range<usize>,
}

/// What is known of a complete frame beside its bytes.
pub struct Joined {
    /// Whether any of its pieces had a congestion mark, which must not be lost (RFC 3168 section 5.3).
    pub is_marked: bool,
}

/// Joins pieces into frames. It reuses its buffers, so that a narrow path allocates no more than a wide one.
#[derive(Default)]
pub struct Joiner {
    /// The frame that got a piece last comes first.
    partials: VecDeque<Partial>,
    spare: Vec<Partial>,
}

impl Joiner {
    /// Takes the payload of a piece, and whether its datagram had a congestion mark. If that completes a
    /// frame, it is then in `frame`.
    pub fn add(
        &mut self,
        session: KeyIndex,
        payload: &[u8],
        is_marked: bool,
        frame: &mut Vec<u8>,
    ) -> Result<Option<Joined>, DropReason> {
        let (&[high, low, position, count], piece) =
            payload.split_first_chunk().ok_or(DropReason::Malformed)?;
        let mut partial = self.take_partial(session, u16::from_be_bytes([high, low]));
        let place = partial.bytes.len()..partial.bytes.len() + piece.len();
        let is_repeated = partial.pieces.iter().any(|known| known.position == position);
        if position >= count || place.end > MAX_FRAME_SIZE || is_repeated {
            return Err(DropReason::Malformed);
        }
        partial.bytes.extend_from_slice(piece);
        partial.is_marked |= is_marked;
        partial.pieces.push(Piece { position, place });
        if partial.pieces.len() < count.into() {
            self.partials.push_front(partial);
            return Ok(None);
        }
        partial.pieces.sort_unstable_by_key(|piece| piece.position);
        frame.clear();
        for piece in &partial.pieces {
            frame.extend_from_slice(&partial.bytes[piece.place.clone()]);
        }
        let joined = Joined { is_marked: partial.is_marked };
        self.spare.push(partial);
        Ok(Some(joined))
    }

    /// Removes and returns what has come of a frame. For a new frame it returns an empty one.
    fn take_partial(&mut self, session: KeyIndex, number: u16) -> Partial {
        let index =
            self.partials.iter().position(|partial| partial.session == session && partial.number == number);
        if let Some(known) = index.and_then(|index| self.partials.remove(index)) {
            return known;
        }
        let is_stale = |partial: &Partial| {
            let distance = number.wrapping_sub(partial.number).cast_signed().unsigned_abs();
            partial.session == session && distance >= MAX_NUMBER_DISTANCE
        };
        self.partials.retain(|partial| !is_stale(partial));
        let reused =
            if self.partials.len() == MAX_FRAMES { self.partials.pop_back() } else { self.spare.pop() };
        let mut partial = reused.unwrap_or_default();
        partial.session = session;
        partial.number = number;
        partial.bytes.clear();
        partial.pieces.clear();
        partial.is_marked = false;
        partial
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mark_on_any_piece_is_one_on_that_frame_and_no_other() {
        let mut joiner = Joiner::default();
        for (number, marks) in [[true, false], [false, false], [false, true]].into_iter().enumerate() {
            let mut add = |position: u8| {
                let piece = [0, number as u8, position, 2, 7];
                joiner.add(KeyIndex::UNKNOWN, &piece, marks[usize::from(position)], &mut Vec::new()).unwrap()
            };
            assert!(add(0).is_none());
            assert_eq!(add(1).unwrap().is_marked, marks.contains(&true));
        }
    }

    #[test]
    fn a_lost_piece_costs_no_later_frame_that_has_the_same_number() {
        let mut joiner = Joiner::default();
        let mut frame = Vec::new();
        joiner.add(KeyIndex::UNKNOWN, &[0, 0, 1, 2, b'x'], false, &mut frame).unwrap();
        for number in (1..=u16::MAX).chain([0]) {
            let [high, low] = number.to_be_bytes();
            for (position, byte) in [(0, b'a'), (1, b'b')] {
                joiner.add(KeyIndex::UNKNOWN, &[high, low, position, 2, byte], false, &mut frame).unwrap();
            }
            assert_eq!(frame, b"ab", "frame {number}");
        }
    }
}
