//! Tracks which routes carry traffic, because the reactive mode keeps a route only while it is used.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::olsr::Routes;
use crate::time::Time;
use crate::trust::NodeId;

/// The flags are read this many times within one `route_hold_time`, so that no route in use expires.
const READINGS_PER_HOLD_TIME: u32 = 3;

/// One flag for each route, which the packet threads set and the control plane reads and clears.
pub struct RouteUsage {
    flags: BTreeMap<NodeId, Arc<AtomicBool>>,
    reading_interval: Duration,
    next_reading: Time,
}

impl RouteUsage {
    pub fn new(route_hold_time: Duration) -> Self {
        Self {
            flags: BTreeMap::new(),
            reading_interval: route_hold_time / READINGS_PER_HOLD_TIME,
            next_reading: Time::NEVER,
        }
    }

    /// Keeps a flag for each of `routes`, and for nothing else.
    pub fn track(&mut self, now: Time, routes: &Routes) {
        self.flags.retain(|id, _| routes.hosts.contains_key(&id.address()));
        for id in routes.hosts.keys().copied().filter_map(NodeId::from_address) {
            self.flags.entry(id).or_default();
        }
        self.next_reading = self.next_reading.min(now + self.reading_interval);
    }

    pub fn flag(&self, destination: NodeId) -> Option<Arc<AtomicBool>> {
        self.flags.get(&destination).cloned()
    }

    /// Returns when [`Self::take_used`] is next due.
    pub fn poll_timeout(&self) -> Time {
        self.next_reading
    }

    /// Returns the destinations that packets have gone to since the last call.
    pub fn take_used(&mut self, now: Time) -> Vec<NodeId> {
        self.next_reading = now + self.reading_interval;
        let mut used = Vec::new();
        for (&destination, flag) in &self.flags {
            if flag.swap(false, Relaxed) {
                used.push(destination);
            }
        }
        used
    }
}
