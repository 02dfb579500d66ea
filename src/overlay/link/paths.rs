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
        // Until some path answers, what is sent to the peer has its best chance where the peer was last heard.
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

    /// Moves traffic to a standby, if the active path fails or is clearly worse. Returns whether it has moved.
    pub fn select(&mut self, now: Time) -> bool {
        let active = &self.active;
        let best = if active.is_healthy() {
            self.best_where(|standby| self.is_clearly_better(now, standby))
        } else {
            self.best_where(|standby| self.can_take_over(standby))
        };
        let Some(index) = best else { return false };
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
        let cost = standby.quality.cost();
        let with_margin = cost.saturating_add(cost / MARGIN_DIVISOR + MIN_MARGIN);
        now >= self.held_until && !standby.quality.is_young() && with_margin < self.active.quality.cost()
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
