//! The sending half of a connection: it holds the application's bytes, and picks which of them go next.
//!
//! Three things limit it: the remote end's window, which is kept here; the congestion window of the `flight`;
//! and the `pacer`.

mod bbr;
mod flight;
mod pacer;
mod rack;
mod rate;
mod rtt;
mod scoreboard;

use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use self::bbr::INITIAL_WINDOW;
pub use self::flight::{Ack, Flight};
use self::pacer::Pacer;
use super::budget::Budget;
use super::buffer::Buffer;
use super::segment::Payload;
use super::sequence::Position;
use crate::time::Time;

/// No more than this waits to be sent for the first time. The rest can wait at its source, at no cost to us.
const MAX_UNSENT: u64 = 128 << 10;
/// A closed window is probed at least this often, so that a lost update cannot stall a connection for long.
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(15);

/// One packet of data.
pub struct Data<'a> {
    pub position: Position,
    pub payload: Payload<'a>,
    /// Whether the packet reaches the end of what the application has written so far.
    pub is_push: bool,
    pub has_fin: bool,
}

/// The bytes that the application has written and that the remote end has not acknowledged.
pub struct Sender {
    buffer: Buffer,
    /// The position after the buffer's last byte, which is where the FIN goes.
    data_end: Position,
    is_closed: bool,
    /// SND.UNA + SND.WND.
    window_end: Position,
    /// MAX.SND.WND of RFC 5961.
    max_window: u64,
    /// The most segments in one packet.
    max_batch: u64,
    flight: Flight,
    pacer: Pacer,
    /// Whether the pacer is all that keeps a packet back.
    is_paced: bool,
    /// The persist timer, which runs while the window keeps data back and no ACK is to be expected.
    persist_at: Time,
    persist_backoffs: u32,
}

impl Sender {
    pub fn new(flight: Flight, window: u64, max_batch: usize, budget: &Rc<Budget>) -> Self {
        Self {
            buffer: Buffer::new(budget),
            data_end: flight.next(),
            is_closed: false,
            window_end: flight.next() + window,
            max_window: window,
            max_batch: max_batch as u64,
            flight,
            pacer: Pacer::default(),
            is_paced: false,
            persist_at: Time::NEVER,
            persist_backoffs: 0,
        }
    }

    pub fn flight(&self) -> &Flight {
        &self.flight
    }

    /// How many bytes `write` takes now.
    pub fn room(&self) -> usize {
        if self.is_closed {
            return 0;
        }
        let affordable = self.buffer.limit().saturating_sub(self.buffer.len());
        affordable.min(MAX_UNSENT.saturating_sub(self.unsent()) as usize)
    }

    /// Queues `bytes`, for which there must be `room`.
    pub fn write(&mut self, bytes: &[u8]) {
        if self.unsent() < self.flight.segment_size() {
            self.flight.handle_underrun();
        }
        self.buffer.write_at(self.buffer.len(), bytes);
        self.data_end += bytes.len() as u64;
    }

    /// Has a FIN follow the bytes that have been written.
    pub fn close(&mut self) {
        self.is_closed = true;
    }

    /// How many positions, of bytes and of the FIN, have yet to be acknowledged.
    pub fn undelivered(&self) -> u64 {
        self.end() - self.flight.unacknowledged()
    }

    pub fn has_sent_fin(&self) -> bool {
        self.flight.next() > self.data_end
    }

    pub fn is_fin_acknowledged(&self) -> bool {
        self.flight.unacknowledged() > self.data_end
    }

    /// Whether the remote end has no room for a full segment.
    pub fn is_window_closed(&self) -> bool {
        self.window_end < self.flight.unacknowledged() + self.flight.segment_size()
    }

    /// The position for a segment without data. Beyond the window, the remote end would not accept it.
    pub fn bare_position(&self) -> Position {
        self.flight.next().min(self.window_end).max(self.flight.unacknowledged())
    }

    /// The values of SEG.ACK that an honest segment can have (RFC 5961 section 5.2).
    pub fn acceptable_acks(&self) -> Range<Position> {
        self.flight.unacknowledged() - self.max_window..self.flight.next() + 1
    }

    /// Takes an acceptable ACK, which offers `window` bytes.
    pub fn handle_ack(&mut self, now: Time, mut ack: Ack, window: u64) {
        let was_closed = self.is_window_closed();
        let old_window_end = self.window_end;
        self.update_window(ack.position, window);
        ack.is_bare &= self.window_end == old_window_end;
        self.flight.handle_ack(now, &ack);

        let unacknowledged_data = self.data_end.saturating_sub(self.flight.unacknowledged());
        self.buffer.advance(self.buffer.len() - unacknowledged_data as usize);
        self.buffer.set_overhead(self.flight.board().footprint());
        if was_closed && !self.is_window_closed() {
            self.flight.handle_window_reopened(now);
        }
    }

    /// Sends smaller segments from now on, if `size` is smaller.
    pub fn reduce_segment_size(&mut self, size: usize) {
        self.flight.reduce_segment_size(size as u64);
    }

    /// Returns the next packet that may leave now, and counts it as sent.
    pub fn poll_data(&mut self, now: Time) -> Option<Data<'_>> {
        let range = self.pick_owed(now).or_else(|| self.pick_allowed(now))?;
        // The FIN is recorded apart, since it would make a full segment too long to cut up again.
        let data = range.start..range.end.min(self.data_end);
        self.flight.handle_sent(now, data.clone());
        self.flight.handle_sent(now, data.end..range.end);
        self.buffer.set_overhead(self.flight.board().footprint());
        // As in Linux, the initial window is not paced.
        if self.flight.delivered() > 0 || self.flight.board().in_flight() >= self.initial_window() {
            self.pacer.handle_sent(now, data.end - data.start, self.flight.bbr().pacing_rate());
        }
        self.persist_at = Time::NEVER;
        self.persist_backoffs = 0;

        let buffer_start = self.data_end - self.buffer.len() as u64;
        let pieces =
            self.buffer.slices((data.start - buffer_start) as usize..(data.end - buffer_start) as usize);
        Some(Data {
            position: range.start,
            payload: Payload { pieces, segment_size: self.flight.segment_size() as usize },
            is_push: data.end == self.data_end,
            has_fin: range.end > self.data_end,
        })
    }

    /// Returns whether a zero-window probe is due (RFC 9293 section 3.8.6.1). Call it when `poll_data` has no
    /// more, since it also starts the persist timer.
    pub fn poll_window_probe(&mut self, now: Time) -> bool {
        let is_waiting_for_window = if self.flight.board().is_empty() {
            self.unsent() > 0 && !self.is_paced
        } else {
            self.window_end <= self.flight.unacknowledged()
        };
        if !is_waiting_for_window {
            self.persist_at = Time::NEVER;
            return false;
        }
        let is_due = now >= self.persist_at;
        if is_due || self.persist_at == Time::NEVER {
            self.persist_backoffs += u32::from(is_due);
            self.persist_at = now + self.flight.rtt().timeout(self.persist_backoffs).min(MAX_PROBE_INTERVAL);
        }
        is_due
    }

    pub fn poll_timeout(&self) -> Time {
        let pacing = if self.is_paced { self.pacer.release_at() } else { Time::NEVER };
        self.flight.poll_timeout().min(self.persist_at).min(pacing)
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.flight.handle_timeout(now);
    }

    pub fn has_memory(&self) -> bool {
        self.buffer.has_memory()
    }

    /// Frees unused memory, and returns whether the next call may free more.
    pub fn shrink(&mut self) -> bool {
        self.flight.shrink();
        self.buffer.shrink()
    }

    /// The position after all that is to be sent, the FIN included.
    fn end(&self) -> Position {
        self.data_end + u64::from(self.is_closed)
    }

    fn unsent(&self) -> u64 {
        self.data_end.saturating_sub(self.flight.next())
    }

    fn initial_window(&self) -> u64 {
        INITIAL_WINDOW * self.flight.segment_size()
    }

    /// RFC 9293 orders updates by SND.WL1, which fails once either end has taken back some of its window.
    /// Here they are ordered by their ACK alone. One that repeats SND.UNA may have been overtaken, so it can
    /// only widen the window or close it. If it closes the window wrongly, the next probe mends that.
    fn update_window(&mut self, ack: Position, window: u64) {
        let unacknowledged = self.flight.unacknowledged();
        if ack > unacknowledged || (ack == unacknowledged && window == 0) {
            self.window_end = ack + window;
        } else if ack == unacknowledged {
            self.window_end = self.window_end.max(ack + window);
        }
        self.max_window = self.max_window.max(window);
    }

    /// The one segment that a timer has called for: a retransmission, a tail loss probe, or what fits a
    /// window that has stayed small.
    fn pick_owed(&mut self, now: Time) -> Option<Range<Position>> {
        let size = self.flight.segment_size();
        if self.flight.take_owed_segment() {
            let board = self.flight.board();
            return board.first_lost().or_else(|| self.pick_new(size)).or_else(|| board.last_unsacked());
        }
        let start = self.flight.next();
        let end = self.data_end.min(self.window_end).min(start + size);
        (now >= self.persist_at && start < end).then_some(start..end)
    }

    /// The next packet that the congestion window and the pacer allow. Lost data goes before new.
    fn pick_allowed(&mut self, now: Time) -> Option<Range<Position>> {
        let size = self.flight.segment_size();
        let segments = (self.flight.room().min(self.flight.bbr().quantum()) / size).min(self.max_batch);
        let board = self.flight.board();
        let range = match board.first_lost() {
            _ if segments == 0 => None,
            Some(lost) if lost.start >= self.window_end && lost.start < self.data_end => None,
            Some(lost) => {
                let limit = self.window_end.min(lost.start + segments * size);
                Some(board.lost_run(lost, size, limit))
            }
            None => self.pick_new(segments * size),
        };
        self.is_paced = range.is_some() && now < self.pacer.release_at();
        range.filter(|_| !self.is_paced)
    }

    /// Up to `most` bytes that have never been sent, and the FIN if they reach it.
    fn pick_new(&self, most: u64) -> Option<Range<Position>> {
        let start = self.flight.next();
        let fitting = most.min(self.window_end.saturating_sub(start));
        let end = if self.unsent() <= fitting {
            self.end()
        } else if 2 * fitting >= self.max_window {
            start + fitting
        } else {
            // A short segment waits for a wider window (RFC 9293 section 3.8.6.2.1).
            start + fitting - fitting % self.flight.segment_size()
        };
        (start < end).then_some(start..end)
    }
}
