//! The map of the network that a router's information bases add up to, for display.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::olsr::bases::RemoteBases;
use crate::olsr::neighborhood::Neighborhood;

/// The cost of each link, if it has one, by its two ends with the lower address first.
pub type KnownLinks = BTreeMap<(IpAddr, IpAddr), Option<u32>>;

/// Returns every link in the bases, once. Where several bases hold a link, the last one here gives its cost.
pub fn collect(
    neighborhood: &Neighborhood,
    remote: &RemoteBases,
    own_costs: &BTreeMap<IpAddr, u32>,
) -> KnownLinks {
    let mut links = KnownLinks::new();
    let mut add = |a: IpAddr, b: IpAddr, cost| links.insert((a.min(b), a.max(b)), cost);
    for (neighbor, node, ()) in neighborhood.two_hop().tuples.iter() {
        add(neighbor, node, None);
    }
    for (last_hop, node, ()) in remote.topology.iter() {
        add(last_hop, node, None);
    }
    for (last_hop, node, cost) in remote.costs.iter() {
        add(last_hop, node, Some(cost));
    }
    for neighbor in neighborhood.symmetric_addresses() {
        add(neighborhood.main_address(), neighbor, own_costs.get(&neighbor).copied());
    }
    links
}
