//! The segments that are under way: what each ACK says of them, and what silence does.
//!
//! This joins the scoreboard to loss detection (RFC 8985), the retransmission timer (RFC 6298) and congestion
//! control. It knows positions, and no bytes.

use std::ops::Range;
use std::time::Duration;

use super::bbr::{Bbr, Feedback};
use super::pacer::TICK;
use super::rack::{DUPLICATE_THRESHOLD, Phase, Rack};
use super::rate::Sampler;
use super::rtt::{MIN_MARGIN, RoundTrip};
use super::scoreboard::{Scoreboard, Sent, Transmission};
use crate::tcp::handshake::Terms;
use crate::tcp::sequence::Position;
use crate::tcp::timestamps::{self, Clock};
use crate::time::Time;

/// An acknowledgment of nothing that has not been sent.
pub struct Ack<'a> {
    /// SEG.ACK.
    pub position: Position,
    pub blocks: &'a [Option<Range<Position>>],
    /// TSecr.
    pub echo: Option<u32>,
    /// Whether the segment has no data and leaves the window as it was (RFC 5681 section 2).
    pub is_bare: bool,
}

/// What one ACK has delivered.
#[derive(Default)]
struct Delivery {
    bytes: u64,
    /// The latest transmission among the delivered segments.
    latest: Option<Transmission>,
    /// When the latest of those that can time a round trip left. A segment cannot if it was sent twice
    /// (Karn's rule), nor if its ACK may have waited for one that was.
    timed_from: Option<Time>,
    has_repeat: bool,
}

/// Everything between SND.UNA and SND.NXT.
pub struct Flight {
    unacknowledged: Position,
    next: Position,
    segment_size: u64,
    has_sack: bool,
    clock: Clock,
    board: Scoreboard,
    rack: Rack,
    rtt: RoundTrip,
    sampler: Sampler,
    bbr: Bbr,
    /// During a recovery, this is the position whose ACK ends it.
    recovery_end: Option<Position>,
    /// The bare ACKs of SND.UNA in a row. They count only without SACK.
    duplicate_acks: usize,
    retransmit_at: Time,
    /// How often the retransmission timer has run out in a row.
    backoffs: u32,
    tail_probe_at: Time,
    /// The position whose ACK ends the tail loss probe that is under way (TLP.end_seq).
    tail_probe_end: Option<Position>,
    /// Whether no round trip has been timed since the last probe. Another would then keep it from being
    /// timed.
    is_probe_untimed: bool,
    /// Whether one segment is to be sent whatever the congestion window and the pacer say.
    is_segment_owed: bool,
}

impl Flight {
    /// Starts at `start`, after a handshake that took `rtt` if that is known.
    pub fn new(now: Time, start: Position, terms: Terms, clock: Clock, rtt: Option<Duration>) -> Self {
        let segment_size = terms.payload_size() as u64;
        let mut round_trip = RoundTrip::default();
        rtt.into_iter().for_each(|sample| round_trip.update(sample));
        Self {
            unacknowledged: start,
            next: start,
            segment_size,
            has_sack: terms.has_sack,
            clock,
            board: Scoreboard::default(),
            rack: Rack::new(),
            rtt: round_trip,
            sampler: Sampler::default(),
            // The first sequence number is random, and so serves as a seed.
            bbr: Bbr::new(now, segment_size, rtt, start),
            recovery_end: None,
            duplicate_acks: 0,
            retransmit_at: Time::NEVER,
            backoffs: 0,
            tail_probe_at: Time::NEVER,
            tail_probe_end: None,
            is_probe_untimed: false,
            is_segment_owed: false,
        }
    }

    /// SND.UNA.
    pub fn unacknowledged(&self) -> Position {
        self.unacknowledged
    }

    /// SND.NXT.
    pub fn next(&self) -> Position {
        self.next
    }

    /// The data in a full segment.
    pub fn segment_size(&self) -> u64 {
        self.segment_size
    }

    pub fn board(&self) -> &Scoreboard {
        &self.board
    }

    pub fn rtt(&self) -> &RoundTrip {
        &self.rtt
    }

    pub fn bbr(&self) -> &Bbr {
        &self.bbr
    }

    /// The bytes that have been acknowledged, selectively or not.
    pub fn delivered(&self) -> u64 {
        self.sampler.delivered()
    }

    /// The bytes that the congestion window has room for.
    pub fn room(&self) -> u64 {
        self.bbr.window().saturating_sub(self.board.in_flight())
    }

    /// Returns whether a segment is owed, which the caller must then send.
    pub fn take_owed_segment(&mut self) -> bool {
        std::mem::take(&mut self.is_segment_owed)
    }

    /// Records that the application had too little to send, unless the network was the limit anyway.
    pub fn handle_underrun(&mut self) {
        if self.room() > 0 && self.board.first_lost().is_none() {
            self.sampler.mark_app_limited(self.board.in_flight());
        }
    }

    /// Records the sending of `range`, which is either new or made of recorded segments.
    pub fn handle_sent(&mut self, now: Time, range: Range<Position>) {
        if range.is_empty() {
            return;
        }
        if self.board.is_empty() {
            self.sampler.restart(now);
            self.retransmit_at = now + self.rtt.timeout(self.backoffs);
            if self.sampler.is_app_limited() {
                self.bbr.handle_restart(now);
            }
        }
        self.board.handle_sent(now, range.clone(), self.segment_size, self.sampler.snapshot());
        if range.end > self.next {
            self.next = range.end;
            self.schedule_tail_probe(now);
        }
    }

    pub fn handle_ack(&mut self, now: Time, ack: &Ack) {
        let has_advanced = ack.position > self.unacknowledged;
        self.unacknowledged = self.unacknowledged.max(ack.position);
        let delivery = self.update_scoreboard(now, ack);
        let rtt = delivery.timed_from.map(|at| now - at);
        // A timestamp times any segment (RFC 7323 section 4), but also counts the time in which ACKs were
        // lost.
        let echoed =
            || Some(self.clock.since(now, ack.echo.filter(|_| has_advanced)?)?.min(2 * self.rtt.timeout(0)));
        if let Some(sample) = rtt.or_else(echoed) {
            self.rtt.update(sample);
            self.backoffs = 0;
            self.is_probe_untimed = false;
        }

        self.tail_probe_end.take_if(|end| self.unacknowledged >= *end);
        if self.recovery_end.take_if(|end| self.unacknowledged >= *end).is_some() {
            self.rack.handle_recovery_end();
            self.bbr.handle_recovery_end();
        }
        let min_rtt = self.rtt.min();
        let rate = delivery
            .latest
            .and_then(|latest| self.sampler.sample(now, delivery.bytes, latest.at, latest.snapshot, min_rtt));
        let lost = if self.has_sack { self.detect_loss(now) } else { self.count_ack(ack, has_advanced) };
        self.start_recovery_if(lost > 0);

        if let Some(Transmission { snapshot, .. }) = delivery.latest {
            let delivered = self.sampler.delivered();
            let in_flight = self.board.in_flight();
            let feedback =
                Feedback { acked: delivery.bytes, delivered, snapshot, rate, rtt, lost, in_flight };
            self.bbr.handle_ack(now, &feedback);
            if self.bbr.is_probing_rtt() {
                self.sampler.mark_app_limited(in_flight);
            }
        }
        if has_advanced || delivery.bytes > 0 {
            self.restart_timers(now);
        }
    }

    /// Resumes at once when a window opens that was closed for so long that the timer has backed off.
    pub fn handle_window_reopened(&mut self, now: Time) {
        if std::mem::take(&mut self.backoffs) > 0 {
            self.board.mark_all_lost();
        }
        self.restart_timers(now);
    }

    /// Lowers the segment size, and has all that is in flight sent again in that size (RFC 1191 section 6.4).
    pub fn reduce_segment_size(&mut self, size: u64) {
        if size < self.segment_size {
            self.segment_size = size;
            self.board.cut_to(size);
        }
    }

    pub fn poll_timeout(&self) -> Time {
        self.retransmit_at.min(self.tail_probe_at).min(self.rack.poll_timeout())
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if now >= self.rack.poll_timeout() {
            let lost = self.detect_loss(now);
            self.start_recovery_if(lost > 0);
        }
        if now >= self.tail_probe_at {
            // RFC 8985 section 7.3. BBR does not slow down for a loss, so section 7.4 has no work here.
            self.tail_probe_at = Time::NEVER;
            self.tail_probe_end = Some(self.next);
            self.is_probe_untimed = true;
            self.is_segment_owed = true;
            self.retransmit_at = now + self.rtt.timeout(self.backoffs);
        }
        if now >= self.retransmit_at {
            self.board.mark_all_lost();
            self.bbr.handle_retransmission_timeout();
            self.recovery_end = Some(self.next);
            self.is_segment_owed = true;
            self.backoffs += 1;
            self.retransmit_at = now + self.rtt.timeout(self.backoffs);
        }
    }

    /// Frees the memory that the records do not need.
    pub fn shrink(&mut self) {
        self.board.shrink();
    }

    /// Starts the timers afresh, because the remote end has shown that it takes data.
    ///
    /// RFC 6298 section 5.3 does so only when SND.UNA moves. But while SACKs come, RACK repairs the first
    /// segment sooner than a timeout would, and without halting the rest.
    fn restart_timers(&mut self, now: Time) {
        self.retransmit_at =
            if self.board.is_empty() { Time::NEVER } else { now + self.rtt.timeout(self.backoffs) };
        self.schedule_tail_probe(now);
    }

    /// Applies the cumulative ACK and the SACK blocks.
    fn update_scoreboard(&mut self, now: Time, ack: &Ack) -> Delivery {
        let mut delivery = Delivery::default();
        let mut handle_delivered = |delivery: &mut Delivery, sent: &Sent, echo: Option<u32>| {
            let last = sent.last;
            delivery.bytes += sent.size();
            if delivery.latest.is_none_or(|latest| last.number > latest.number) {
                delivery.latest = Some(last);
            }
            delivery.has_repeat |= last.is_repeat;
            if !last.is_repeat {
                delivery.timed_from = delivery.timed_from.max(Some(last.at));
            }
            // An ACK that comes too soon, or echoes too old a timestamp, is that of an earlier transmission.
            let is_for_earlier = now - last.at < self.rtt.min()
                || echo.is_some_and(|echo| timestamps::is_before(echo, self.clock.read(last.at)));
            if !(last.is_repeat && is_for_earlier) {
                self.rack.handle_arrived(now, sent);
            }
        };
        self.board.acknowledge(ack.position, |sent| handle_delivered(&mut delivery, sent, ack.echo));
        delivery.timed_from.take_if(|_| delivery.has_repeat);

        let mut blocks: Vec<_> = ack.blocks.iter().flatten().filter(|_| self.has_sack).collect();
        let has_dsack = match blocks[..] {
            [first, ..] if first.end <= ack.position => true,
            [first, second, ..] => second.start <= first.start && first.end <= second.end,
            _ => false,
        };
        blocks.sort_by_key(|block| block.start);
        for block in blocks.into_iter().filter(|block| block.end <= self.next) {
            // The echo is that of the last segment that came in order, so it says nothing of these.
            let unacknowledged = block.start.max(self.unacknowledged)..block.end;
            self.board.sack(unacknowledged, |sent| handle_delivered(&mut delivery, sent, None));
        }
        if has_dsack && self.tail_probe_end.is_none() {
            self.rack.handle_dsack(self.unacknowledged, self.next);
        }
        delivery
    }

    fn detect_loss(&mut self, now: Time) -> u64 {
        let phase = if self.recovery_end.is_some() { Phase::Recovery } else { Phase::Open };
        self.rack.detect_loss(now, &mut self.board, &self.rtt, phase)
    }

    /// Finds losses without SACK, by duplicate and partial ACKs (RFC 6582 section 3.2). Returns their bytes.
    fn count_ack(&mut self, ack: &Ack, has_advanced: bool) -> u64 {
        // This finds no loss. It only drops the records of transmissions that have arrived.
        self.board.mark_lost_while(|_| false);
        let is_first_lost = if has_advanced {
            self.duplicate_acks = 0;
            self.recovery_end.is_some()
        } else if ack.is_bare && ack.position == self.unacknowledged && !self.board.is_empty() {
            self.duplicate_acks += 1;
            self.duplicate_acks == DUPLICATE_THRESHOLD && self.recovery_end.is_none()
        } else {
            false
        };
        let lost = if is_first_lost { self.board.mark_first_lost() } else { 0 };
        self.is_segment_owed |= lost > 0;
        lost
    }

    fn start_recovery_if(&mut self, has_new_loss: bool) {
        if has_new_loss && self.recovery_end.is_none() {
            self.recovery_end = Some(self.next);
            self.tail_probe_at = Time::NEVER;
            self.bbr.handle_recovery_start(self.sampler.delivered(), self.board.in_flight());
        }
    }

    /// RFC 8985 section 7.2.
    fn schedule_tail_probe(&mut self, now: Time) {
        let is_allowed = self.has_sack
            && !self.board.is_empty()
            && self.recovery_end.is_none()
            && self.tail_probe_end.is_none()
            && !self.is_probe_untimed;
        self.tail_probe_at = match self.rtt.smoothed() {
            Some(rtt) if is_allowed => {
                // The ACK of a single segment may be delayed.
                let is_single = self.board.in_flight() <= self.segment_size;
                let margin = if is_single { MIN_MARGIN } else { 2 * TICK };
                self.retransmit_at.min(now + 2 * rtt + margin)
            }
            _ => Time::NEVER,
        };
    }
}
