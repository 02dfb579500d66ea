//! When to probe a link, and when to call it down. The probes are also the link's keepalives.
//!
//! A link goes down after a number of unanswered probes, and never by time alone, because a node that was
//! itself stalled has sent none. The number grows with the link's loss, and their spacing with its round
//! trip.

use std::collections::VecDeque;
use std::time::Duration;

use super::quality::Quality;
use crate::overlay::control::Probe;
use crate::overlay::tuning::{
    BUSY_FOR, BUSY_PROBING, IDLE_PROBING, RECOVERY_FOR, RECOVERY_INTERVAL, SUSPECT_PROBES,
};
use crate::time::Time;

/// Older unanswered probes are forgotten, and a reply to one is ignored.
const MAX_UNANSWERED: usize = 128;
/// A longer run of losses is an outage, and says little about the loss at other times.
const MAX_LOSSES_COUNTED: usize = 6;
/// A slow link that is in doubt gets this many probes in each reply timeout.
const PROBES_PER_TIMEOUT: u32 = 8;
/// However slow it is, a link in doubt is probed at least this often.
const MAX_GAP_IN_DOUBT: Duration = Duration::from_millis(400);

pub struct Liveness {
    is_up: bool,
    /// When each probe since the last that was answered went out, oldest first.
    unanswered: VecDeque<Time>,
    /// The number of the newest probe.
    last_number: u32,
    last_reply: Time,
    next_probe: Time,
    busy_until: Time,
    /// How many probes have been sent since a reply became overdue. The link is in doubt unless this is zero.
    overdue: u32,
    /// The kernel or ICMP has reported an error. That could be forged or stale, so it only hastens the
    /// verdict.
    is_suspect: bool,
    /// The unanswered probes went to another endpoint, so their loss is not held against this one.
    has_moved: bool,
}

impl Liveness {
    pub fn new(now: Time) -> Self {
        Self {
            is_up: false,
            unanswered: VecDeque::new(),
            last_number: 0,
            last_reply: now,
            next_probe: now,
            busy_until: Time::ZERO,
            overdue: 0,
            is_suspect: false,
            has_moved: false,
        }
    }

    pub fn is_up(&self) -> bool {
        self.is_up
    }

    pub fn is_in_doubt(&self) -> bool {
        self.overdue > 0
    }

    /// Returns whether the link has carried data lately, and so is probed often.
    pub fn is_busy(&self, now: Time) -> bool {
        now < self.busy_until
    }

    pub fn last_reply(&self) -> Time {
        self.last_reply
    }

    pub fn deadline(&self) -> Time {
        self.next_probe
    }

    /// Makes a probe due now, or shortly if one has only just gone out.
    pub fn probe_soon(&mut self, now: Time) {
        let earliest = self.unanswered.back().map_or(now, |&last| last + BUSY_PROBING.in_doubt);
        self.next_probe = self.next_probe.min(earliest.max(now));
    }

    pub fn handle_data_sent(&mut self, now: Time) {
        if !self.is_busy(now) {
            self.next_probe = self.next_probe.min(now);
        }
        self.busy_until = now + BUSY_FOR;
    }

    /// Data shows that the peer lives though its replies are held up, so the count of overdue probes starts
    /// over.
    pub fn handle_data_received(&mut self) {
        self.overdue = self.overdue.min(1);
    }

    pub fn handle_error(&mut self, now: Time) {
        if self.is_up && !self.is_suspect {
            self.is_suspect = true;
            self.probe_soon(now);
        }
    }

    /// Gives a new endpoint a fresh count. A link that was in doubt stays so until it is answered.
    pub fn handle_move(&mut self, now: Time) {
        self.overdue = self.overdue.min(1);
        self.is_suspect = false;
        self.has_moved = true;
        self.next_probe = now;
    }

    /// Handles the reply to the probe `number`. The unanswered probes before that one count as lost.
    pub fn handle_reply(&mut self, now: Time, number: u32, quality: &mut Quality) {
        let sent_since = self.last_number.wrapping_sub(number) as usize;
        // This fails for a probe that is not among the unanswered ones.
        let Some(lost) = self.unanswered.len().checked_sub(1 + sent_since) else { return };
        let sent_at = self.unanswered[lost];
        self.unanswered.drain(..=lost);

        let counted_losses = if self.is_up && !self.has_moved { lost.min(MAX_LOSSES_COUNTED) } else { 0 };
        quality.record(now, now - sent_at, counted_losses);
        self.is_up = true;
        self.last_reply = now;
        self.overdue = 0;
        self.is_suspect = false;
        self.has_moved = false;
        let last_sent = self.unanswered.back().copied().unwrap_or(sent_at);
        self.next_probe = self.next_probe_after(now, last_sent, quality);
    }

    /// Returns the number of a probe to send now, if one is due. This is also where a link goes down.
    pub fn poll_probe(&mut self, now: Time, quality: &Quality) -> Option<u32> {
        if now < self.next_probe {
            return None;
        }
        if now >= self.overdue_at(quality) {
            self.overdue = self.overdue.saturating_add(1);
        }
        let tolerated = if self.is_suspect { SUSPECT_PROBES } else { quality.longest_chance_run_of_losses() };
        if self.overdue > tolerated {
            self.is_up = false;
        }
        if self.unanswered.len() == MAX_UNANSWERED {
            self.unanswered.pop_front();
        }
        self.unanswered.push_back(now);
        self.last_number = self.last_number.wrapping_add(1) & !Probe::PATH_MTU_BIT;
        self.next_probe = self.next_probe_after(now, now, quality);
        Some(self.last_number)
    }

    /// Returns when the reply to the oldest unanswered probe becomes overdue.
    fn overdue_at(&self, quality: &Quality) -> Time {
        self.unanswered.front().map_or(Time::NEVER, |&oldest| oldest + quality.reply_timeout())
    }

    fn next_probe_after(&self, now: Time, last_sent: Time, quality: &Quality) -> Time {
        if !self.is_up {
            let may_recover_soon = now < self.last_reply + RECOVERY_FOR;
            return last_sent + if may_recover_soon { RECOVERY_INTERVAL } else { IDLE_PROBING.regular };
        }
        let probing = if self.is_busy(now) || self.is_suspect { BUSY_PROBING } else { IDLE_PROBING };
        if self.is_in_doubt() {
            let gap = probing.in_doubt.max(quality.reply_timeout() / PROBES_PER_TIMEOUT);
            return last_sent + gap.min(MAX_GAP_IN_DOUBT);
        }
        // A new link is probed briskly until there are enough measurements to go by.
        let gap = if quality.is_young() { BUSY_PROBING.regular } else { probing.regular };
        self.overdue_at(quality).min(last_sent + gap)
    }
}
