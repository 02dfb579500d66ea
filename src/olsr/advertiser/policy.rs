//! How often, how far and how reliably each type of our own messages is flooded.

use std::collections::BTreeMap;

use crate::olsr::parameters::{Dialect, Period, Timers};
use crate::olsr::schedule::Pace;
use crate::olsr::tuning::{AT_ONCE, PLAIN_PACE, TC_CLUSTER_SLOWDOWN};
use crate::olsr::wire::{Kind, Message};

/// How far one message goes, and how long it is believed.
#[derive(Clone, Copy)]
pub struct Scope {
    pub ttl: u8,
    /// The message is valid for this many times the usual holding time.
    pub hold_factor: u32,
}

impl Scope {
    pub const WHOLE_NETWORK: Self = Self { ttl: Message::FLOOD_TTL, hold_factor: 1 };
}

/// When the messages of one type are sent.
#[derive(Clone, Copy)]
pub enum Spread {
    /// They are sent at every interval, as in the RFC.
    Periodic,
    /// They are sent at every interval, each to the scope that the function gives for the count sent before.
    Cyclic(fn(u32) -> Scope),
    /// They are sent at every interval, and at every change. This serves where bulletins cannot, which would
    /// not stay within a cluster, refresh a reverse route, or be understood by other routers.
    Prompt,
    /// They are sent as a bulletin at every change, and seldom otherwise.
    Bulletin,
}

/// An early, unstamped copy of a changed bulletin, for nearby nodes only.
#[derive(Clone, Copy)]
pub struct Preview {
    pub scope: Scope,
    pub pace: Pace,
}

/// How the messages of one type are flooded.
#[derive(Clone)]
pub struct Policy {
    pub spread: Spread,
    /// How soon a change goes out, where `spread` sends changes at all.
    pub pace: Pace,
    /// The previews that precede a bulletin, nearest first.
    pub previews: Vec<Preview>,
}

impl Policy {
    /// Returns a policy without previews.
    pub fn new(spread: Spread, pace: Pace) -> Self {
        Self { spread, pace, previews: Vec::new() }
    }
}

/// The period and the policy of every message type.
pub struct Policies {
    pub dialect: Dialect,
    pub timers: Timers,
    pub is_on_shared_medium: bool,
    pub tc: Period,
    pub mid: Period,
    pub hna: Period,
    /// The policies that the routing mode sets in place of the usual ones.
    pub of_mode: BTreeMap<Kind, Policy>,
}

impl Policies {
    pub fn period(&self, kind: Kind) -> Period {
        match kind {
            Kind::MID => self.mid,
            Kind::HNA | Kind::FOREIGN_HNA | Kind::BRIDGED => self.hna,
            Kind::TC_CLUSTER => Period {
                interval: self.tc.interval * TC_CLUSTER_SLOWDOWN,
                hold: self.tc.hold * TC_CLUSTER_SLOWDOWN,
            },
            _ => self.tc,
        }
    }

    pub fn policy(&self, kind: Kind) -> Policy {
        if self.dialect != Dialect::Overlay {
            return Policy::new(Spread::Prompt, PLAIN_PACE);
        }
        if let Some(policy) = self.of_mode.get(&kind) {
            return policy.clone();
        }
        // A node info must reach even a node that has its originator's address. Only a bulletin is sure to.
        // Packets wait for a change of Groups, which the RFC's timers would delay by seconds.
        if self.timers == Timers::Adaptive || matches!(kind, Kind::NODE_INFO | Kind::GROUPS) {
            Policy::new(Spread::Bulletin, AT_ONCE)
        } else {
            Policy::new(Spread::Periodic, AT_ONCE)
        }
    }
}
