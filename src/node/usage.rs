//! Which routes carry traffic, where a route lasts only while it does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::olsr::{Router, Routes};
use crate::time::Time;
use crate::trust::NodeId;

/// How often the flags are read within one `route_hold_time`.
const READINGS: u32 = 3;

pub struct Usage {
    /// Set by the packet threads.
    flags: BTreeMap<NodeId, Arc<AtomicBool>>,
    pub deadline: Time,
}

impl Usage {
    pub fn new() -> Self {
        Self { flags: BTreeMap::new(), deadline: Time::NEVER }
    }

    pub fn follow(&mut self, now: Time, router: &Router, routes: &Routes) {
        self.flags.retain(|id, _| routes.hosts.contains_key(&id.address()));
        for id in routes.hosts.keys().filter_map(|&address| NodeId::from_address(address)) {
            self.flags.entry(id).or_default();
        }
        self.deadline = self.deadline.min(now + router.settings().route_hold_time / READINGS);
    }

    pub fn flag(&self, id: NodeId) -> Option<Arc<AtomicBool>> {
        self.flags.get(&id).cloned()
    }

    pub fn report(&mut self, now: Time, router: &mut Router) {
        let used = self.flags.iter().filter(|(_, flag)| flag.swap(false, Relaxed));
        used.for_each(|(id, _)| router.handle_traffic(now, id.address()));
        self.deadline = now + router.settings().route_hold_time / READINGS;
    }
}
