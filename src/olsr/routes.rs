//! Routing table calculation (sections 10 and 12.6).

use std::cmp::Reverse;
use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::IpAddr;

use ipnetwork::IpNetwork;
use rustc_hash::FxHashMap;

use super::bases::{AssociationSet, LinkId, MembershipSet, RemoteBases, Trail, TrailSet};
use super::modes::Election;
use super::neighborhood::{Neighbor, Neighborhood};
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
    pub hosts: FxHashMap<IpAddr, Route>,
}

/// Which links a search may use.
#[derive(Clone, Copy)]
pub(super) enum Links<'a> {
    All,
    Within(&'a Election),
    /// Those that both ends advertise with a cost. olsrd uses no others, and would send our packets back.
    Mutual,
    /// All but ours to this neighbour.
    Avoiding(IpAddr),
}

/// A table in the making. No step replaces a route that an earlier one found.
pub(super) struct Calculation<'a> {
    neighborhood: &'a Neighborhood,
    remote: &'a RemoteBases,
    /// Without them every link costs 1, which gives the RFC's result.
    own_costs: Option<&'a BTreeMap<IpAddr, u32>>,
    hosts: FxHashMap<IpAddr, Route>,
}

impl<'a> Calculation<'a> {
    pub fn new(
        neighborhood: &'a Neighborhood,
        remote: &'a RemoteBases,
        own_costs: Option<&'a BTreeMap<IpAddr, u32>>,
    ) -> Self {
        // Ours hold a place until the end, so that no route leads back to us.
        let place =
            |&own: &IpAddr| (own, Route { link: LinkId { local: own, remote: own }, hops: 0, cost: 0 });
        Self { neighborhood, remote, own_costs, hosts: neighborhood.interfaces().iter().map(place).collect() }
    }

    /// Dijkstra's algorithm.
    pub fn shortest_paths(mut self, over: Links) -> Self {
        let cluster = if let Links::Within(cluster) = over { Some(cluster) } else { None };
        let (neighborhood, remote, unknown_cost) = (self.neighborhood, self.remote, self.unknown_cost());

        // Step 2: symmetric neighbours, by each interface and by main address.
        let mut frontier = BinaryHeap::new();
        let is_within = |main| match over {
            Links::Within(cluster) => cluster.is_fellow(main),
            Links::Avoiding(neighbor) => main != neighbor,
            _ => true,
        };
        for (main, neighbor) in neighborhood.symmetric().filter(|&(main, _)| is_within(main)) {
            let route = self.to_neighbor(main, neighbor);
            let others = neighbor.symmetric_links.iter().filter(|link| link.remote != main);
            self.hosts.extend(others.map(|&link| (link.remote, Route { link, ..route })));
            // Step 4b: between equal routes, the more willing next hop wins, and then an MPR selector.
            let rank = Reverse((neighbor.willingness, neighborhood.selectors.contains(main)));
            frontier.push(Reverse((route.cost, rank, main, route)));
        }

        // Steps 3 and 4: two-hop tuples lead on from neighbours, and topology tuples from the rest.
        let mut onward = Vec::new();
        while let Some(Reverse((_, rank, node, route))) = frontier.pop() {
            let Entry::Vacant(place) = self.hosts.entry(node) else { continue };
            place.insert(route);
            onward.extend(remote.costs.advertised_by(node).filter(|_| self.own_costs.is_some()));
            let uncosted = |next| (next, unknown_cost);
            match (neighborhood.willingness_of(node), cluster) {
                (Some(WILL_NEVER), _) => onward.clear(),
                _ if matches!(over, Links::Mutual) => {
                    onward.retain(|&(next, _)| remote.costs.advertises(next, node))
                }
                _ if !onward.is_empty() => {}
                (Some(_), Some(cluster)) => onward.extend(cluster.fellows_of(node).map(uncosted)),
                (Some(_), None) => onward.extend(neighborhood.two_hop.behind(node).map(uncosted)),
                (None, _) => {
                    onward.extend(remote.topology.advertised_by(node).map(|(next, ())| uncosted(next)))
                }
            }
            for (next, cost) in onward.drain(..).filter(|(next, _)| !self.hosts.contains_key(next)) {
                let route = route.extended(cost);
                frontier.push(Reverse((route.cost, rank, next, route)));
            }
        }
        self
    }

    pub fn neighbors(mut self) -> Self {
        for (main, neighbor) in self.neighborhood.symmetric() {
            self.offer(main, self.to_neighbor(main, neighbor));
        }
        self
    }

    pub fn two_hop_neighbors(mut self) -> Self {
        let neighborhood = self.neighborhood;
        for (main, neighbor) in neighborhood.symmetric().filter(|(_, it)| it.willingness != WILL_NEVER) {
            let route = self.to_neighbor(main, neighbor).extended(self.unknown_cost());
            neighborhood.two_hop.behind(main).for_each(|node| self.offer(node, route));
        }
        self
    }

    pub fn trails(mut self, trails: &TrailSet) -> Self {
        trails.iter().for_each(|(owner, trail)| self.offer(owner, self.along(trail)));
        self
    }

    /// Toward each member's head. Within our own cluster the head knows no more than we do.
    pub fn other_clusters(mut self, own_head: IpAddr, membership: &MembershipSet, trails: &TrailSet) -> Self {
        self.hosts.reserve(membership.count());
        for (head, members) in membership.clusters().filter(|&(head, _)| head != own_head) {
            let Some(to_head) = trails.get(head).map(|trail| self.along(trail)) else { continue };
            let to_member = to_head.extended((to_head.cost / u64::from(to_head.hops)) as u32);
            members.for_each(|member| self.offer(member, if member == head { to_head } else { to_member }));
        }
        self
    }

    pub fn finish(mut self) -> Routes {
        // Step 5: a node's other interfaces.
        for (interface, main) in self.remote.interfaces.iter() {
            if let Some(&route) = self.hosts.get(&main) {
                self.offer(interface, route);
            }
        }
        self.hosts.retain(|_, route| route.hops > 0);
        Routes { hosts: self.hosts }
    }

    fn offer(&mut self, destination: IpAddr, route: Route) {
        self.hosts.entry(destination).or_insert(route);
    }

    fn unknown_cost(&self) -> u32 {
        if self.own_costs.is_some() { DEFAULT_COST } else { 1 }
    }

    fn cost_to(&self, neighbor: IpAddr) -> u64 {
        self.own_costs.and_then(|costs| costs.get(&neighbor).copied()).unwrap_or(self.unknown_cost()).into()
    }

    fn to_neighbor(&self, main: IpAddr, neighbor: &Neighbor) -> Route {
        let link = neighbor.link_to(main).expect("a symmetric neighbour has a link");
        Route { link, hops: 1, cost: self.cost_to(main) }
    }

    /// A trail knows only its first link, so the others are taken to cost the same.
    fn along(&self, trail: &Trail) -> Route {
        let cost = self.cost_to(trail.link.remote) * u64::from(trail.hops);
        Route { link: trail.link, hops: trail.hops, cost }
    }
}

impl Route {
    fn extended(self, cost: u32) -> Self {
        Self { hops: self.hops.saturating_add(1), cost: self.cost + u64::from(cost), ..self }
    }
}

impl Routes {
    /// Section 12.6: each network's reachable gateways, nearest first.
    pub(super) fn gateways(&self, associations: &AssociationSet) -> BTreeMap<IpNetwork, Vec<IpAddr>> {
        let mut networks = BTreeMap::<_, Vec<_>>::new();
        for (gateway, network) in associations.iter().filter(|(gateway, _)| self.hosts.contains_key(gateway))
        {
            networks.entry(network).or_default().push(gateway);
        }
        networks
            .values_mut()
            .for_each(|gateways| gateways.sort_by_key(|&gateway| (self.hosts[&gateway].cost, gateway)));
        networks
    }
}
