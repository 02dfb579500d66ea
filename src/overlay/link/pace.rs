//! How often a link is probed: briskly while it carries data, and at rest as seldom as its NATs allow.

use std::time::Duration;

use crate::overlay::tuning::{BUSY_FOR, BUSY_PROBING, IDLE_PROBING, Probing};
use crate::time::Time;

/// A link is at rest once it has carried no data for this long. The gap then doubles with each reply.
const REST_AFTER: Duration = Duration::from_secs(60);
/// Few NATs and firewalls forget a UDP flow in under 30 s.
const MAX_GAP: Duration = Duration::from_secs(24);
/// A longer gap is tried again after this long, since a failure may have had another cause.
const RETRY_LONGER_GAP_AFTER: Duration = Duration::from_hours(6);

pub struct Pace {
    busy_until: Time,
    rest_from: Time,
    /// The gap between the probes of an idle link.
    gap: Duration,
    /// The longest gap that has not been seen to lose a binding, and until when that holds.
    limit: Option<(Duration, Time)>,
}

impl Pace {
    pub fn new(now: Time) -> Self {
        Self { busy_until: Time::ZERO, rest_from: now + REST_AFTER, gap: IDLE_PROBING.regular, limit: None }
    }

    /// Returns whether this node has sent data on the link lately.
    pub fn is_busy(&self, now: Time) -> bool {
        now < self.busy_until
    }

    pub fn is_stretched(&self) -> bool {
        self.gap > IDLE_PROBING.regular
    }

    pub fn probing(&self, now: Time) -> Probing {
        if self.is_busy(now) { BUSY_PROBING } else { Probing { regular: self.gap, ..IDLE_PROBING } }
    }

    pub fn handle_data_sent(&mut self, now: Time) {
        self.busy_until = now + BUSY_FOR;
        self.wake(now);
    }

    /// Ends the rest.
    pub fn wake(&mut self, now: Time) {
        self.rest_from = now + REST_AFTER;
        self.gap = IDLE_PROBING.regular;
    }

    /// Handles a reply that shows the binding to have lasted.
    pub fn stretch(&mut self, now: Time) {
        self.limit.take_if(|(_, until)| now >= *until);
        if now >= self.rest_from {
            self.gap = (self.gap * 2).min(self.limit.map_or(MAX_GAP, |(limit, _)| limit));
        }
    }

    /// Handles a path that has failed, or is now seen at another port. At rest, the gap is taken to be too
    /// long.
    pub fn handle_binding_lost(&mut self, now: Time) {
        if self.is_stretched() {
            self.limit = Some(((self.gap / 2).max(IDLE_PROBING.regular), now + RETRY_LONGER_GAP_AFTER));
            self.wake(now);
        }
    }

    /// Forgets what was learnt of the NATs, because the host is on another network.
    pub fn forget_limit(&mut self) {
        self.limit = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gap_grows_at_rest_until_a_binding_is_lost_and_then_stays_below_that() {
        let gaps_behind = |binding_lifetime: u64| {
            let mut pace = Pace::new(Time::ZERO);
            let mut now = Time::ZERO;
            let mut gaps = Vec::new();
            for _ in 0..200 {
                let gap = pace.probing(now).regular;
                gaps.push(gap.as_secs_f64());
                now = now + gap;
                if gap.as_secs() < binding_lifetime {
                    pace.stretch(now)
                } else {
                    pace.handle_binding_lost(now)
                }
            }
            gaps.dedup();
            gaps
        };
        assert_eq!(gaps_behind(30), [1.5, 3.0, 6.0, 12.0, 24.0]);
        assert_eq!(gaps_behind(10), [1.5, 3.0, 6.0, 12.0, 1.5, 3.0, 6.0]);
    }
}
