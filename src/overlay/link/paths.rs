//! The paths of one link: the one in use, the standbys, and when traffic moves from one to another.

use std::time::Duration;

use super::path::Path;
use super::quality::Cost;
use crate::overlay::Endpoint;
use crate::time::Time;

const MAX_STANDBYS: usize = 7;
/// The numbers of probes tell this many paths apart.
const SERIES_COUNT: u8 = 128;
/// A new standby is measured for this long, even on an idle link.
const TRIAL: Duration = Duration::from_secs(3);
/// A standby is forgotten once nothing has come by it for this long.
const FORGET_AFTER: Duration = Duration::from_secs(10);
/// Traffic leaves a working path only for one that is cheaper by this part of its own cost, and by this many
/// microseconds besides. It then stays for at least this long.
const MARGIN_DIVISOR: Cost = 4;
const MIN_MARGIN: Cost = 1000;
const HOLD_DOWN: Duration = Duration::from_secs(10);
/// What a path cost while it carried the traffic counts against it for this long.
const REMEMBER_COST_FOR: Duration = Duration::from_mins(5);
/// Traffic leaves for a costlier path once this many probes are unanswered. One alone is often mere loss.
const UNANSWERED_TO_RETREAT: usize = 5;

pub struct Paths {
    pub active: Path,
    standbys: Vec<Path>,
    last_series: u8,
    /// Until this time, traffic moves only if the active path fails.
    held_until: Time,
}

impl Paths {
    pub fn new(now: Time, endpoint: Endpoint) -> Self {
        Self { active: Path::new(now, endpoint, 0), standbys: Vec::new(), last_series: 0, held_until: now }
    }

    /// Yields the active path, and then the standbys.
    pub fn iter(&self) -> impl Iterator<Item = &Path> {
        std::iter::once(&self.active).chain(&self.standbys)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Path> {
        std::iter::once(&mut self.active).chain(&mut self.standbys)
    }

    pub fn standbys(&self) -> &[Path] {
        &self.standbys
    }

    pub fn standbys_mut(&mut self) -> &mut [Path] {
        &mut self.standbys
    }

    pub fn has(&self, endpoint: Endpoint) -> bool {
        self.iter().any(|path| path.endpoint.matches(endpoint))
    }

    /// Notes that the peer has been heard at `endpoint`. Returns whether that is a new path.
    pub fn handle_heard(&mut self, now: Time, endpoint: Endpoint) -> bool {
        let is_new = !self.has(endpoint);
        if is_new {
            self.add_standby(now, endpoint);
        }
        if let Some(path) = self.iter_mut().find(|path| path.endpoint.matches(endpoint)) {
            path.last_heard = now;
            if !path.liveness.is_up() {
                path.liveness.probe_soon(now);
            }
        }
        // Until some path answers, what is sent to the peer has its best chance where the peer was last
        // heard.
        if !self.active.liveness.is_up()
            && let Some(index) = self
                .standbys
                .iter()
                .position(|path| path.endpoint.matches(endpoint) && !path.liveness.is_up())
        {
            self.activate(index);
        }
        is_new
    }

    /// Forgets the standbys that fail `is_kept`, that have fallen silent, or that have turned out to be the
    /// active path.
    pub fn prune(&mut self, now: Time, is_kept: impl Fn(&Path) -> bool) {
        let active = self.active.endpoint;
        self.standbys
            .retain(|path| is_kept(path) && now < path.last_heard + FORGET_AFTER && path.endpoint != active);
    }

    /// Returns the cheapest standby that answers.
    pub fn best_standby(&self) -> Option<&Path> {
        self.best_where(|_| true).map(|index| &self.standbys[index])
    }

    /// Moves traffic to a standby, if the active path fails or is clearly worse. Returns whether it has
    /// moved.
    pub fn select(&mut self, now: Time) -> bool {
        let active = &self.active;
        let best = if active.is_healthy() {
            self.best_where(|standby| self.is_clearly_better(now, standby))
        } else {
            self.best_where(|standby| self.can_take_over(standby))
        };
        let Some(index) = best else { return false };
        // A path that has failed under the traffic has done no better than the one that takes over.
        let cost = self.active.quality.cost().max(self.standbys[index].quality.cost());
        self.active.cost_in_use = Some((cost, now + REMEMBER_COST_FOR));
        self.activate(index);
        self.active.liveness.probe_soon(now);
        self.held_until = now + HOLD_DOWN;
        true
    }

    fn is_clearly_better(&self, now: Time, standby: &Path) -> bool {
        // UDP is better than TCP whenever it works.
        if self.active.endpoint.is_tcp != standby.endpoint.is_tcp {
            return self.active.endpoint.is_tcp;
        }
        let is_clearly_below =
            |cost: Cost, other| cost.saturating_add(cost / MARGIN_DIVISOR + MIN_MARGIN) < other;
        // The traffic's own queue follows it from path to path. So a path that it has lately left must be
        // better with both of them idle, or have been better with both of them loaded.
        let idle = standby.quality.cost();
        let loaded =
            standby.cost_in_use.filter(|&(_, until)| now < until).map_or(idle, |(cost, _)| cost.max(idle));
        let active = &self.active.quality;
        let is_better =
            is_clearly_below(idle, active.least_cost()) || is_clearly_below(loaded, active.cost());
        now >= self.held_until && !standby.quality.is_young() && is_better
    }

    /// Whether `standby` should replace an active path that is down or in doubt.
    fn can_take_over(&self, standby: &Path) -> bool {
        let active = &self.active.liveness;
        // A stall of the peer's or of our own delays the replies on all paths alike.
        let has_answered_since =
            active.waiting_since().is_none_or(|since| standby.liveness.last_reply() > since);
        let is_no_worse = !standby.endpoint.is_tcp
            && !standby.quality.is_young()
            && standby.quality.cost() <= self.active.quality.cost();
        let has_failed =
            !active.is_up() || active.error().is_some() || active.unanswered() >= UNANSWERED_TO_RETREAT;
        has_answered_since && (is_no_worse || has_failed)
    }

    fn best_where(&self, is_eligible: impl Fn(&Path) -> bool) -> Option<usize> {
        let eligible =
            self.standbys.iter().enumerate().filter(|(_, path)| path.is_healthy() && is_eligible(path));
        let rank = |path: &Path| (path.endpoint.is_tcp, path.quality.is_young(), path.quality.cost());
        eligible.min_by_key(|(_, path)| rank(path)).map(|(index, _)| index)
    }

    fn activate(&mut self, index: usize) {
        std::mem::swap(&mut self.active, &mut self.standbys[index]);
    }

    /// When there are too many, one that does not answer gives way, or else the costliest.
    fn add_standby(&mut self, now: Time, endpoint: Endpoint) {
        if self.standbys.len() == MAX_STANDBYS {
            self.standbys.sort_by_key(|path| (!path.liveness.is_up(), path.quality.cost()));
            self.standbys.pop();
        }
        while self.iter().any(|path| path.liveness.series() == self.last_series) {
            self.last_series = (self.last_series + 1) % SERIES_COUNT;
        }
        self.standbys
            .push(Path { on_trial_until: now + TRIAL, ..Path::new(now, endpoint, self.last_series) });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overlay::tuning::BUSY_PROBING;

    /// Runs a link with the ports 1 and 2 for four minutes, and returns the ports that traffic has moved to.
    /// `delay_ms` gives a port's round trip from the second, the port, and whether it is in use.
    fn moves(delay_ms: impl Fn(u64, u16, bool) -> u64) -> Vec<u16> {
        let endpoint = |port| Endpoint::from(std::net::SocketAddr::from(([192, 0, 2, 1], port)));
        let mut paths = Paths::new(Time::ZERO, endpoint(1));
        paths.add_standby(Time::ZERO, endpoint(2));
        let mut moves = Vec::new();
        for second in 0..240 {
            let now = Time::ZERO + Duration::from_secs(second);
            for (index, path) in paths.iter_mut().enumerate() {
                let rtt = Duration::from_millis(delay_ms(second, path.endpoint.remote.port(), index == 0));
                let number = path.liveness.poll_probe(now, &path.quality, BUSY_PROBING).unwrap();
                path.liveness.handle_reply(
                    now + rtt,
                    number,
                    Duration::ZERO,
                    &mut path.quality,
                    BUSY_PROBING,
                );
            }
            if paths.select(now) {
                moves.push(paths.active.endpoint.remote.port());
            }
        }
        moves
    }

    #[test]
    fn a_queue_that_follows_the_traffic_moves_it_only_once() {
        assert_eq!(moves(|second, _, is_in_use| if is_in_use && second > 10 { 100 } else { 5 }), [2]);
    }

    #[test]
    fn traffic_returns_to_a_path_that_has_recovered() {
        let delay_ms = |second, port, _| match (port, second) {
            (1, 10..60) => 300,
            (1, _) => 5,
            _ => 50,
        };
        assert_eq!(moves(delay_ms), [2, 1]);
    }
}
