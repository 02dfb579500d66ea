//! The budget of one link: how many bytes of bulletins may be under way on it.
//!
//! After each window the sender asks for a receipt, and sends no more until that comes. The request waits
//! behind the window, both on the link and in the neighbour's own queue. So a slow link and a busy neighbour
//! each slow the sender down, and neither has a backlog of more than about two seconds.

use std::time::Duration;

use crate::time::Time;

/// The first window takes half a second at 64 kbit/s.
const INITIAL_SIZE: usize = 4 << 10;
const MIN_SIZE: usize = 1 << 10;
const MAX_SIZE: usize = 64 << 10;
/// The window doubles if it was all sent and acknowledged within this long.
const BRISK: Duration = Duration::from_millis(500);
/// The window is halved if its receipt takes longer than this, or does not come.
const SLUGGISH: Duration = Duration::from_secs(1);
/// Both of those times count from the link's round trip, which is taken to be the quickest
/// receipt's, up to this.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(1);
/// A receipt is awaited for three times as long as the last took. The wait doubles with each that is lost.
const PATIENCE_FACTOR: u32 = 3;
const INITIAL_PATIENCE: Duration = Duration::from_millis(250);
const MIN_PATIENCE: Duration = Duration::from_millis(200);
const MAX_PATIENCE: Duration = Duration::from_secs(8);
/// Where nobody sends receipts, a window of this size opens at most once in `CLOCKED_PERIOD`.
const CLOCKED_SIZE: usize = 8 << 10;
const CLOCKED_PERIOD: Duration = Duration::from_millis(100);

/// A window that has been used up.
#[derive(Clone, Copy)]
struct Closure {
    since: Time,
    /// The time at which the next window opens at the latest.
    until: Time,
    /// The number of the receipt that has been asked for.
    receipt: Option<u16>,
}

pub struct Window {
    size: usize,
    used: usize,
    opened_at: Time,
    closure: Option<Closure>,
    patience: Duration,
    round_trip: Duration,
    /// The number of the last receipt that was asked for, or `None` if the other end is not
    /// known to send any.
    last_receipt: Option<u16>,
}

impl Window {
    pub fn new(now: Time) -> Self {
        Self {
            size: CLOCKED_SIZE,
            used: 0,
            opened_at: now,
            closure: None,
            patience: INITIAL_PATIENCE,
            round_trip: MAX_ROUND_TRIP,
            last_receipt: None,
        }
    }

    /// Paces by receipts from now on.
    pub fn expect_receipts(&mut self) {
        if self.last_receipt.is_none() {
            self.last_receipt = Some(0);
            self.size = INITIAL_SIZE;
        }
    }

    /// Returns when more may be sent, unless a receipt comes first.
    pub fn opens_at(&self) -> Time {
        self.closure.map_or(Time::ZERO, |closure| closure.until)
    }

    /// Records that `bytes` are sent, which must not be before [`Self::opens_at`]. If that closes the window,
    /// it returns the number of the receipt to ask for.
    pub fn spend(&mut self, now: Time, bytes: usize) -> Option<u16> {
        if let Some(closure) = self.closure {
            if closure.receipt.is_some() {
                self.size = (self.size / 2).max(MIN_SIZE);
                self.patience = (self.patience * 2).min(MAX_PATIENCE);
            }
            self.open(now);
        }
        if self.used == 0 {
            self.opened_at = now;
        }
        self.used += bytes;
        if self.used < self.size {
            return None;
        }
        self.last_receipt = self.last_receipt.map(|number| number.wrapping_add(1));
        let until =
            if self.last_receipt.is_some() { now + self.patience } else { self.opened_at + CLOCKED_PERIOD };
        self.closure = Some(Closure { since: now, until, receipt: self.last_receipt });
        self.last_receipt
    }

    pub fn handle_receipt(&mut self, now: Time, number: u16) {
        let Some(closure) = self.closure.filter(|closure| closure.receipt == Some(number)) else { return };
        let waited = now - closure.since;
        self.round_trip = self.round_trip.min(waited);
        if waited > self.round_trip + SLUGGISH {
            self.size = (self.size / 2).max(MIN_SIZE);
        } else if now - self.opened_at < self.round_trip + BRISK {
            self.size = (self.size * 2).min(MAX_SIZE);
        }
        self.patience = (waited * PATIENCE_FACTOR).clamp(MIN_PATIENCE, MAX_PATIENCE);
        self.open(now);
    }

    fn open(&mut self, now: Time) {
        self.closure = None;
        self.used = 0;
        self.opened_at = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends a whole window at `now`. Returns its size, and the number of its receipt.
    fn fill(window: &mut Window, now: Time) -> (usize, u16) {
        (1..).find_map(|count| Some((count * MIN_SIZE, window.spend(now, MIN_SIZE)?))).unwrap()
    }

    /// Returns the size of the window after some time on a link. A receipt that comes too late is ignored.
    fn settled_size(bytes_per_second: f64, round_trip: Duration) -> usize {
        let mut window = Window::new(Time::ZERO);
        window.expect_receipts();
        let mut now = Time::ZERO;
        for _ in 0..20 {
            let (size, receipt) = fill(&mut window, now);
            let receipt_at = now + round_trip + Duration::from_secs_f64(size as f64 / bytes_per_second);
            now = receipt_at.min(window.opens_at());
            if now == receipt_at {
                window.handle_receipt(now, receipt);
            }
        }
        fill(&mut window, now).0
    }

    #[test]
    fn a_window_settles_at_a_second_or_two_of_a_slow_link_and_at_its_limit_on_a_fast_one() {
        let sizes = [500.0, 8000.0, 50_000.0, 1e7].map(|rate| settled_size(rate, Duration::ZERO) >> 10);
        assert_eq!(sizes, [1, 8, 32, 64]);
    }

    #[test]
    fn a_long_round_trip_does_not_keep_the_window_small() {
        assert_eq!(settled_size(1e7, Duration::from_millis(600)), MAX_SIZE);
    }

    #[test]
    fn a_neighbor_that_never_answers_gets_ever_less_and_a_stale_receipt_opens_nothing() {
        let mut window = Window::new(Time::ZERO);
        window.expect_receipts();
        let mut windows = Vec::new();
        for _ in 0..8 {
            let now = window.opens_at();
            let (size, receipt) = fill(&mut window, now);
            window.handle_receipt(now, receipt.wrapping_sub(1));
            windows.push(((now - Time::ZERO).as_millis(), size >> 10));
        }
        assert_eq!(
            windows,
            [(0, 4), (250, 2), (750, 1), (1750, 1), (3750, 1), (7750, 1), (15_750, 1), (23_750, 1)]
        );
    }
}
