//! A direct path to a peer: where it leads, whether it answers, and how well.
//!
//! It is an OLSR link while either end wants one. Otherwise it is a shortcut, which only its two ends use.

mod liveness;
mod mtu;
mod quality;

use std::net::SocketAddr;

use self::liveness::Liveness;
pub use self::mtu::FULL_MTU;
use self::mtu::MtuSearch;
pub use self::quality::{Cost, Quality};
use super::Endpoint;
use super::control::Probe;
use super::tuning::{ABANDON_AFTER, ASK_ADDRESS_EVERY, LAPSING_AFTER, SHORTCUT_IDLE};
use crate::time::Time;

pub struct Link {
    pub endpoint: Endpoint,
    /// Where else the peer was last heard from. Two good paths would take turns, so it is tried only in doubt.
    alternative: Option<Endpoint>,
    pub liveness: Liveness,
    pub quality: Quality,
    mtu: MtuSearch,
    pub wanted_until: Time,
    pub wanted_by_peer: bool,
    /// The peer opened it, so others can probably reach us as it does.
    pub was_dialled: bool,
    /// Our own endpoint, as the peer sees it.
    pub observed: Option<SocketAddr>,
    /// The cost at which OLSR knows of it, if it does.
    pub announced: Option<Cost>,
    /// When it last carried data or was wanted.
    needed: Time,
}

impl Link {
    pub fn new(now: Time, endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            alternative: None,
            liveness: Liveness::new(now),
            quality: Quality::default(),
            mtu: MtuSearch::new(now),
            wanted_until: Time::ZERO,
            wanted_by_peer: false,
            was_dialled: false,
            observed: None,
            announced: None,
            needed: now,
        }
    }

    pub fn is_up(&self) -> bool {
        self.liveness.is_up()
    }

    /// Up, and not waiting for an overdue reply.
    pub fn is_sound(&self) -> bool {
        self.is_up() && !self.liveness.is_doubtful()
    }

    pub fn is_wanted(&self, now: Time) -> bool {
        now < self.wanted_until || self.wanted_by_peer
    }

    /// The longest datagram that gets through.
    pub fn mtu(&self) -> usize {
        if self.endpoint.is_tcp { FULL_MTU } else { self.mtu.current() }
    }

    /// What routes and packet threads depend on.
    pub fn state(&self) -> impl PartialEq + use<> {
        (
            self.endpoint,
            self.is_up(),
            self.mtu(),
            self.quality.cost(),
            self.quality.is_young(),
            self.announced,
        )
    }

    pub fn on_data(&mut self, now: Time) {
        self.needed = now;
        self.liveness.on_data_sent(now);
    }

    pub fn on_data_received(&mut self, now: Time) {
        self.needed = now;
        self.liveness.on_data_received();
    }

    /// An authentic probe or handshake came from `from`.
    pub fn on_heard(&mut self, now: Time, from: Endpoint) {
        if from != self.endpoint && !self.is_sound() {
            self.move_to(now, from);
        } else if from != self.endpoint {
            self.alternative = Some(from);
        }
        if from != self.endpoint || !self.is_up() {
            self.liveness.probe_soon(now);
        }
    }

    pub fn on_reply(&mut self, now: Time, from: Endpoint, number: u32) {
        // UDP is better whenever it works.
        if self.endpoint.is_tcp && !from.is_tcp {
            self.move_to(now, from);
        }
        self.endpoint.local =
            self.endpoint.local.or(from.local.filter(|_| from.remote == self.endpoint.remote));
        if from.remote == self.endpoint.remote {
            self.alternative = None;
        }
        self.mtu.on_reply(now, number);
        self.liveness.on_reply(now, number, &mut self.quality);
    }

    /// A probe that is due, and the length to pad its datagram to.
    pub fn poll_probe(&mut self, now: Time) -> Option<(Probe, usize)> {
        let wants_link = now < self.wanted_until;
        if self.is_wanted(now) {
            self.needed = now;
        }
        let is_lapsing = now >= self.needed + LAPSING_AFTER;
        let Some(number) = self.liveness.poll_probe(now, &self.quality) else {
            let (number, size) = self
                .is_sizing()
                .then(|| self.mtu.poll_probe(now, self.quality.patience(), self.liveness.is_busy(now)))??;
            return Some((Probe { number, wants_link, asks_address: false, is_lapsing }, size));
        };
        if let Some(alternative) = self.alternative.take_if(|_| self.liveness.is_doubtful()) {
            self.move_to(now, alternative);
        }
        let asks_address = self.observed.is_none() || number.is_multiple_of(ASK_ADDRESS_EVERY);
        Some((Probe { number, wants_link, asks_address, is_lapsing }, 0))
    }

    pub fn is_abandoned(&self, now: Time) -> bool {
        now >= self.needed + SHORTCUT_IDLE
            || (!self.is_up() && now >= self.liveness.last_reply() + ABANDON_AFTER)
    }

    pub fn deadline(&self) -> Time {
        self.liveness.deadline().min(if self.is_sizing() { self.mtu.deadline() } else { Time::NEVER })
    }

    /// A large probe that is lost says something of its size only while small ones get through.
    fn is_sizing(&self) -> bool {
        self.is_sound() && !self.endpoint.is_tcp
    }

    fn move_to(&mut self, now: Time, endpoint: Endpoint) {
        (self.endpoint, self.alternative, self.mtu) = (endpoint, None, MtuSearch::new(now));
        self.liveness.on_move(now);
    }
}
