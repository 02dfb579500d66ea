//! Decides when the routes and the address book are recalculated.

use std::time::Duration;

use crate::time::{Time, TokenBucket};

/// The minimum gap between two recalculations is this, plus a share for each route.
const MIN_GAP: Duration = Duration::from_millis(2);
const MIN_GAP_PER_ROUTE: Duration = Duration::from_micros(200);
/// The CPU budget is a token bucket that is measured in time. It holds this many tokens of one second each.
const BUDGET_TOKENS: u32 = 4;
const BUDGET_TOKEN: Duration = Duration::from_secs(1);
/// A recalculation is charged this much for each route, which is far more than it takes. So under constant
/// change, a node with 250 routes recalculates once a second.
const BUDGET_COST_PER_ROUTE: Duration = Duration::from_millis(4);

/// What may have changed since the last recalculation.
#[derive(Default)]
pub struct Stale {
    /// The router may have other routes.
    pub routes: bool,
    /// A node info has changed, or a member has been revoked.
    pub directory: bool,
    /// An announced prefix, the gateway policy or the firewall's rules have changed.
    pub book: bool,
}

impl Stale {
    pub fn any(&self) -> bool {
        self.routes || self.directory || self.book
    }
}

/// Limits the rate of recalculations in two ways. Both are stricter in a large mesh, where each costs more.
///
/// - The minimum gap is short and always applies. It lets one recalculation cover changes that come together.
/// - The CPU budget allows a burst, and then applies a much lower rate. It keeps endless changes from taking
///   all the CPU, the lack of which would look like more changes.
///
/// Neither can do the other's job: a budget allows bursts with no gap, and a long gap would slow every
/// repair.
pub struct Pace {
    cpu_budget: TokenBucket,
    /// The first time that both limits allow.
    not_before: Time,
}

impl Pace {
    pub fn new() -> Self {
        Self { cpu_budget: TokenBucket::new(BUDGET_TOKEN, BUDGET_TOKENS), not_before: Time::ZERO }
    }

    /// Returns the earliest time for the next recalculation.
    pub fn not_before(&self) -> Time {
        self.not_before
    }

    /// Records a recalculation that ended with this many routes.
    pub fn record(&mut self, now: Time, routes: usize) {
        let routes = routes as u32;
        self.cpu_budget.record(now, BUDGET_COST_PER_ROUTE * routes);
        let end_of_gap = now + MIN_GAP + MIN_GAP_PER_ROUTE * routes;
        self.not_before = end_of_gap.max(self.cpu_budget.next_allowed());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_minimum_gap_spaces_a_burst_and_the_budget_slows_endless_changes() {
        let mut pace = Pace::new();
        let mut gaps = Vec::new();
        for _ in 0..20 {
            let now = pace.not_before();
            pace.record(now, 100);
            gaps.push(pace.not_before() - now);
        }
        assert_eq!(gaps[..7], [Duration::from_millis(22); 7]);
        assert_eq!(gaps[19], Duration::from_millis(400));
    }
}
