//! A direct path to a peer: where it leads, whether it answers, and how well.
//!
//! It is an OLSR link while either end wants one. Otherwise it is a shortcut, which only its two ends use.

mod liveness;
mod path_mtu;
mod quality;

use std::net::SocketAddr;

use self::liveness::Liveness;
pub use self::path_mtu::FULL_MTU;
use self::path_mtu::{PathMtuDiscovery, SizeTrial};
pub use self::quality::Cost;
use self::quality::Quality;
use super::Endpoint;
use super::control::{Probe, Reply};
use super::tuning::{
    ABANDON_AFTER, ASK_ADDRESS_EVERY, LAPSING_AFTER, LAST_RESORT_FOR, SHORTCUT_IDLE, WANT_LINGER,
};
use crate::time::Time;

/// All that routes and packet threads depend on, so that a change in it can be noticed.
#[derive(PartialEq)]
pub struct LinkState {
    pub endpoint: Endpoint,
    pub is_up: bool,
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
    pub endpoint: Endpoint,
    /// Where else the peer was last heard from. The link moves there only when it is in doubt, or else two
    /// good paths would take turns.
    alternative: Option<Endpoint>,
    pub liveness: Liveness,
    pub quality: Quality,
    path_mtu: PathMtuDiscovery,
    /// Until this time, this node wants the path to be an OLSR link.
    wanted_until: Time,
    /// The peer's last probe said that it wants the path to be an OLSR link.
    pub wanted_by_peer: bool,
    /// The peer opened the path, so others can probably reach us as it does.
    pub was_dialled: bool,
    /// Our own endpoint, as the peer sees it.
    pub observed: Option<SocketAddr>,
    /// The cost at which OLSR knows of the link. It is `None` for a shortcut, and for a link that is down.
    pub announced: Option<Cost>,
    /// The path has been measured as a shortcut, and has not been down since. It may be an OLSR link by now.
    pub began_as_shortcut: bool,
    /// When the path last carried data or was wanted.
    last_needed: Time,
}

impl Link {
    pub fn new(now: Time, endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            alternative: None,
            liveness: Liveness::new(now),
            quality: Quality::default(),
            path_mtu: PathMtuDiscovery::new(now),
            wanted_until: Time::ZERO,
            wanted_by_peer: false,
            was_dialled: false,
            observed: None,
            announced: None,
            began_as_shortcut: false,
            last_needed: now,
        }
    }

    pub fn is_up(&self) -> bool {
        self.liveness.is_up()
    }

    /// Returns whether the link is up, and no reply is overdue.
    pub fn is_healthy(&self) -> bool {
        self.is_up() && !self.liveness.is_in_doubt()
    }

    pub fn is_wanted_here(&self, now: Time) -> bool {
        now < self.wanted_until
    }

    /// Returns whether the path has been unused, or silent, for so long that it can be forgotten.
    pub fn is_abandoned(&self, now: Time) -> bool {
        let is_unused = now >= self.last_needed + SHORTCUT_IDLE;
        let is_dead = !self.is_up() && now >= self.liveness.last_reply() + ABANDON_AFTER;
        is_unused || is_dead
    }

    /// Returns the length of the longest datagram that gets through.
    pub fn mtu(&self) -> usize {
        if self.endpoint.is_tcp { FULL_MTU } else { self.path_mtu.current() }
    }

    pub fn state(&self) -> LinkState {
        LinkState {
            endpoint: self.endpoint,
            is_up: self.is_up(),
            mtu: self.mtu(),
            cost: self.quality.cost(),
            is_young: self.quality.is_young(),
            announced: self.announced,
        }
    }

    /// Makes the path an OLSR link for a while longer. If it was not wanted, a probe tells the peer soon.
    pub fn keep_wanted(&mut self, now: Time) {
        if !self.is_wanted_here(now) {
            self.liveness.probe_soon(now);
        }
        self.wanted_until = self.wanted_until.max(now + WANT_LINGER);
    }

    /// Makes a working shortcut an OLSR link for [`LAST_RESORT_FOR`].
    pub fn promote_if_shortcut(&mut self, now: Time) {
        if self.is_up() && self.announced.is_none() {
            self.wanted_until = now + LAST_RESORT_FOR;
            self.liveness.probe_soon(now);
        }
    }

    /// Brings `announced` and `began_as_shortcut` in line with the link's state.
    pub fn update_announcement(&mut self, now: Time) {
        self.announced = (self.is_up() && self.is_wanted(now)).then(|| self.quality.cost());
        if self.announced.is_none() {
            self.began_as_shortcut = self.is_up() && !self.quality.is_young();
        }
    }

    pub fn handle_data_sent(&mut self, now: Time) {
        self.last_needed = now;
        self.liveness.handle_data_sent(now);
    }

    pub fn handle_data_received(&mut self, now: Time) {
        self.last_needed = now;
        self.liveness.handle_data_received();
    }

    /// Lets go of a source address that the host has lost, and checks soon whether the path still works.
    pub fn handle_network_change(&mut self, now: Time, own_addresses: &[SocketAddr]) {
        if !own_addresses.iter().any(|own| Some(own.ip()) == self.endpoint.local) {
            self.endpoint.local = None;
        }
        self.liveness.probe_soon(now);
    }

    /// Handles an authentic probe or handshake from `from`, which is how a link follows a peer that roams.
    pub fn handle_heard(&mut self, now: Time, from: Endpoint) {
        if from != self.endpoint {
            if self.is_healthy() {
                self.alternative = Some(from);
            } else {
                self.move_to(now, from);
            }
        }
        // A probe shows whether the endpoint in use still works, or works again.
        if from != self.endpoint || !self.is_up() {
            self.liveness.probe_soon(now);
        }
    }

    pub fn handle_reply(&mut self, now: Time, from: Endpoint, reply: Reply) {
        // UDP is better than TCP whenever it works.
        if self.endpoint.is_tcp && !from.is_tcp {
            self.move_to(now, from);
        }
        if from.remote == self.endpoint.remote {
            self.endpoint.local = self.endpoint.local.or(from.local);
            self.alternative = None;
        }
        self.path_mtu.handle_reply(now, reply.number);
        self.liveness.handle_reply(now, reply.number, &mut self.quality);
        self.observed = reply.observed.or(self.observed);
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
        if let Some(number) = self.liveness.poll_probe(now, &self.quality) {
            if self.liveness.is_in_doubt()
                && let Some(alternative) = self.alternative
            {
                self.move_to(now, alternative);
            }
            probe.number = number;
            probe.asks_address = self.observed.is_none() || number.is_multiple_of(ASK_ADDRESS_EVERY);
            return Some(DueProbe { probe, endpoint: self.endpoint, path_mtu: None });
        }
        if !self.can_try_sizes() {
            return None;
        }
        if self.liveness.is_busy(now) {
            self.path_mtu.recheck_if_due(now);
        }
        let trial = self.path_mtu.poll_trial(now, self.quality.reply_timeout())?;
        probe.number = trial.probe_number;
        Some(DueProbe { probe, endpoint: self.endpoint, path_mtu: Some(trial) })
    }

    pub fn deadline(&self) -> Time {
        let next_trial = if self.can_try_sizes() { self.path_mtu.deadline() } else { Time::NEVER };
        self.liveness.deadline().min(next_trial)
    }

    fn is_wanted(&self, now: Time) -> bool {
        self.is_wanted_here(now) || self.wanted_by_peer
    }

    /// The loss of a large probe says something about its size only while small ones get through.
    fn can_try_sizes(&self) -> bool {
        self.is_healthy() && !self.endpoint.is_tcp
    }

    fn move_to(&mut self, now: Time, endpoint: Endpoint) {
        self.endpoint = endpoint;
        self.alternative = None;
        self.path_mtu = PathMtuDiscovery::new(now);
        self.liveness.handle_move(now);
    }
}
