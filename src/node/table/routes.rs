//! The node's routes to other members: OLSR's routes, and the shortcuts that beat them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::usage::RouteUsage;
use crate::olsr::{self, Metric, Routes};
use crate::overlay::{self, Overlay};
use crate::time::Time;
use crate::trust::NodeId;

/// Packets for a member that has lost its route wait this long for a repair.
const REPAIR_TIMEOUT: Duration = Duration::from_secs(3);

/// The neighbour to which packets for some destination go.
pub struct NextHop {
    pub neighbor: NodeId,
    /// The length of the whole path to the destination.
    pub hops: u16,
}

/// The outcome of [`RoutingTable::update`].
pub struct RouteUpdate {
    /// The routes differ, or a member no longer awaits repair.
    pub has_changed: bool,
    /// The members that have just lost their routes, and now await repair.
    pub lost: Vec<NodeId>,
}

/// OLSR's routes as of the last recalculation, and the members whose routes may yet be repaired.
pub struct RoutingTable {
    metric: Metric,
    is_on_demand: bool,
    allows_shortcuts: bool,
    routes: Routes,
    /// The members that have just lost their routes, each with the time until which packets wait for it.
    awaiting_repair: BTreeMap<NodeId, Time>,
    usage: RouteUsage,
}

impl RoutingTable {
    pub fn new(routing: &olsr::Settings, overlay: &overlay::Settings) -> Self {
        Self {
            metric: routing.metric,
            is_on_demand: routing.mode.finds_routes_on_demand(),
            allows_shortcuts: overlay.direct_paths,
            routes: Routes::default(),
            awaiting_repair: BTreeMap::new(),
            usage: RouteUsage::new(routing.route_hold_time),
        }
    }

    /// Takes OLSR's routes if it has new ones, and ends each wait for a repair that has succeeded or timed
    /// out.
    pub fn update(&mut self, now: Time, new_routes: Option<Routes>) -> RouteUpdate {
        let previous = new_routes.map(|routes| std::mem::replace(&mut self.routes, routes));
        if self.is_on_demand {
            self.usage.track(now, &self.routes);
        }

        let waiting_before = self.awaiting_repair.len();
        self.awaiting_repair
            .retain(|id, until| *until > now && !self.routes.hosts.contains_key(&id.address()));
        let has_wait_ended = self.awaiting_repair.len() < waiting_before;

        let Some(previous) = previous else {
            return RouteUpdate { has_changed: has_wait_ended, lost: Vec::new() };
        };
        let mut lost = Vec::new();
        // On demand, packets wait for any member that has no route, so a lost one needs no special care.
        if !self.is_on_demand {
            lost.extend(destinations(&previous).filter(|&id| self.cost(id).is_none()));
        }
        for &id in &lost {
            self.awaiting_repair.insert(id, now + REPAIR_TIMEOUT);
        }
        RouteUpdate { has_changed: has_wait_ended || previous != self.routes, lost }
    }

    /// Returns whether routes are found only when packets need them, as in the reactive mode.
    pub fn is_on_demand(&self) -> bool {
        self.is_on_demand
    }

    pub fn olsr_routes(&self) -> &Routes {
        &self.routes
    }

    pub fn count(&self) -> usize {
        self.routes.hosts.len()
    }

    /// Returns the members that OLSR has a route to.
    pub fn destinations(&self) -> impl Iterator<Item = NodeId> {
        destinations(&self.routes)
    }

    /// Returns the cost of OLSR's route to `destination`, if there is one.
    pub fn cost(&self, destination: NodeId) -> Option<u64> {
        self.routes.hosts.get(&destination.address()).map(|route| route.cost)
    }

    /// Returns the cost of the shortcut to `destination`, if there is one that beats OLSR's route.
    ///
    /// A shortcut is a direct path that is opened for one conversation and is not advertised.
    pub fn shortcut_cost(&self, overlay: &Overlay, destination: NodeId) -> Option<u64> {
        let link = overlay.link(destination)?;
        if !self.allows_shortcuts || !link.began_as_shortcut {
            return None;
        }
        // A shortcut that has become a link stays in use until OLSR takes it over, which needs an exchange of
        // HELLOs. Until then OLSR's route may lead through the very relay whose loss caused the change.
        let route = self.routes.hosts.get(&destination.address());
        if link.announced.is_some() && route.is_some_and(|route| route.hops == 1) {
            return None;
        }
        let cost = match self.metric {
            Metric::Hops => 1,
            Metric::Quality => link.quality().cost().into(),
        };
        match self.cost(destination) {
            Some(route_cost) if route_cost <= cost => None,
            _ => Some(cost),
        }
    }

    /// Returns the next hop toward `destination`, by a shortcut or else by OLSR's route.
    pub fn next_hop(&self, overlay: &Overlay, destination: NodeId) -> Option<NextHop> {
        if self.shortcut_cost(overlay, destination).is_some() {
            return Some(NextHop { neighbor: destination, hops: 1 });
        }
        let route = self.routes.hosts.get(&destination.address())?;
        Some(NextHop { neighbor: NodeId::from_address(route.link.remote)?, hops: route.hops })
    }

    /// Returns the members that have just lost their routes. Packets for them wait, and draw no error yet.
    pub fn awaiting_repair(&self) -> impl Iterator<Item = NodeId> {
        self.awaiting_repair.keys().copied()
    }

    /// Returns when the first wait for a repair times out, which calls for an [`Self::update`].
    pub fn repair_deadline(&self) -> Time {
        self.awaiting_repair.values().copied().min().unwrap_or(Time::NEVER)
    }

    /// Returns the flag by which packet threads mark an on-demand route as used.
    pub fn usage_flag(&self, destination: NodeId) -> Option<Arc<AtomicBool>> {
        self.usage.flag(destination)
    }

    /// Returns when [`Self::take_used`] is next due.
    pub fn usage_deadline(&self) -> Time {
        self.usage.poll_timeout()
    }

    /// Returns the destinations of the on-demand routes that have carried packets since the last call.
    pub fn take_used(&mut self, now: Time) -> Vec<NodeId> {
        self.usage.take_used(now)
    }
}

fn destinations(routes: &Routes) -> impl Iterator<Item = NodeId> {
    routes.hosts.keys().copied().filter_map(NodeId::from_address)
}
