//! The joins that neighbours have sent to this node.

use std::collections::BTreeMap;
use std::time::Duration;

use super::join::Join;
use super::listener_set::ListenerSet;
use crate::forward::multicast::Stream;
use crate::overlay::DropReason;
use crate::time::Time;
use crate::trust::NodeId;

/// A join lasts this long unless it is repeated.
pub const JOIN_HOLD_TIME: Duration = Duration::from_secs(30);
const MAX_JOINS_PER_NEIGHBOR: usize = 4096;

struct Held {
    listeners: ListenerSet,
    expires: Time,
}

pub struct Downstream {
    by_neighbor: BTreeMap<NodeId, BTreeMap<Stream, Held>>,
    /// No join expires before this. Repeats leave it early, which costs one idle sweep.
    earliest_expiry: Time,
    has_changed: bool,
}

impl Downstream {
    pub fn new() -> Self {
        Self { by_neighbor: BTreeMap::new(), earliest_expiry: Time::NEVER, has_changed: false }
    }

    /// Takes a join or a prune. It fails if the neighbour has too many.
    pub fn record(&mut self, now: Time, neighbor: NodeId, join: Join) -> Result<(), DropReason> {
        let Join { stream, listeners } = join;
        if listeners.is_empty() {
            let joins = self.by_neighbor.get_mut(&neighbor);
            self.has_changed |= joins.and_then(|joins| joins.remove(&stream)).is_some();
            return Ok(());
        }
        let joins = self.by_neighbor.entry(neighbor).or_default();
        if joins.len() >= MAX_JOINS_PER_NEIGHBOR && !joins.contains_key(&stream) {
            return Err(DropReason::OverLimit);
        }
        let expires = now + JOIN_HOLD_TIME;
        let before = joins.insert(stream, Held { listeners, expires });
        self.has_changed |= before.is_none_or(|before| before.listeners != listeners);
        self.earliest_expiry = self.earliest_expiry.min(expires);
        Ok(())
    }

    pub fn forget(&mut self, neighbor: NodeId) {
        self.has_changed |= self.by_neighbor.remove(&neighbor).is_some();
    }

    /// Returns each join with the neighbour that has sent it.
    pub fn iter(&self) -> impl Iterator<Item = (NodeId, Join)> {
        self.by_neighbor.iter().flat_map(|(&neighbor, joins)| {
            joins.iter().map(move |(&stream, held)| (neighbor, Join { stream, listeners: held.listeners }))
        })
    }

    pub fn count(&self) -> usize {
        self.by_neighbor.values().map(BTreeMap::len).sum()
    }

    pub fn expire(&mut self, now: Time) {
        if now < self.earliest_expiry {
            return;
        }
        for joins in self.by_neighbor.values_mut() {
            self.has_changed |= joins.extract_if(.., |_, held| held.expires <= now).count() > 0;
        }
        self.by_neighbor.retain(|_, joins| !joins.is_empty());
        let held = self.by_neighbor.values().flat_map(BTreeMap::values);
        self.earliest_expiry = held.map(|held| held.expires).min().unwrap_or(Time::NEVER);
    }

    pub fn deadline(&self) -> Time {
        self.earliest_expiry
    }

    /// Whether a join has come, gone or changed since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }
}
