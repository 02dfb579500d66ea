//! Decides when the routes and the address book are recalculated.

use std::time::Duration;

use crate::olsr::SMALL_MESH;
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

/// In a busy mesh, the gap after a recalculation is this for each route beyond those of a small mesh, unless
/// a link of our own is lost.
const BUSY_GAP_PER_ROUTE: Duration = Duration::from_millis(12);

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
/// repair. While the mesh is busy, a node with many routes also keeps a third, longer gap.
pub struct Pace {
    cpu_budget: TokenBucket,
    /// The first time that both limits allow.
    not_before: Time,
    /// The end of the longer gap that applies in a busy mesh.
    not_before_if_busy: Time,
}

impl Pace {
    pub fn new() -> Self {
        Self {
            cpu_budget: TokenBucket::new(BUDGET_TOKEN, BUDGET_TOKENS),
            not_before: Time::ZERO,
            not_before_if_busy: Time::ZERO,
        }
    }

    /// Returns the earliest time for the next recalculation, in a mesh that is busy until `busy_until`.
    pub fn not_before(&self, busy_until: Time) -> Time {
        self.not_before.max(self.not_before_if_busy.min(busy_until))
    }

    /// Has the next recalculation come as soon as in a quiet mesh.
    pub fn hasten(&mut self) {
        self.not_before_if_busy = Time::ZERO;
    }

    /// Records a recalculation that ended with this many routes.
    pub fn record(&mut self, now: Time, routes: usize) {
        let routes = routes as u32;
        self.cpu_budget.record(now, BUDGET_COST_PER_ROUTE * routes);
        let end_of_gap = now + MIN_GAP + MIN_GAP_PER_ROUTE * routes;
        self.not_before = end_of_gap.max(self.cpu_budget.next_allowed());
        self.not_before_if_busy = now + BUSY_GAP_PER_ROUTE * routes.saturating_sub(SMALL_MESH);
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
            let now = pace.not_before(Time::ZERO);
            pace.record(now, 100);
            gaps.push(pace.not_before(Time::ZERO) - now);
        }
        assert_eq!(gaps[..7], [Duration::from_millis(22); 7]);
        assert_eq!(gaps[19], Duration::from_millis(400));
    }

    #[test]
    fn a_busy_mesh_lengthens_the_gap_until_it_is_quiet_or_a_link_is_lost() {
        let at = |millis| Time::ZERO + Duration::from_millis(millis);
        let mut pace = Pace::new();
        pace.record(at(0), 100);
        assert_eq!([at(500), Time::NEVER].map(|busy_until| pace.not_before(busy_until)), [at(500), at(720)]);
        pace.hasten();
        assert_eq!(pace.not_before(Time::NEVER), at(22));
    }
}
