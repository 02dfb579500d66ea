//! Waits for a gateway in use that has become unreachable, since a change of gateway breaks connections.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnetwork::IpNetwork;

use super::selection::{Selection, Selections};
use crate::time::Time;
use crate::trust::Certificate;

/// Another gateway takes over once it has been on offer for this long without the one in use.
const PATIENCE: Duration = Duration::from_secs(3);

/// What is known of a gateway.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    /// There is nothing to wait for: it can be reached and so speaks for itself, or it is known to have left.
    Certain,
    /// Its route has just been lost, and packets for it wait for a repair.
    JustLost,
    Lost,
}

struct Wait {
    selection: Selection,
    presence: Presence,
    /// This is set while there is another gateway to turn to.
    until: Option<Time>,
}

/// The prefixes whose gateways in use have become unreachable.
#[derive(Default)]
pub struct Patience(BTreeMap<IpNetwork, Wait>);

impl Patience {
    /// Begins a round of choosing. Selections whose gateways are in use and unreachable move from `previous`
    /// into the waits. Those that no longer need a wait move back to `previous`.
    pub fn review(
        &mut self,
        previous: &mut Selections,
        presence_of: impl Fn(IpNetwork, &Certificate) -> Presence,
    ) {
        let mut deadlines = BTreeMap::new();
        for (network, wait) in std::mem::take(&mut self.0) {
            deadlines.insert(network, wait.until);
            previous.insert(network, wait.selection);
        }
        previous.retain(|&network, selection| {
            let presence = if selection.is_in_use() {
                presence_of(network, &selection.gateway)
            } else {
                Presence::Certain
            };
            if presence != Presence::Certain {
                let until = deadlines.remove(&network).flatten();
                self.0.insert(network, Wait { selection: selection.clone(), presence, until });
            }
            presence == Presence::Certain
        });
    }

    /// Returns the selection to keep for a prefix that other gateways offer, unless the wait is over.
    pub fn keep_despite_offer(&mut self, now: Time, network: IpNetwork) -> Option<Selection> {
        let wait = self.0.get_mut(&network)?;
        if now < *wait.until.get_or_insert(now + PATIENCE) {
            return Some(wait.selection.clone());
        }
        self.0.remove(&network);
        None
    }

    /// Ends a round. Returns the selections to keep for the prefixes that nobody offers, which are not yet
    /// among those `chosen`. The others are only remembered, for when their gateways return.
    pub fn keep_without_offer(&mut self, chosen: &Selections) -> Vec<(IpNetwork, Selection)> {
        let mut kept = Vec::new();
        for (&network, wait) in self.0.iter_mut().filter(|(network, _)| !chosen.contains_key(network)) {
            wait.until = None;
            if wait.presence == Presence::JustLost {
                kept.push((network, wait.selection.clone()));
            }
        }
        kept
    }

    pub fn poll_timeout(&self) -> Time {
        self.0.values().filter_map(|wait| wait.until).min().unwrap_or(Time::NEVER)
    }
}
