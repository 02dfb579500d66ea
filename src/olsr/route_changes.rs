//! What has changed since routes were last calculated, and whether that can have changed any route.
//!
//! Most links of a mesh are on none of one node's best paths. Routes stay as they are unless a link that has
//! changed was on such a path, or now offers one that is at least as good.

use std::net::IpAddr;

use super::bases::{Revision, TopologySet};
use super::routes::{LinkState, Routes};
use super::wire::LinkList;

/// With more changed links than this, one of them will hardly fail to matter.
const MAX_CHANGED_LINKS: usize = 64;

/// One direction of a link, with a cost that it had or now has.
struct ChangedLink {
    from: IpAddr,
    to: IpAddr,
    cost: u32,
}

#[derive(Default)]
pub struct RouteChanges {
    /// Whether something has changed whose effect is not known.
    is_sweeping: bool,
    links: Vec<ChangedLink>,
    /// Whether anything has been recorded since the last `take_news`.
    has_news: bool,
}

impl RouteChanges {
    /// Records that any route may have changed.
    pub fn record_sweeping(&mut self) {
        *self = Self { is_sweeping: true, links: Vec::new(), has_news: true };
    }

    /// Records the links in which an originator's Costs have changed. `costs` holds the new ones.
    pub fn record_revision(&mut self, costs: &TopologySet, revision: Revision) {
        self.has_news = true;
        // Other bases stand in for Costs that are missing.
        let Revision { originator, before: Some(before), after: Some(after) } = revision else {
            return self.record_sweeping();
        };
        if !self.is_sweeping {
            self.record_difference(costs, originator, before, after);
            self.record_difference(costs, originator, after, before);
        }
        if self.links.len() > MAX_CHANGED_LINKS {
            self.record_sweeping();
        }
    }

    /// Whether anything has been recorded since the last call.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    /// Whether `routes`, which were calculated at the last call, are still the shortest paths.
    pub fn confirm(&mut self, routes: &Routes, state: LinkState) -> bool {
        let cost_to = |node| routes.hosts.get(&node).map(|route| route.cost);
        let matters = |link: &ChangedLink| {
            let Some(to_start) = cost_to(link.from) else { return false };
            let over_link = to_start + u64::from(state.weigh(link.cost));
            link.to != state.neighborhood.main_address()
                && cost_to(link.to).is_none_or(|best| over_link <= best)
        };
        let links = std::mem::take(&mut self.links);
        !std::mem::take(&mut self.is_sweeping) && !links.iter().any(matters)
    }

    /// Records the links that are in `list`, and are not in `other` at that cost.
    fn record_difference(&mut self, costs: &TopologySet, from: IpAddr, list: LinkList, other: LinkList) {
        for (to, cost) in list.links() {
            let other_cost = other.cost_to(to);
            if other_cost != Some(cost) {
                self.links.push(ChangedLink { from, to, cost });
            }
            // Naming a link confirms its other direction. If the far end has no Costs, that
            // could cost anything.
            if other_cost.is_none() {
                let cost_back = costs.advertised_by(to).map_or(Some(0), |theirs| theirs.cost_to(from));
                self.links.extend(cost_back.map(|cost| ChangedLink { from: to, to: from, cost }));
            }
        }
    }
}
