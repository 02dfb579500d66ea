//! When to punch toward one peer: the rounds of an attempt, and the backoff between attempts.

use std::net::SocketAddr;
use std::time::Duration;

use super::many_ports::{self, SCANNED_PORTS, SPARE_PORTS, Search};
use crate::overlay::control::{Offer, PortRole};
use crate::time::Time;

/// The wait after each round, in milliseconds. An attempt ends after the last, unless it tries many ports.
const ROUND_WAITS: [u64; 6] = [150, 150, 300, 600, 1000, 1000];
/// A search of many ports takes the place of the rounds from this one on.
const ROUNDS_BEFORE_SEARCH: usize = 4;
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
    /// This has the number of the round within the search.
    Search(Search, usize),
    GiveUp,
}

/// What was tried in an attempt that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure {
    /// How many endpoints of the peer were probed. It is `None` if the peer made no offer.
    pub endpoints: Option<usize>,
    /// How many ports were opened or scanned after that.
    pub ports: usize,
}

#[derive(Default)]
pub struct Schedule {
    /// The peer's offer, once it has come in this attempt.
    offer: Option<Offer>,
    search: Option<Search>,
    round: usize,
    /// The time of the next round. It is set only during an attempt.
    next_round: Option<Time>,
    /// The earliest time for the next attempt.
    retry_at: Time,
    backoff: Duration,
    last_failure: Option<Failure>,
}

impl Schedule {
    pub fn is_under_way(&self) -> bool {
        self.next_round.is_some()
    }

    pub fn deadline(&self) -> Time {
        self.next_round.unwrap_or(Time::NEVER)
    }

    /// Returns the search of many ports that is under way, if any.
    pub fn search(&self) -> Option<Search> {
        self.search
    }

    /// Returns what the last attempt has tried, unless that has succeeded.
    pub fn last_failure(&self) -> Option<Failure> {
        self.last_failure
    }

    /// Starts an attempt, unless the backoff forbids it. Returns whether it did.
    pub fn start(&mut self, now: Time) -> bool {
        if now < self.retry_at || self.is_under_way() {
            return false;
        }
        self.backoff = (self.backoff * 2).clamp(MIN_BACKOFF, MAX_BACKOFF);
        self.retry_at = now + self.backoff;
        self.offer = None;
        self.round = 0;
        self.next_round = Some(now);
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
        let is_first = self.offer.replace(offer.clone()).is_none();
        if is_first {
            // A peer opens its own NAT before it answers an offer.
            let wait = if offer.is_answer { WAIT_FOR_OWN_NAT } else { Duration::from_millis(ROUND_WAITS[0]) };
            self.round = 0;
            self.next_round = Some(now + wait);
        }
        is_first
    }

    /// Returns the peer's part and its outside endpoint, if the next round is the one to begin a search.
    pub fn occasion_for_search(&self) -> Option<(PortRole, SocketAddr)> {
        let offer = self.offer.as_ref().filter(|_| self.round == ROUNDS_BEFORE_SEARCH)?;
        Some((offer.role?, *offer.endpoints.first()?))
    }

    pub fn begin_search(&mut self, search: Search) {
        self.search = Some(search);
    }

    /// Moves on to the round that is due.
    pub fn advance(&mut self, now: Time) -> Round {
        let round = self.round;
        self.round += 1;
        let next = match self.search {
            Some(search) => Some(round - ROUNDS_BEFORE_SEARCH)
                .filter(|&round| round < many_ports::ROUNDS)
                .map(|round| (Round::Search(search, round), many_ports::ROUND_WAIT)),
            None => ROUND_WAITS.get(round).map(|&wait| {
                let round =
                    self.offer.as_ref().map_or(Round::Offer, |offer| Round::Probe(offer.endpoints.clone()));
                (round, Duration::from_millis(wait))
            }),
        };
        let Some((round, wait)) = next else {
            self.give_up();
            return Round::GiveUp;
        };
        self.next_round = Some(now + wait);
        round
    }

    /// Ends the attempt, because a direct path is open.
    pub fn succeed(&mut self) {
        *self = Self { retry_at: self.retry_at, ..Self::default() };
    }

    fn give_up(&mut self) {
        let ports = match self.search.take().map(|search| search.role) {
            Some(PortRole::Scanner) => SCANNED_PORTS,
            Some(PortRole::Opener) => SPARE_PORTS.into(),
            None => 0,
        };
        self.last_failure =
            Some(Failure { endpoints: self.offer.as_ref().map(|offer| offer.endpoints.len()), ports });
        self.next_round = None;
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
        let offer = Offer { is_answer: true, role: None, endpoints: endpoints.clone() };
        assert!(schedule.handle_offer(Time::ZERO, &offer));
        for _ in ROUND_WAITS {
            assert_eq!(schedule.advance(schedule.deadline()), Round::Probe(endpoints.clone()));
        }
        assert_eq!(schedule.advance(schedule.deadline()), Round::GiveUp);
        assert!(!schedule.is_under_way());
        assert_eq!(schedule.last_failure(), Some(Failure { endpoints: Some(1), ports: 0 }));
    }

    #[test]
    fn the_gap_between_attempts_doubles_up_to_five_minutes() {
        let mut schedule = Schedule::default();
        let mut attempt_at = |now| {
            let has_started = schedule.start(now);
            while schedule.is_under_way() {
                schedule.advance(now);
            }
            has_started
        };
        let starts: Vec<_> = (0..1000).filter(|&second| attempt_at(seconds(second))).collect();
        assert_eq!(starts, [0, 10, 30, 70, 150, 310, 610, 910]);
    }
}
