//! Routing table calculation (sections 10 and 12.6).

use std::cmp::Reverse;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::bases::{LinkId, RemoteBases};
use super::neighborhood::Neighborhood;
use super::settings::WILL_NEVER;
use super::tuning::DEFAULT_COST;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    /// R_iface_addr and R_next_addr.
    pub link: LinkId,
    /// R_dist.
    pub hops: u16,
    /// The sum of its links' costs, or `hops` again.
    pub cost: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routes {
    pub hosts: BTreeMap<IpAddr, Route>,
}

impl Routes {
    /// Dijkstra's algorithm. Without `own_costs` every link costs 1, which gives the RFC's result.
    pub(super) fn calculate(
        neighborhood: &Neighborhood,
        remote: &RemoteBases,
        own_costs: Option<&BTreeMap<IpAddr, u32>>,
    ) -> Self {
        let mut hosts = BTreeMap::new();
        // Ours hold a place while the search runs, so that no route leads back to us.
        for &own in neighborhood.interfaces() {
            hosts.insert(own, Route { link: LinkId { local: own, remote: own }, hops: 0, cost: 0 });
        }
        let unknown_cost = if own_costs.is_some() { DEFAULT_COST } else { 1 };

        // Step 2: symmetric neighbours, by each interface and by main address.
        let mut frontier = BinaryHeap::new();
        for (main, neighbor) in neighborhood.symmetric() {
            let cost = own_costs.and_then(|costs| costs.get(&main).copied()).unwrap_or(unknown_cost).into();
            let links = &neighbor.symmetric_links;
            hosts.extend(
                links
                    .iter()
                    .filter(|link| link.remote != main)
                    .map(|&link| (link.remote, Route { link, hops: 1, cost })),
            );
            let link = *links.iter().find(|link| link.remote == main).unwrap_or(&links[0]);
            // Step 4b: between equal routes, the more willing next hop wins, and then an MPR selector.
            let rank = Reverse((neighbor.willingness, neighborhood.selectors.contains(main)));
            frontier.push(Reverse((cost, rank, main, Route { link, hops: 1, cost })));
        }

        // Steps 3 and 4: two-hop tuples lead on from neighbours, and topology tuples from the rest.
        let mut onward = Vec::new();
        while let Some(Reverse((_, rank, node, route))) = frontier.pop() {
            let Entry::Vacant(place) = hosts.entry(node) else { continue };
            place.insert(route);
            onward.extend(remote.costs.advertised_by(node).filter(|_| own_costs.is_some()));
            match neighborhood.willingness_of(node) {
                Some(WILL_NEVER) => onward.clear(),
                _ if !onward.is_empty() => {}
                Some(_) => onward.extend(neighborhood.two_hop.behind(node).map(|next| (next, unknown_cost))),
                None => onward.extend(remote.topology.advertised_by(node).map(|next| (next, unknown_cost))),
            }
            for (next, cost) in onward.drain(..).filter(|(next, _)| !hosts.contains_key(next)) {
                let route =
                    Route { hops: route.hops.saturating_add(1), cost: route.cost + u64::from(cost), ..route };
                frontier.push(Reverse((route.cost, rank, next, route)));
            }
        }

        // Step 5: a node's other interfaces.
        for (interface, main) in remote.interfaces.iter() {
            if let Some(&route) = hosts.get(&main) {
                hosts.entry(interface).or_insert(route);
            }
        }
        hosts.retain(|_, route| route.hops > 0);
        Self { hosts }
    }

    /// Section 12.6: each network's reachable gateways, nearest first.
    pub(super) fn gateways(&self, remote: &RemoteBases) -> BTreeMap<IpNetwork, Vec<IpAddr>> {
        let mut networks = BTreeMap::<_, Vec<_>>::new();
        for (gateway, network) in
            remote.associations.iter().filter(|(gateway, _)| self.hosts.contains_key(gateway))
        {
            networks.entry(network).or_default().push(gateway);
        }
        networks.values_mut().for_each(|gateways| gateways.sort_by_key(|gateway| self.hosts[gateway].cost));
        networks
    }
}
