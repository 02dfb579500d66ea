//! The direct connection to a peer: its `paths`, and the `pace` at which they are probed.
//!
//! It is an OLSR link while either end wants one. Otherwise it is a shortcut, which only its two ends use.
//! Each `path` has its own `liveness`, `quality` and `path_mtu`.

mod liveness;
mod pace;
mod path;
mod path_mtu;
mod paths;
mod quality;

use std::net::SocketAddr;

pub use self::liveness::SendError;
use self::liveness::series_of;
use self::pace::Pace;
pub use self::path::Path;
pub use self::path_mtu::FULL_MTU;
use self::path_mtu::SizeTrial;
use self::paths::Paths;
use self::quality::Quality;
pub use self::quality::{Cost, HOP_COST};
use super::Endpoint;
use super::control::{Probe, Reply};
use super::tuning::{
    ABANDON_AFTER, ASK_ADDRESS_EVERY, IDLE_PROBING, LAPSING_AFTER, LAST_RESORT_FOR, SHORTCUT_IDLE,
    WANT_LINGER,
};
use crate::time::Time;

/// All that routes and packet threads depend on, so that a change in it can be noticed.
#[derive(PartialEq)]
pub struct LinkState {
    pub endpoint: Endpoint,
    pub is_up: bool,
    pub is_silent: bool,
    /// The standby that gets copies while the link is silent.
    pub standby: Option<Endpoint>,
    pub mtu: usize,
    pub cost: Cost,
    /// A shortcut is not used until it has been measured.
    pub is_young: bool,
    pub announced: Option<Cost>,
}

/// A probe that is to be sent now.
pub struct DueProbe {
    pub probe: Probe,
    pub endpoint: Endpoint,
    /// This is set if the probe is for path MTU discovery, and so is to be padded.
    pub path_mtu: Option<SizeTrial>,
}

pub struct Link {
    paths: Paths,
    pace: Pace,
    /// Data has come since the last probe on the active path.
    has_data_come: bool,
    is_silent: bool,
    /// Until this time, this node wants the link to be an OLSR link.
    wanted_until: Time,
    /// The peer's last probe said that it wants the link to be an OLSR link.
    pub wanted_by_peer: bool,
    /// The peer opened the link, so others can probably reach us as it does.
    pub was_dialled: bool,
    /// The cost at which OLSR knows of the link. It is `None` for a shortcut, and for a link that is down.
    pub announced: Option<Cost>,
    /// The link has been measured as a shortcut, and has not been down since. It may be an OLSR link by now.
    pub began_as_shortcut: bool,
    /// When the link last carried data or was wanted.
    last_needed: Time,
}

/// What a link can tell.
impl Link {
    /// Returns the path in use.
    pub fn path(&self) -> &Path {
        &self.paths.active
    }

    /// Yields the path in use, and then the standbys.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.paths.iter()
    }

    pub fn has_path(&self, endpoint: Endpoint) -> bool {
        self.paths.has(endpoint)
    }

    pub fn endpoint(&self) -> Endpoint {
        self.path().endpoint
    }

    pub fn quality(&self) -> &Quality {
        &self.path().quality
    }

    pub fn is_up(&self) -> bool {
        self.path().liveness.is_up()
    }

    /// Returns whether the link is up, and no reply is overdue.
    pub fn is_healthy(&self) -> bool {
        self.path().is_healthy()
    }

    /// Returns whether the link carries data, a reply is overdue, and nothing else comes either. Packets then
    /// also go another way. A link whose queue only delays its replies is not silent.
    pub fn is_silent(&self) -> bool {
        self.is_silent
    }

    /// Returns the standby that gets copies of packets, if the link is silent and has one that answers.
    pub fn standby_for_copies(&self) -> Option<&Path> {
        self.paths.best_standby().filter(|_| self.is_silent)
    }

    /// Returns whether this node has sent data on the link lately.
    pub fn is_busy(&self, now: Time) -> bool {
        self.pace.is_busy(now)
    }

    /// Returns whether the link is down, and the peer's host has said that the peer no longer runs.
    pub fn is_refused(&self) -> bool {
        !self.is_up() && self.path().liveness.error() == Some(SendError::Refused)
    }

    pub fn is_wanted_here(&self, now: Time) -> bool {
        now < self.wanted_until
    }

    /// Returns whether the link has been unused, or silent, for so long that it can be forgotten.
    pub fn is_abandoned(&self, now: Time) -> bool {
        let is_unused = now >= self.last_needed + SHORTCUT_IDLE;
        let is_dead =
            !self.is_up() && self.paths().all(|path| now >= path.liveness.last_reply() + ABANDON_AFTER);
        is_unused || is_dead
    }

    pub fn state(&self) -> LinkState {
        LinkState {
            endpoint: self.endpoint(),
            is_up: self.is_up(),
            is_silent: self.is_silent,
            standby: self.standby_for_copies().map(|standby| standby.endpoint),
            mtu: self.path().mtu(),
            cost: self.quality().cost(),
            is_young: self.quality().is_young(),
            announced: self.announced,
        }
    }

    pub fn deadline(&self) -> Time {
        let next_trial = if self.can_try_sizes() { self.path().path_mtu.deadline() } else { Time::NEVER };
        let standbys =
            self.paths.standbys().iter().filter(|path| self.wants_probes(path, path.liveness.deadline()));
        standbys.chain([self.path()]).map(|path| path.liveness.deadline()).fold(next_trial, Time::min)
    }

    fn is_wanted(&self, now: Time) -> bool {
        self.is_wanted_here(now) || self.wanted_by_peer
    }

    /// The loss of a large probe says something about its size only while small ones get through.
    fn can_try_sizes(&self) -> bool {
        self.is_healthy() && !self.endpoint().is_tcp
    }

    /// A standby is measured only while that could matter. One on TCP is left to close if it can be.
    fn wants_probes(&self, standby: &Path, at: Time) -> bool {
        !self.is_healthy() || (!standby.endpoint.is_tcp && (at < standby.on_trial_until || self.is_busy(at)))
    }
}

/// What happens to a link. After any of it, [`Self::settle`] must be called.
impl Link {
    pub fn new(now: Time, endpoint: Endpoint) -> Self {
        Self {
            paths: Paths::new(now, endpoint),
            pace: Pace::new(now),
            has_data_come: false,
            is_silent: false,
            wanted_until: Time::ZERO,
            wanted_by_peer: false,
            was_dialled: false,
            announced: None,
            began_as_shortcut: false,
            last_needed: now,
        }
    }

    /// Checks soon whether the path in use still works.
    pub fn probe_soon(&mut self, now: Time) {
        self.paths.active.liveness.probe_soon(now);
    }

    /// Makes the link an OLSR link for a while longer. If it was not wanted, a probe tells the peer soon.
    pub fn keep_wanted(&mut self, now: Time) {
        if !self.is_wanted_here(now) {
            self.probe_soon(now);
        }
        self.wanted_until = self.wanted_until.max(now + WANT_LINGER);
    }

    /// Makes a working shortcut an OLSR link for [`LAST_RESORT_FOR`].
    pub fn promote_if_shortcut(&mut self, now: Time) {
        if self.is_up() && self.announced.is_none() {
            self.wanted_until = now + LAST_RESORT_FOR;
            self.probe_soon(now);
        }
    }

    /// Picks the path to use, and brings what depends on it up to date.
    pub fn settle(&mut self, now: Time) {
        self.paths.prune(now, |_| true);
        let was_healthy = self.is_healthy();
        let has_moved = self.paths.select(now);
        if !self.is_up() || (has_moved && !was_healthy) {
            self.pace.handle_binding_lost(now);
        }
        self.is_silent &= self.is_up() && !self.is_healthy();

        // A path that has just taken over keeps the link's cost until it has one of its own.
        let is_young = self.quality().is_young();
        let cost = self.announced.filter(|_| is_young).unwrap_or(self.quality().cost());
        self.announced = (self.is_up() && self.is_wanted(now)).then_some(cost);
        if self.announced.is_none() {
            self.began_as_shortcut = self.is_up() && (self.began_as_shortcut || !is_young);
        }
    }

    pub fn handle_data_sent(&mut self, now: Time) {
        if !self.is_busy(now) {
            self.probe_soon(now);
        }
        self.last_needed = now;
        self.pace.handle_data_sent(now);
    }

    pub fn handle_data_received(&mut self, now: Time) {
        self.end_rest(now);
        self.last_needed = now;
        self.has_data_come = true;
        self.paths.active.liveness.handle_data_received();
    }

    /// Has the link probed at least as often as an idle one.
    pub fn end_rest(&mut self, now: Time) {
        if self.pace.is_stretched() {
            self.probe_soon(now);
        }
        self.pace.wake(now);
    }

    /// Lets go of the source addresses that the host has lost, and checks soon whether the link still works.
    pub fn handle_network_change(&mut self, now: Time, own_addresses: &[SocketAddr]) {
        let has_source = |path: &Path| {
            path.endpoint.local.is_none_or(|local| own_addresses.iter().any(|own| own.ip() == local))
        };
        if !has_source(self.path()) {
            self.paths.active.endpoint.local = None;
            self.pace.forget_limit();
            self.pace.wake(now);
        }
        self.paths.prune(now, has_source);
        self.paths.iter_mut().for_each(|path| path.path_mtu.distrust());
        self.probe_soon(now);
    }

    /// Handles an error for a datagram that went by UDP to `remote`.
    pub fn handle_send_error(&mut self, now: Time, remote: SocketAddr, error: SendError) {
        for path in
            self.paths.iter_mut().filter(|path| path.endpoint.remote == remote && !path.endpoint.is_tcp)
        {
            path.liveness.handle_error(now, error);
        }
    }

    /// Handles an authentic frame from `from`, which is how a link learns of paths and follows a peer that
    /// roams.
    pub fn handle_heard(&mut self, now: Time, from: Endpoint) {
        // The peer may have a new path because the one in use has failed.
        if self.paths.handle_heard(now, from) {
            self.probe_soon(now);
        }
    }

    pub fn handle_reply(&mut self, now: Time, from: Endpoint, reply: Reply) {
        if reply.number & Probe::PATH_MTU_BIT != 0 {
            if !self.paths.standbys().iter().any(|standby| standby.endpoint == from) {
                self.paths.active.path_mtu.handle_reply(now, reply.number);
            }
            return;
        }
        let series = series_of(reply.number);
        let is_active = self.path().liveness.series() == series;
        if is_active {
            self.adapt_pace(now, reply);
        }
        let probing = if is_active { self.pace.probing(now) } else { IDLE_PROBING };
        let Some(path) = self.paths.iter_mut().find(|path| path.liveness.series() == series) else { return };
        if from.remote == path.endpoint.remote {
            path.endpoint.local = path.endpoint.local.or(from.local);
        }
        path.liveness.handle_reply(now, reply.number, reply.held, &mut path.quality, probing);
        path.observed = reply.observed.or(path.observed);
        path.last_heard = now;
    }

    /// Records that the probes that were polled from `since` on have left the host by `now`.
    pub fn handle_sent(&mut self, now: Time, since: Time) {
        for path in self.paths.iter_mut() {
            path.liveness.handle_sent(now, since);
        }
    }

    /// Returns a probe that is due. One that checks liveness comes before one that tries a size.
    pub fn poll_probe(&mut self, now: Time) -> Option<DueProbe> {
        if self.is_wanted(now) {
            self.last_needed = now;
        }
        let mut probe = Probe {
            number: 0,
            wants_link: self.is_wanted_here(now),
            asks_address: false,
            is_lapsing: now >= self.last_needed + LAPSING_AFTER,
        };
        if let Some(number) = self.poll_active(now) {
            probe.number = number;
            probe.asks_address = self.path().observed.is_none()
                || self.pace.is_stretched()
                || number.is_multiple_of(ASK_ADDRESS_EVERY);
            return Some(DueProbe { probe, endpoint: self.endpoint(), path_mtu: None });
        }
        if let Some((number, endpoint)) = self.poll_standbys(now) {
            return Some(DueProbe { probe: Probe { number, ..probe }, endpoint, path_mtu: None });
        }
        if !self.can_try_sizes() {
            return None;
        }
        let is_busy = self.is_busy(now);
        let path = &mut self.paths.active;
        if is_busy {
            path.path_mtu.recheck_if_due(now);
        }
        let trial = path.path_mtu.poll_trial(now, path.quality.reply_timeout(IDLE_PROBING))?;
        probe.number = trial.probe_number;
        Some(DueProbe { probe, endpoint: path.endpoint, path_mtu: Some(trial) })
    }

    fn poll_active(&mut self, now: Time) -> Option<u32> {
        let was_healthy = self.is_healthy();
        let path = &mut self.paths.active;
        let number = path.liveness.poll_probe(now, &path.quality, self.pace.probing(now))?;
        let has_data_come = std::mem::take(&mut self.has_data_come);
        if !self.is_healthy() {
            self.is_silent |= self.is_busy(now) && !has_data_come;
            if was_healthy {
                self.paths.standbys_mut().iter_mut().for_each(|standby| standby.liveness.probe_soon(now));
            }
        }
        Some(number)
    }

    fn poll_standbys(&mut self, now: Time) -> Option<(u32, Endpoint)> {
        let is_due = |path: &Path| {
            path.liveness.deadline() <= now && self.wants_probes(path, path.liveness.deadline())
        };
        let index = self.paths.standbys().iter().position(is_due)?;
        let path = &mut self.paths.standbys_mut()[index];
        Some((path.liveness.poll_probe(now, &path.quality, IDLE_PROBING)?, path.endpoint))
    }

    /// A reply on the active path shows whether its NAT has kept the binding since the last one.
    fn adapt_pace(&mut self, now: Time, reply: Reply) {
        if self.path().observed.zip(reply.observed).is_some_and(|(before, after)| before != after) {
            self.pace.handle_binding_lost(now);
        } else if self.endpoint().is_tcp {
            // A connection that is silent for long is closed.
            self.pace.wake(now);
        } else if self.is_healthy() {
            self.pace.stretch(now);
        }
    }
}
