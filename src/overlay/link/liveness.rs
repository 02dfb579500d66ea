//! When to probe a link, and when to call it down.
//!
//! It takes a number of unanswered probes, never time alone: a node that was itself stalled has sent
//! none. The number grows with the link's loss, and their spacing with its round trip.

use std::collections::VecDeque;
use std::time::Duration;

use super::Quality;
use crate::overlay::tuning::{
    BUSY_FOR, BUSY_PROBING, IDLE_PROBING, Probing, RECOVERY_FOR, RECOVERY_INTERVAL, SUSPECT_PROBES,
};
use crate::time::Time;

const MAX_UNANSWERED: usize = 128;
/// A longer run of losses is an outage, and says little about the loss at other times.
const MAX_LOSSES_COUNTED: usize = 6;

pub struct Liveness {
    is_up: bool,
    /// When each probe since the last that was answered went out; the newest has the number `sent`.
    unanswered: VecDeque<Time>,
    sent: u32,
    last_reply: Time,
    next_probe: Time,
    busy_until: Time,
    /// Probes sent since a reply became overdue.
    overdue: u32,
    /// The kernel or ICMP has reported an error, which could be forged or stale.
    is_suspect: bool,
    /// The unanswered probes went elsewhere, or into an outage.
    is_excused: bool,
}

impl Liveness {
    pub fn new(now: Time) -> Self {
        Self {
            is_up: false,
            unanswered: VecDeque::new(),
            sent: 0,
            last_reply: now,
            next_probe: now,
            busy_until: Time::ZERO,
            overdue: 0,
            is_suspect: false,
            is_excused: false,
        }
    }

    pub fn is_up(&self) -> bool {
        self.is_up
    }

    pub fn is_doubtful(&self) -> bool {
        self.overdue > 0
    }

    pub fn is_busy(&self, now: Time) -> bool {
        now < self.busy_until
    }

    pub fn last_reply(&self) -> Time {
        self.last_reply
    }

    pub fn deadline(&self) -> Time {
        self.next_probe
    }

    pub fn on_data_sent(&mut self, now: Time) {
        if !self.is_busy(now) {
            self.next_probe = self.next_probe.min(now);
        }
        self.busy_until = now + BUSY_FOR;
    }

    /// Data from the peer shows that it lives, though its replies are held up.
    pub fn on_data_received(&mut self) {
        self.overdue = self.overdue.min(1);
    }

    pub fn on_error(&mut self, now: Time) {
        if self.is_up && !std::mem::replace(&mut self.is_suspect, true) {
            self.probe_soon(now);
        }
    }

    pub fn on_move(&mut self, now: Time) {
        (self.overdue, self.is_suspect, self.is_excused, self.next_probe) =
            (self.overdue.min(1), false, true, now);
    }

    /// Now, unless one has only just gone out.
    pub fn probe_soon(&mut self, now: Time) {
        let earliest = self.unanswered.back().map_or(now, |&last| last + BUSY_PROBING.in_doubt);
        self.next_probe = self.next_probe.min(earliest.max(now));
    }

    pub fn on_reply(&mut self, now: Time, number: u32, quality: &mut Quality) {
        let Some(lost) = self.unanswered.len().checked_sub(1 + self.sent.wrapping_sub(number) as usize)
        else {
            return;
        };
        let sent_at = self.unanswered[lost];
        self.unanswered.drain(..=lost);
        let is_excused = std::mem::take(&mut self.is_excused) || !self.is_up;
        quality.record(now, now - sent_at, if is_excused { 0 } else { lost.min(MAX_LOSSES_COUNTED) });
        (self.is_up, self.last_reply, self.overdue, self.is_suspect) = (true, now, 0, false);
        self.schedule(now, self.unanswered.back().copied().unwrap_or(sent_at), quality);
    }

    /// The number of a probe to send now, if one is due.
    pub fn poll_probe(&mut self, now: Time, quality: &Quality) -> Option<u32> {
        if now < self.next_probe {
            return None;
        }
        if self.unanswered.front().is_some_and(|&oldest| now >= oldest + quality.patience()) {
            self.overdue = self.overdue.saturating_add(1);
        }
        let enough = if self.is_suspect { SUSPECT_PROBES } else { quality.losses_beyond_chance() };
        self.is_up &= self.overdue <= enough;
        if self.unanswered.len() == MAX_UNANSWERED {
            self.unanswered.pop_front();
        }
        self.unanswered.push_back(now);
        self.sent = self.sent.wrapping_add(1) % (1 << 31);
        self.schedule(now, now, quality);
        Some(self.sent)
    }

    fn schedule(&mut self, now: Time, last_sent: Time, quality: &Quality) {
        let is_urgent = self.is_busy(now) || self.is_suspect;
        let Probing { regular, in_doubt } = if is_urgent { BUSY_PROBING } else { IDLE_PROBING };
        self.next_probe = if !self.is_up {
            last_sent
                + if now < self.last_reply + RECOVERY_FOR { RECOVERY_INTERVAL } else { IDLE_PROBING.regular }
        } else if self.is_doubtful() {
            last_sent + in_doubt.max(quality.patience() / 8).min(Duration::from_millis(400))
        } else {
            let overdue_at =
                self.unanswered.front().map_or(Time::NEVER, |&oldest| oldest + quality.patience());
            // A new link is probed briskly until there is something to go by.
            overdue_at.min(last_sent + if quality.is_young() { BUSY_PROBING.regular } else { regular })
        };
    }
}
