//! When to punch toward one peer: the rounds of an attempt, and the backoff between attempts.

use std::net::SocketAddr;
use std::time::Duration;

use crate::overlay::control::Offer;
use crate::time::Time;

/// The wait after each round, in milliseconds. An attempt ends after the last.
const ROUND_WAITS: [u64; 6] = [150, 150, 300, 600, 1000, 1000];
/// The wait before the first round where the peer's NAT is open already, so that only ours has yet to be.
const WAIT_FOR_OWN_NAT: Duration = Duration::from_millis(5);
/// The gap between attempts doubles from the first of these to the second.
const MIN_BACKOFF: Duration = Duration::from_secs(10);
const MAX_BACKOFF: Duration = Duration::from_secs(300);

/// What to do in one round of an attempt.
#[derive(Debug, PartialEq, Eq)]
pub enum Round {
    /// The peer's endpoints have not come, so ours are offered.
    Offer,
    Probe(Vec<SocketAddr>),
    GiveUp,
}

#[derive(Default)]
pub struct Schedule {
    /// The peer's endpoints, once it has offered them in this attempt.
    endpoints: Option<Vec<SocketAddr>>,
    round: usize,
    /// The time of the next round. It is set only during an attempt.
    next_round: Option<Time>,
    /// The earliest time for the next attempt.
    retry_at: Time,
    backoff: Duration,
}

impl Schedule {
    pub fn is_under_way(&self) -> bool {
        self.next_round.is_some()
    }

    pub fn deadline(&self) -> Time {
        self.next_round.unwrap_or(Time::NEVER)
    }

    /// Starts an attempt, unless the backoff forbids it. Returns whether it did.
    pub fn start(&mut self, now: Time) -> bool {
        if now < self.retry_at {
            return false;
        }
        let backoff = (self.backoff * 2).clamp(MIN_BACKOFF, MAX_BACKOFF);
        *self = Self { endpoints: None, round: 0, next_round: Some(now), retry_at: now + backoff, backoff };
        true
    }

    /// Allows an attempt now, if the last one began at least [`MIN_BACKOFF`] ago.
    pub fn shorten_backoff(&mut self, now: Time) {
        if now + self.backoff >= self.retry_at + MIN_BACKOFF {
            self.retry_at = now;
        }
    }

    /// Forgets past failures, because the network has changed and what failed may work now.
    pub fn reset_backoff(&mut self) {
        self.retry_at = Time::ZERO;
        self.backoff = Duration::ZERO;
    }

    /// Takes the peer's endpoints. Returns whether they are the first of this attempt, which restarts its
    /// rounds.
    pub fn handle_offer(&mut self, now: Time, offer: &Offer) -> bool {
        let is_first = self.endpoints.is_none();
        self.endpoints = Some(offer.endpoints.clone());
        if is_first {
            // A peer opens its own NAT before it answers an offer.
            let wait = if offer.is_answer { WAIT_FOR_OWN_NAT } else { Duration::from_millis(ROUND_WAITS[0]) };
            self.round = 0;
            self.next_round = Some(now + wait);
        }
        is_first
    }

    /// Moves on to the round that is due.
    pub fn advance(&mut self, now: Time) -> Round {
        self.next_round = ROUND_WAITS.get(self.round).map(|&wait| now + Duration::from_millis(wait));
        self.round += 1;
        if self.next_round.is_none() {
            return Round::GiveUp;
        }
        self.endpoints.clone().map_or(Round::Offer, Round::Probe)
    }

    /// Ends the attempt, because a direct path is open.
    pub fn succeed(&mut self) {
        self.next_round = None;
        self.backoff = Duration::ZERO;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seconds;

    #[test]
    fn an_attempt_offers_until_it_has_endpoints_then_probes_them_and_gives_up() {
        let mut schedule = Schedule::default();
        assert!(schedule.start(Time::ZERO));
        assert_eq!(schedule.advance(Time::ZERO), Round::Offer);

        let endpoints = vec!["192.0.2.1:6980".parse().unwrap()];
        assert!(schedule.handle_offer(Time::ZERO, &Offer { is_answer: true, endpoints: endpoints.clone() }));
        for _ in ROUND_WAITS {
            assert_eq!(schedule.advance(schedule.deadline()), Round::Probe(endpoints.clone()));
        }
        assert_eq!(schedule.advance(schedule.deadline()), Round::GiveUp);
        assert!(!schedule.is_under_way());
    }

    #[test]
    fn the_gap_between_attempts_doubles_up_to_five_minutes() {
        let mut schedule = Schedule::default();
        let starts: Vec<_> = (0..1000).filter(|&second| schedule.start(seconds(second))).collect();
        assert_eq!(starts, [0, 10, 30, 70, 150, 310, 610, 910]);
    }
}
