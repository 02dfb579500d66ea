//! Where a neighbour is, and whether it still answers.

use std::collections::VecDeque;
use std::time::Duration;

use super::Endpoint;
use super::tuning::{LINK_TIMEOUT, PROBE_INTERVAL, PROBE_PATIENCE};
use crate::time::Time;

/// Loss is the share of this many recent probes that got no reply.
const HISTORY: usize = 32;

struct Probe {
    number: u32,
    sent: Time,
    answered: bool,
}

pub struct Link {
    pub endpoint: Endpoint,
    heard: Time,
    rtt: Option<Duration>,
    /// Oldest first.
    probes: VecDeque<Probe>,
    next_probe: Time,
    /// The last probe's time is up and it has no reply.
    doubtful: bool,
}

impl Link {
    pub fn new(now: Time, endpoint: Endpoint) -> Self {
        Self { endpoint, heard: now, rtt: None, probes: VecDeque::new(), next_probe: now, doubtful: false }
    }

    /// Takes an authentic control frame. Returns whether the link moved to where it came from,
    /// which it does only in doubt: two good paths would otherwise take turns.
    pub fn on_heard(&mut self, now: Time, from: Endpoint) -> bool {
        self.heard = now;
        let moves = self.doubtful && from != self.endpoint;
        if moves {
            self.endpoint = from;
        }
        moves
    }

    pub fn on_reply(&mut self, now: Time, number: u32) {
        let Some(probe) = self.probes.iter_mut().find(|probe| probe.number == number && !probe.answered)
        else {
            return;
        };
        probe.answered = true;
        let sample = now - probe.sent;
        self.rtt = Some(self.rtt.map_or(sample, |rtt| (rtt * 7 + sample) / 8));
        (self.doubtful, self.next_probe) = (false, now.max(probe.sent + PROBE_INTERVAL));
    }

    /// The number of a probe to send now, if one is due.
    pub fn poll_probe(&mut self, now: Time) -> Option<u32> {
        if now < self.next_probe {
            return None;
        }
        let last = self.probes.back();
        self.doubtful = last.is_some_and(|probe| !probe.answered);
        let number = last.map_or(0, |probe| probe.number.wrapping_add(1));
        if self.probes.len() > HISTORY {
            self.probes.pop_front();
        }
        self.probes.push_back(Probe { number, sent: now, answered: false });
        self.next_probe = now + PROBE_PATIENCE + self.rtt.unwrap_or_default() * 2;
        Some(number)
    }

    /// Unless a probe is under way already.
    pub fn probe_soon(&mut self, now: Time) {
        if self.probes.back().is_none_or(|probe| probe.answered) {
            self.next_probe = now;
        }
    }

    pub fn has_answered_since(&self, time: Time) -> bool {
        self.probes.iter().any(|probe| probe.answered && probe.sent >= time)
    }

    pub fn is_doubtful(&self) -> bool {
        self.doubtful
    }

    pub fn is_down(&self, now: Time) -> bool {
        now >= self.heard + LINK_TIMEOUT
    }

    pub fn deadline(&self) -> Time {
        self.next_probe.min(self.heard + LINK_TIMEOUT)
    }

    pub fn rtt(&self) -> Option<Duration> {
        self.rtt
    }

    /// From 0 to 1, there and back. The newest probe may yet be answered, so it is left out.
    pub fn loss(&self) -> f64 {
        let settled = self.probes.len().saturating_sub(1);
        self.probes.iter().take(settled).filter(|probe| !probe.answered).count() as f64
            / settled.max(1) as f64
    }
}
