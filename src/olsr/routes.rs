//! Routing table calculation (sections 10 and 12.6).

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::bases::{LinkId, RemoteBases};
use super::neighborhood::Neighborhood;
use super::settings::WILL_NEVER;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// R_iface_addr and R_next_addr.
    pub link: LinkId,
    /// R_dist.
    pub hops: u16,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routes {
    pub hosts: BTreeMap<IpAddr, Route>,
}

impl Routes {
    pub(super) fn calculate(neighborhood: &Neighborhood, remote: &RemoteBases) -> Self {
        let mut hosts = BTreeMap::new();
        // Ours hold a place while the search runs, so that no route leads back to us.
        for &own in neighborhood.interfaces() {
            hosts.insert(own, Route { link: LinkId { local: own, remote: own }, hops: 0 });
        }

        // Step 2: symmetric neighbours, by each interface and by main address.
        let mut relays = Vec::new();
        for (main, neighbor) in neighborhood.symmetric() {
            for &link in &neighbor.symmetric_links {
                hosts.entry(link.remote).or_insert(Route { link, hops: 1 });
            }
            let route = *hosts.entry(main).or_insert(Route { link: neighbor.symmetric_links[0], hops: 1 });
            if neighbor.willingness != WILL_NEVER {
                relays.push((main, neighbor.willingness, route));
            }
        }
        // The first to reach a node wins it, so this order breaks ties as step 4b asks.
        relays.sort_by_key(|&(main, willingness, _)| {
            Reverse((willingness, neighborhood.selectors.contains(main)))
        });

        // Steps 3 and 4, breadth first: two-hop tuples lead on from neighbours, topology tuples from the rest.
        let mut frontier: VecDeque<_> = relays.into_iter().map(|(main, _, route)| (main, route)).collect();
        while let Some((last_hop, via)) = frontier.pop_front() {
            let route = Route { hops: via.hops.saturating_add(1), ..via };
            let reach = |node| {
                hosts.entry(node).or_insert_with(|| {
                    frontier.push_back((node, route));
                    route
                });
            };
            if via.hops == 1 {
                neighborhood.two_hop.behind(last_hop).for_each(reach);
            } else {
                remote.topology.advertised_by(last_hop).for_each(reach);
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
        networks.values_mut().for_each(|gateways| gateways.sort_by_key(|gateway| self.hosts[gateway].hops));
        networks
    }
}
