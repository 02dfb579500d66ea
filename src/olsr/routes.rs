//! Routing table calculation (sections 10 and 12.6).

use std::cmp::Reverse;
use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::IpAddr;

use ipnetwork::IpNetwork;
use rustc_hash::FxHashMap;

use super::bases::{AssociationSet, LinkId, RemoteBases};
use super::neighborhood::{Neighbor, Neighborhood};
use super::parameters::WILL_NEVER;
use super::tuning::DEFAULT_COST;
use super::wire::LinkList;

/// An entry of the routing table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    /// The first link: R_iface_addr and R_next_addr.
    pub link: LinkId,
    /// The number of hops to the destination (R_dist).
    pub hops: u16,
    /// The sum of its links' costs. It equals `hops` where the metric is the hop count.
    pub cost: u64,
}

impl Route {
    /// Returns the route that goes one link further.
    pub(super) fn extended(self, cost: u32) -> Self {
        Self { hops: self.hops.saturating_add(1), cost: self.cost + u64::from(cost), ..self }
    }
}

/// The routing table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routes {
    /// The route to each address that can be reached, by R_dest_addr.
    pub hosts: FxHashMap<IpAddr, Route>,
}

impl Routes {
    /// Returns each network's reachable gateways, nearest first (section 12.6).
    pub(super) fn gateways(&self, associations: &AssociationSet) -> BTreeMap<IpNetwork, Vec<IpAddr>> {
        let mut networks = BTreeMap::<_, Vec<_>>::new();
        for (gateway, network) in associations.iter() {
            if self.hosts.contains_key(&gateway) {
                networks.entry(network).or_default().push(gateway);
            }
        }
        for gateways in networks.values_mut() {
            gateways.sort_by_key(|&gateway| (self.hosts[&gateway].cost, gateway));
        }
        networks
    }
}

/// A part of the network that a search stays within.
pub trait Region {
    /// Whether one of our neighbours is in the region.
    fn contains_neighbor(&self, neighbor: IpAddr) -> bool;

    /// Returns the nodes of the region that one of our neighbours has a link to.
    fn nodes_behind(&self, neighbor: IpAddr) -> &[IpAddr];
}

/// Which links a search may use.
#[derive(Clone, Copy)]
pub enum Links<'a> {
    All,
    Within(&'a dyn Region),
    /// Only links that both ends advertise with a cost. olsrd uses no others, and would send our packets
    /// back.
    Mutual,
    /// All links but our own to this neighbour.
    Avoiding(IpAddr),
    /// Only the links that lead on from the nodes that this function accepts, and our own.
    Through(&'a dyn Fn(IpAddr) -> bool),
}

impl Links<'_> {
    fn may_start_at(self, neighbor: IpAddr) -> bool {
        match self {
            Self::All | Self::Mutual | Self::Through(_) => true,
            Self::Within(region) => region.contains_neighbor(neighbor),
            Self::Avoiding(avoided) => neighbor != avoided,
        }
    }
}

/// What routes are calculated from.
#[derive(Clone, Copy)]
pub struct LinkState<'a> {
    pub neighborhood: &'a Neighborhood,
    pub remote: &'a RemoteBases,
    /// The costs of our own links. Without them every link costs 1, which gives the RFC's result.
    pub own_costs: Option<&'a BTreeMap<IpAddr, u32>>,
    /// The links that the other nodes of the network route over.
    pub usable: Links<'a>,
}

impl LinkState<'_> {
    /// Whether routes follow the links in Costs messages. Members that count hops follow them too.
    pub fn goes_by_costs(&self) -> bool {
        self.own_costs.is_some() || self.remote.confirmations.is_required
    }

    /// Returns what a link with an advertised cost counts for.
    pub fn weigh(&self, cost: u32) -> u32 {
        if self.own_costs.is_some() { cost } else { 1 }
    }

    /// Returns the cost of a link that has not been given one.
    fn unknown_cost(&self) -> u32 {
        if self.own_costs.is_some() { DEFAULT_COST } else { 1 }
    }

    fn cost_to(&self, neighbor: IpAddr) -> u64 {
        let known = self.own_costs.and_then(|costs| costs.get(&neighbor).copied());
        known.unwrap_or(self.unknown_cost()).into()
    }

    fn route_to_neighbor(&self, main_address: IpAddr, neighbor: &Neighbor) -> Route {
        let link = neighbor.link_to(main_address).expect("a symmetric neighbour has a symmetric link");
        Route { link, hops: 1, cost: self.cost_to(main_address) }
    }

    /// Fills the empty `onward` with the nodes that `node` leads on to, each with the link's cost.
    ///
    /// A node's advertised costs come first. Without them, two-hop tuples lead on from a neighbour (step 3),
    /// and topology tuples from any other node (step 4).
    fn find_onward_links(&self, node: IpAddr, links: Links, onward: &mut Vec<(IpAddr, u32)>) {
        let willingness = self.neighborhood.willingness_of(node);
        if willingness == Some(WILL_NEVER) || matches!(links, Links::Through(may_relay) if !may_relay(node)) {
            return;
        }
        if self.goes_by_costs()
            && let Some(advertised) = self.remote.costs.advertised_by(node)
        {
            onward.extend(advertised.links().map(|(next, cost)| (next, self.weigh(cost))));
        }
        if matches!(links, Links::Mutual) {
            onward.retain(|&(next, _)| self.remote.costs.cost(next, node).is_some());
            return;
        }
        if !onward.is_empty() {
            return;
        }
        let at_unknown_cost = |next| (next, self.unknown_cost());
        let is_neighbor = willingness.is_some();
        if !is_neighbor {
            let advertised = self.remote.topology.advertised_by(node).into_iter();
            onward.extend(advertised.flat_map(LinkList::addresses).map(at_unknown_cost));
        } else if let Links::Within(region) = links {
            onward.extend(region.nodes_behind(node).iter().copied().map(at_unknown_cost));
        } else {
            onward.extend(self.neighborhood.two_hop().behind(node).map(at_unknown_cost));
        }
    }
}

/// How good a neighbour is as the next hop, between routes of equal cost: the more willing one wins, and then
/// an MPR selector (section 10, step 4b).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Preference {
    willingness: u8,
    /// This is not in the RFC, which would go on sending to a neighbour that has left until its link expires.
    is_punctual: bool,
    is_selector: bool,
}

/// A route that Dijkstra's algorithm has yet to accept. The fields are in the order that ranks routes, and
/// the least is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Tentative {
    cost: u64,
    preference: Reverse<Preference>,
    destination: IpAddr,
    route: Route,
    /// The node before the destination, unless that is this one.
    last_hop: Option<IpAddr>,
}

/// A routing table in the making. No step replaces a route that an earlier one found.
pub(super) struct Calculation<'a> {
    state: LinkState<'a>,
    hosts: FxHashMap<IpAddr, Route>,
}

impl<'a> Calculation<'a> {
    pub fn new(state: LinkState<'a>) -> Self {
        // Our own addresses hold a place until `finish`, so that no route leads back to us.
        let placeholder =
            |&own: &IpAddr| (own, Route { link: LinkId { local: own, remote: own }, hops: 0, cost: 0 });
        Self { state, hosts: state.neighborhood.interfaces().iter().map(placeholder).collect() }
    }

    /// Returns the table of the cheapest routes over `links`, with nothing else in it.
    pub fn shortest_paths(state: LinkState<'a>, links: Links) -> Routes {
        let mut calculation = Self::new(state);
        calculation.add_shortest_paths(links);
        calculation.finish()
    }

    /// Adds the cheapest route over `links` to every node, by Dijkstra's algorithm (steps 2 to 4).
    pub fn add_shortest_paths(&mut self, links: Links) {
        self.add_shortest_path_tree(links, |_, _| {});
    }

    /// Does the same, and tells `record` the last hop of each route that has several, as its end and its
    /// start.
    pub fn add_shortest_path_tree(&mut self, links: Links, mut record: impl FnMut(IpAddr, IpAddr)) {
        let mut frontier = self.start_at_neighbors(links);
        let mut onward = Vec::new();
        while let Some(Reverse(best)) = frontier.pop() {
            let Entry::Vacant(place) = self.hosts.entry(best.destination) else { continue };
            place.insert(best.route);
            if let Some(last_hop) = best.last_hop {
                record(best.destination, last_hop);
            }
            self.state.find_onward_links(best.destination, links, &mut onward);
            for (destination, link_cost) in onward.drain(..) {
                if !self.hosts.contains_key(&destination)
                    && self.state.remote.is_confirmed(best.destination, destination)
                {
                    let route = best.route.extended(link_cost);
                    let last_hop = Some(best.destination);
                    frontier.push(Reverse(Tentative {
                        cost: route.cost,
                        destination,
                        route,
                        last_hop,
                        ..best
                    }));
                }
            }
        }
    }

    /// Step 2: returns a route to each symmetric neighbour's main address, and adds those to its other
    /// interfaces.
    fn start_at_neighbors(&mut self, links: Links) -> BinaryHeap<Reverse<Tentative>> {
        let neighborhood = self.state.neighborhood;
        let mut frontier = BinaryHeap::new();
        for (destination, neighbor) in neighborhood.symmetric() {
            if !links.may_start_at(destination) {
                continue;
            }
            let route = self.state.route_to_neighbor(destination, neighbor);
            let other_links = neighbor.symmetric_links.iter().filter(|link| link.remote != destination);
            for &link in other_links {
                self.hosts.entry(link.remote).or_insert(Route { link, ..route });
            }
            let preference = Reverse(Preference {
                willingness: neighbor.willingness,
                is_punctual: !neighbor.is_overdue,
                is_selector: neighborhood.selectors().contains(destination),
            });
            frontier.push(Reverse(Tentative {
                cost: route.cost,
                preference,
                destination,
                route,
                last_hop: None,
            }));
        }
        frontier
    }

    /// Adds the direct route to each symmetric neighbour.
    pub fn add_neighbors(&mut self) {
        for (main_address, neighbor) in self.state.neighborhood.symmetric() {
            self.add(main_address, self.state.route_to_neighbor(main_address, neighbor));
        }
    }

    /// Adds a route to each two-hop neighbour, through the first neighbour that relays to it.
    pub fn add_two_hop_neighbors(&mut self) {
        let state = self.state;
        for (main_address, neighbor) in state.neighborhood.symmetric() {
            if neighbor.willingness == WILL_NEVER {
                continue;
            }
            let route = state.route_to_neighbor(main_address, neighbor).extended(state.unknown_cost());
            for node in state.neighborhood.two_hop().behind(main_address) {
                self.add(node, route);
            }
        }
    }

    /// Returns a route of which only the first link is known. The other links are taken to cost the same.
    pub fn estimate(&self, link: LinkId, hops: u16) -> Route {
        Route { link, hops, cost: self.state.cost_to(link.remote) * u64::from(hops) }
    }

    /// Makes room for `count` more routes.
    pub fn reserve(&mut self, count: usize) {
        self.hosts.reserve(count);
    }

    /// Adds a route, unless `destination` has one.
    pub fn add(&mut self, destination: IpAddr, route: Route) {
        self.hosts.entry(destination).or_insert(route);
    }

    /// Adds the routes to each node's other interfaces (step 5), and returns the table.
    pub fn finish(mut self) -> Routes {
        for (interface, main_address) in self.state.remote.interfaces.iter() {
            if let Some(&route) = self.hosts.get(&main_address) {
                self.add(interface, route);
            }
        }
        self.hosts.retain(|_, route| route.hops > 0);
        Routes { hosts: self.hosts }
    }
}
