//! The receiving half of a connection: it puts segments in order, and says what to acknowledge.

mod sack;
mod window;

use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use self::sack::SackReporter;
use self::window::Window;
use super::budget::Budget;
use super::buffer::Buffer;
use super::handshake::Terms;
use super::range_set::RangeSet;
use super::sequence::Position;
use crate::time::Time;

/// How soon an ACK must be sent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum AckNeed {
    None,
    /// One ACK may serve for all segments that have arrived together, and may ride on data.
    Soon,
    /// The ACK tells of a loss, so it must go before the next segment is taken (RFC 5681 section 4.2).
    AtOnce,
}

/// The bytes that have arrived and that the application has not read.
pub struct Receiver {
    /// The unread bytes, followed by those that are out of order.
    buffer: Buffer,
    /// The position of the buffer's first byte.
    start: Position,
    /// The end of the bytes that are in order.
    in_order_end: Position,
    out_of_order: RangeSet,
    /// The position of the FIN, once one has arrived, even out of order.
    fin: Option<Position>,
    window: Window,
    sack: SackReporter,
    ack_need: AckNeed,
    /// Last.ACK.sent of RFC 7323.
    last_ack_sent: Position,
}

impl Receiver {
    /// Makes the receiver of the bytes that follow the SYN at `syn`.
    pub fn new(syn: Position, terms: Terms, budget: &Rc<Budget>) -> Self {
        let start = syn + 1;
        Self {
            buffer: Buffer::new(budget),
            start,
            in_order_end: start,
            out_of_order: RangeSet::default(),
            fin: None,
            window: Window::new(start, terms),
            sack: SackReporter::default(),
            ack_need: AckNeed::None,
            last_ack_sent: start,
        }
    }

    /// RCV.NXT.
    pub fn next(&self) -> Position {
        self.in_order_end + u64::from(self.has_fin())
    }

    /// Whether the FIN and all bytes before it have arrived.
    pub fn has_fin(&self) -> bool {
        self.fin == Some(self.in_order_end)
    }

    /// The highest position that the remote end has ever been allowed to reach.
    pub fn window_end(&self) -> Position {
        self.window.highest_end().max(self.next())
    }

    pub fn last_ack_sent(&self) -> Position {
        self.last_ack_sent
    }

    pub fn ack_need(&self) -> AckNeed {
        self.ack_need
    }

    pub fn request_ack(&mut self, need: AckNeed) {
        self.ack_need = self.ack_need.max(need);
    }

    /// Takes the part of `data`, which starts at `position`, that is new and within the window.
    pub fn handle_data(&mut self, position: Position, data: &[u8]) {
        let range = position..position + data.len() as u64;
        let is_expected = position == self.in_order_end && self.out_of_order.is_empty();
        self.request_ack(if is_expected { AckNeed::Soon } else { AckNeed::AtOnce });
        if let Some(duplicate) = self.duplicate_at_start_of(range.clone()) {
            self.sack.report_duplicate(duplicate);
        }

        let start = position.max(self.in_order_end);
        let end = self.make_room(range.end);
        if start >= end {
            return;
        }
        if start == self.in_order_end {
            self.in_order_end = self.out_of_order.take_through(end);
        } else if self.out_of_order.insert(start..end).is_some() {
            self.sack.report_arrival(start, &self.out_of_order);
            self.buffer.set_overhead(self.out_of_order.footprint());
        } else {
            return;
        }
        let taken = &data[(start - position) as usize..(end - position) as usize];
        self.buffer.write_at((start - self.start) as usize, taken);
    }

    /// Takes a FIN at `position`. It needs no room, so a closed window lets it in.
    pub fn handle_fin(&mut self, position: Position) {
        self.request_ack(AckNeed::Soon);
        let data_end = self.start + self.buffer.len() as u64;
        if self.fin.is_none() && (data_end..=self.window.end().max(data_end)).contains(&position) {
            self.fin = Some(position);
        }
        // The FIN is reported like a byte, or the sender would take it for lost.
        if self.fin == Some(position) && !self.has_fin() {
            self.request_ack(AckNeed::AtOnce);
            self.sack.report_arrival(position.saturating_sub(1), &self.out_of_order);
        }
    }

    /// The bytes that can be read.
    pub fn unread(&self) -> [&[u8]; 2] {
        self.buffer.slices(0..(self.in_order_end - self.start) as usize)
    }

    /// Removes `count` of the unread bytes, which may open the window.
    pub fn consume(&mut self, now: Time, count: usize) {
        self.buffer.advance(count);
        self.start += count as u64;
        self.window.handle_read(now, count);
        self.announce_room();
    }

    /// Takes a sample of the round trip, by which the window is sized.
    pub fn handle_round_trip(&mut self, sample: Duration) {
        self.window.handle_round_trip(sample);
    }

    /// Returns the window field of a SYN.
    pub fn offer_in_syn(&mut self) -> u16 {
        self.window.offer_unscaled(self.room())
    }

    /// Returns the window field of a segment that acknowledges `next`, and counts the ACK as sent.
    pub fn acknowledge(&mut self) -> u16 {
        self.ack_need = AckNeed::None;
        self.last_ack_sent = self.next();
        self.window.offer(self.in_order_end, self.room())
    }

    /// Whether an ACK would have SACK blocks.
    pub fn has_blocks(&self) -> bool {
        self.sack.has_duplicate() || !self.out_of_order.is_empty()
    }

    /// Returns the SACK blocks for the next ACK.
    pub fn take_blocks(&mut self) -> impl Iterator<Item = Range<Position>> {
        let fin = self.fin;
        let with_fin =
            move |block: Range<Position>| block.start..block.end + u64::from(fin == Some(block.end));
        let duplicate = self.sack.take_duplicate();
        duplicate.into_iter().chain(self.sack.blocks(&self.out_of_order).map(with_fin))
    }

    pub fn has_memory(&self) -> bool {
        self.buffer.has_memory()
    }

    /// Frees unused memory, and returns whether the next call may free more.
    pub fn shrink(&mut self) -> bool {
        self.out_of_order.shrink();
        self.buffer.set_overhead(self.out_of_order.footprint());
        self.announce_room();
        self.buffer.shrink()
    }

    fn announce_room(&mut self) {
        if !self.has_fin() && self.window.is_worth_announcing(self.in_order_end, self.room()) {
            self.request_ack(AckNeed::Soon);
        }
    }

    /// The positions that the buffer should have room for.
    fn room(&self) -> Range<Position> {
        self.start..self.start + self.window.wanted_size().min(self.buffer.limit()) as u64
    }

    /// Returns how far data that would reach `end` can be taken.
    fn make_room(&mut self, end: Position) -> Position {
        let end = end.min(self.window.end()).min(self.fin.unwrap_or(Position::MAX));
        // The budget reserves no memory for an offered window, because most windows are never filled.
        let affordable_end = self.start + self.buffer.limit().max(self.buffer.len()) as u64;
        if end > affordable_end {
            self.window.retract(affordable_end);
        }
        end.min(affordable_end)
    }

    /// The first part of `range`, if that has arrived before (RFC 2883 section 4).
    fn duplicate_at_start_of(&self, range: Range<Position>) -> Option<Range<Position>> {
        let known_end = if range.start < self.in_order_end {
            self.in_order_end
        } else {
            self.out_of_order.around(range.start)?.end
        };
        Some(range.start..range.end.min(known_end))
    }
}
