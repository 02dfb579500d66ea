//! The receive window: how large it should be, and what the remote end has been told.

use std::ops::Range;
use std::time::Duration;

use crate::tcp::budget::MAX_BUFFER_SIZE;
use crate::tcp::handshake::Terms;
use crate::tcp::sequence::Position;
use crate::time::Time;

/// The window of a new connection, and of one whose reader is slow.
const MIN_SIZE: usize = 128 << 10;
/// The window is this many times what is read in a round trip. A sender that is starting nearly triples its
/// rate in that time, and a segment that is lost twice holds back three round trips of data.
const ROUND_TRIPS: usize = 4;
/// On a short path the reader's turns on the processor set the pace, not the round trip.
const MIN_PERIOD: Duration = Duration::from_millis(4);
/// This stands for a round trip that could not be measured.
const DEFAULT_ROUND_TRIP: Duration = Duration::from_millis(100);
/// One sample raises the round trip by at most one part in this many.
const RISE_DIVISOR: u32 = 8;
/// In each period in which less is read, the window loses at most one part in this many.
const DECAY_DIVISOR: usize = 16;

/// The window that one end offers.
pub struct Window {
    /// RCV.NXT + RCV.WND, as last announced.
    end: Position,
    /// The highest `end` so far. It is higher than `end` only after `retract`.
    highest_end: Position,
    shift: u8,
    segment_size: u64,
    /// The size of buffer that the reader's speed calls for.
    wanted_size: usize,
    round_trip: Option<Duration>,
    period_start: Time,
    read_in_period: usize,
}

impl Window {
    pub fn new(start: Position, terms: Terms) -> Self {
        Self {
            end: start,
            highest_end: start,
            shift: terms.window_shifts.unwrap_or_default().local,
            segment_size: terms.payload_size() as u64,
            wanted_size: MIN_SIZE,
            round_trip: None,
            period_start: Time::ZERO,
            read_in_period: 0,
        }
    }

    pub fn end(&self) -> Position {
        self.end
    }

    pub fn highest_end(&self) -> Position {
        self.highest_end
    }

    pub fn wanted_size(&self) -> usize {
        self.wanted_size
    }

    /// Takes a sample of the round trip. One from an echoed timestamp includes any pause of the sender's, so
    /// the estimate falls at once and rises slowly.
    pub fn handle_round_trip(&mut self, sample: Duration) {
        self.round_trip =
            Some(self.round_trip.map_or(sample, |known| sample.min(known + known / RISE_DIVISOR)));
    }

    /// Sizes the window by what the application reads in a round trip.
    pub fn handle_read(&mut self, now: Time, count: usize) {
        if now - self.period_start >= self.round_trip.unwrap_or(DEFAULT_ROUND_TRIP).max(MIN_PERIOD) {
            self.wanted_size -= self.wanted_size / DECAY_DIVISOR;
            self.period_start = now;
            self.read_in_period = 0;
        }
        self.read_in_period = (self.read_in_period + count).min(MAX_BUFFER_SIZE);
        let needed = ROUND_TRIPS * self.read_in_period;
        self.wanted_size = self.wanted_size.max(needed).clamp(MIN_SIZE, MAX_BUFFER_SIZE);
    }

    /// Returns the window field of a SYN, which is never scaled (RFC 7323 section 2.2).
    pub fn offer_unscaled(&mut self, room: Range<Position>) -> u16 {
        let field = u16::try_from(room.end - room.start).unwrap_or(u16::MAX);
        self.extend_to(room.start + u64::from(field));
        field
    }

    /// Returns the window field for an ACK of `next`, from a buffer that should hold the positions in `room`.
    pub fn offer(&mut self, next: Position, room: Range<Position>) -> u16 {
        if let Some(end) = self.wider_end(next, &room) {
            self.extend_to(end);
        }
        // Rounding down can take back a few bytes of the last offer, which are still accepted (RFC 7323
        // section 2.4). Rounding up would move the end a little with every ACK, until no buffer could hold
        // it.
        u16::try_from(self.end.saturating_sub(next) >> self.shift).unwrap_or(u16::MAX)
    }

    /// Whether the window could at least double, which is worth an ACK of its own.
    pub fn is_worth_announcing(&self, next: Position, room: Range<Position>) -> bool {
        self.wider_end(next, &room).is_some_and(|end| end - next >= 2 * self.end.saturating_sub(next))
    }

    /// Takes back an offer for which there is no memory. A sender must cope (RFC 9293 section 3.8.6).
    pub fn retract(&mut self, end: Position) {
        self.end = self.end.min(end);
    }

    /// Where the window could end, unless it would gain so little that it drew silly segments (RFC 9293
    /// section 3.8.6.2.2).
    fn wider_end(&self, next: Position, room: &Range<Position>) -> Option<Position> {
        let units = (room.end.saturating_sub(next) >> self.shift).min(u16::MAX.into());
        let end = next + (units << self.shift);
        (end >= self.end.max(next) + self.segment_size).then_some(end)
    }

    fn extend_to(&mut self, end: Position) {
        self.end = self.end.max(end);
        self.highest_end = self.highest_end.max(end);
    }
}
