//! When to probe a path, and when to call it down. The probes are also the path's keepalives.
//!
//! A path goes down after a number of unanswered probes, and never by time alone, because a node that was
//! itself stalled has sent none. The number grows with the path's loss, and their spacing with its round
//! trip.
//!
//! The time that a probe or its reply waits at a busy host is not the path's. It lengthens the wait for
//! replies, and counts toward neither the delay nor the loss.

use std::collections::VecDeque;
use std::time::Duration;

use super::quality::{Quality, Sample};
use crate::overlay::tuning::{
    BUSY_PROBING, IDLE_PROBING, Probing, RECOVERY_FOR, RECOVERY_INTERVAL, SUSPECT_PROBES,
};
use crate::time::Time;

/// Older unanswered probes are forgotten, and a reply to one is ignored.
const MAX_UNANSWERED: usize = 128;
/// A longer run of losses is an outage, and says little about the loss at other times.
const MAX_LOSSES_COUNTED: usize = 6;
/// A slow path that is in doubt gets this many probes in each reply timeout.
const PROBES_PER_TIMEOUT: u32 = 8;
/// However slow it is, a path in doubt is probed at least this often.
const MAX_GAP_IN_DOUBT: Duration = Duration::from_millis(400);
/// A host that is this late with a probe or a reply may have dropped others, or not have read them yet.
const STALL: Duration = Duration::from_millis(50);
/// These bits of a probe's number count. Those above them tell the paths of a link apart.
const COUNTER_BITS: u32 = 24;
const COUNTER_MASK: u32 = (1 << COUNTER_BITS) - 1;

/// What the kernel or ICMP has said of a datagram. That could be forged or stale, so it only hastens a
/// verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendError {
    Unreachable,
    /// The peer's host is there, and nothing listens at the port.
    Refused,
}

/// Returns the series of the path that has sent the probe `number`.
pub fn series_of(number: u32) -> u8 {
    (number >> COUNTER_BITS) as u8
}

pub struct Liveness {
    is_up: bool,
    /// When each probe since the last that was answered went out, oldest first.
    unanswered: VecDeque<Time>,
    /// The number of the newest probe.
    last_number: u32,
    /// The longest that the newest probe can have waited to leave this host.
    unsent: Duration,
    last_reply: Time,
    next_probe: Time,
    /// How many probes have been sent since a reply became overdue. The path is in doubt unless this is zero.
    overdue: u32,
    /// Whether the last probe went out so late that it did not count as overdue.
    was_stalled: bool,
    /// Whether any probe since the last reply went out that late. This host may then have
    /// dropped the replies.
    has_been_late: bool,
    /// Whether the path is down, and has given the first of the two replies that bring it up.
    is_returning: bool,
    /// The last error since the last reply.
    error: Option<SendError>,
}

impl Liveness {
    /// `series` must differ among the paths of a link, and be below 128.
    pub fn new(now: Time, series: u8) -> Self {
        Self {
            is_up: false,
            unanswered: VecDeque::new(),
            last_number: u32::from(series) << COUNTER_BITS,
            unsent: Duration::ZERO,
            last_reply: now,
            next_probe: now,
            overdue: 0,
            was_stalled: false,
            has_been_late: false,
            is_returning: false,
            error: None,
        }
    }

    pub fn is_up(&self) -> bool {
        self.is_up
    }

    pub fn is_in_doubt(&self) -> bool {
        self.overdue > 0
    }

    pub fn error(&self) -> Option<SendError> {
        self.error
    }

    pub fn unanswered(&self) -> usize {
        self.unanswered.len()
    }

    /// Returns when the oldest unanswered probe went out.
    pub fn waiting_since(&self) -> Option<Time> {
        self.unanswered.front().copied()
    }

    pub fn last_reply(&self) -> Time {
        self.last_reply
    }

    pub fn deadline(&self) -> Time {
        self.next_probe
    }

    pub fn series(&self) -> u8 {
        series_of(self.last_number)
    }

    /// Makes a probe due now, or shortly if one has only just gone out.
    pub fn probe_soon(&mut self, now: Time) {
        let earliest = self.unanswered.back().map_or(now, |&last| last + BUSY_PROBING.in_doubt);
        self.next_probe = self.next_probe.min(earliest.max(now));
    }

    /// Data shows that the peer lives though its replies are held up, so the count of overdue probes starts
    /// over.
    pub fn handle_data_received(&mut self) {
        self.overdue = self.overdue.min(1);
    }

    pub fn handle_error(&mut self, now: Time, error: SendError) {
        if self.is_up && self.error.replace(error).is_none() {
            self.probe_soon(now);
        }
    }

    /// Records that the probes that were polled from `since` on have left the host by `now`.
    pub fn handle_sent(&mut self, now: Time, since: Time) {
        if let Some(&polled_at) = self.unanswered.back().filter(|&&polled_at| polled_at >= since) {
            self.unsent = now - polled_at;
        }
    }

    /// Handles the reply to the probe `number`. The unanswered probes before that one count as lost.
    ///
    /// `held` is the part of the round trip that was spent waiting at the two hosts.
    pub fn handle_reply(
        &mut self,
        now: Time,
        number: u32,
        held: Duration,
        quality: &mut Quality,
        probing: Probing,
    ) {
        let sent_since = (self.last_number.wrapping_sub(number) & COUNTER_MASK) as usize;
        // This fails for a probe that is not among the unanswered ones.
        let Some(lost) = self.unanswered.len().checked_sub(1 + sent_since) else { return };
        let sent_at = self.unanswered[lost];
        self.unanswered.drain(..=lost);

        // One reply after a silence may be luck, and a path that loses nearly all would look perfect until it
        // failed again. So a second is awaited, and the losses between the two count.
        let is_counted = (self.is_up || self.is_returning) && held < STALL && !self.has_been_late;
        self.is_returning = !self.is_up && !self.is_returning && lost > 0;
        self.is_up = !self.is_returning;
        let lost = if is_counted { lost.min(MAX_LOSSES_COUNTED) } else { 0 };
        quality.record(now, Sample { rtt: now - sent_at, held, unsent: self.unsent, lost });
        self.last_reply = now;
        self.overdue = 0;
        self.was_stalled = false;
        self.has_been_late = false;
        self.error = None;
        let last_sent = self.unanswered.back().copied().unwrap_or(sent_at);
        let usual = self.next_probe_after(now, last_sent, quality, probing);
        self.next_probe = if self.is_returning { now } else { usual.max(now) };
    }

    /// Returns the number of a probe to send now, if one is due. This is also where a path goes down.
    pub fn poll_probe(&mut self, now: Time, quality: &Quality, probing: Probing) -> Option<u32> {
        if now < self.next_probe {
            return None;
        }
        let probing = if self.error.is_some() { BUSY_PROBING } else { probing };
        // After a stall the reply may be waiting to be read. A node that is always late must
        // still notice a dead path.
        self.was_stalled = !self.was_stalled && now - self.next_probe >= STALL;
        self.has_been_late |= self.was_stalled;
        if now >= self.overdue_at(quality, probing) && !self.was_stalled {
            self.overdue = self.overdue.saturating_add(1);
        }
        let tolerated =
            if self.error.is_some() { SUSPECT_PROBES } else { quality.longest_chance_run_of_losses() };
        if self.overdue > tolerated {
            self.is_up = false;
        }
        if self.unanswered.len() == MAX_UNANSWERED {
            self.unanswered.pop_front();
        }
        self.unanswered.push_back(now);
        self.unsent = Duration::ZERO;
        self.last_number = self.last_number & !COUNTER_MASK | (self.last_number + 1) & COUNTER_MASK;
        let earliest = if self.was_stalled { now + probing.in_doubt } else { now };
        self.next_probe = self.next_probe_after(now, now, quality, probing).max(earliest);
        Some(self.last_number)
    }

    /// Returns when the reply to the oldest unanswered probe becomes overdue.
    fn overdue_at(&self, quality: &Quality, probing: Probing) -> Time {
        self.waiting_since().map_or(Time::NEVER, |oldest| oldest + quality.reply_timeout(probing))
    }

    fn next_probe_after(&self, now: Time, last_sent: Time, quality: &Quality, probing: Probing) -> Time {
        if !self.is_up {
            let may_recover_soon = now < self.waiting_since().unwrap_or(now) + RECOVERY_FOR;
            return last_sent + if may_recover_soon { RECOVERY_INTERVAL } else { IDLE_PROBING.regular };
        }
        let probing = if self.error.is_some() { BUSY_PROBING } else { probing };
        if self.is_in_doubt() {
            let gap = probing.in_doubt.max(quality.reply_timeout(probing) / PROBES_PER_TIMEOUT);
            return last_sent + gap.min(MAX_GAP_IN_DOUBT);
        }
        // A new path is probed briskly until there are enough measurements to go by.
        let gap = if quality.is_young() { BUSY_PROBING.regular } else { probing.regular };
        self.overdue_at(quality, probing).min(last_sent + gap)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the loss of a path on which every other probe goes unanswered, and the next is sent this late.
    fn loss_if_late_by(lateness: Duration) -> f64 {
        let mut liveness = Liveness::new(Time::ZERO, 0);
        let mut quality = Quality::default();
        for _ in 0..20 {
            liveness.poll_probe(liveness.deadline(), &quality, IDLE_PROBING).unwrap();
            let now = liveness.deadline() + lateness;
            let number = liveness.poll_probe(now, &quality, IDLE_PROBING).unwrap();
            liveness.handle_reply(
                now + Duration::from_millis(1),
                number,
                Duration::ZERO,
                &mut quality,
                IDLE_PROBING,
            );
        }
        quality.loss()
    }

    #[test]
    fn a_probes_wait_to_leave_this_host_is_not_the_paths_delay() {
        let cost_if_sent_after = |millis| {
            let mut liveness = Liveness::new(Time::ZERO, 0);
            let mut quality = Quality::default();
            for _ in 0..100 {
                let polled_at = liveness.deadline();
                let number = liveness.poll_probe(polled_at, &quality, IDLE_PROBING).unwrap();
                liveness.handle_sent(polled_at + Duration::from_millis(millis), polled_at);
                let replied_at = polled_at + Duration::from_millis(10);
                liveness.handle_reply(replied_at, number, Duration::ZERO, &mut quality, IDLE_PROBING);
            }
            quality.cost()
        };
        assert_eq!([0, 9].map(cost_if_sent_after), [11_000, 2000]);
    }

    #[test]
    fn replies_that_go_missing_while_this_host_is_late_are_not_the_paths_loss() {
        assert!(loss_if_late_by(Duration::ZERO) > 0.2);
        assert_eq!(loss_if_late_by(Duration::from_millis(200)), 0.0);
    }
}
