//! The map of the network that a router's information bases add up to, for display.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::olsr::bases::RemoteBases;
use crate::olsr::modes::Mode;
use crate::olsr::neighborhood::Neighborhood;

/// The cost of each link, if it has one, by its two ends with the lower address first.
pub type KnownLinks = BTreeMap<(IpAddr, IpAddr), Option<u32>>;

/// Returns every link in the bases that counts, once. Where several bases hold a link, the last one here
/// gives its cost.
pub fn collect(
    neighborhood: &Neighborhood,
    remote: &RemoteBases,
    own_costs: &BTreeMap<IpAddr, u32>,
    mode: Mode,
) -> KnownLinks {
    let mut links = KnownLinks::new();
    let mut add = |a: IpAddr, b: IpAddr, cost| links.insert((a.min(b), a.max(b)), cost);
    for (neighbor, node, ()) in neighborhood.two_hop().tuples.iter() {
        // In the other modes, what would confirm the link may never come this far.
        if !mode.knows_whole_topology() || remote.is_confirmed(neighbor, node) {
            add(neighbor, node, None);
        }
    }
    let without_costs = remote.topology.iter().map(|(last_hop, node, _)| (last_hop, node, None));
    let with_costs = remote.costs.iter().map(|(last_hop, node, cost)| (last_hop, node, Some(cost)));
    for (last_hop, node, cost) in without_costs.chain(with_costs) {
        if remote.is_confirmed(last_hop, node) {
            add(last_hop, node, cost);
        }
    }
    for neighbor in neighborhood.symmetric_addresses() {
        add(neighborhood.main_address(), neighbor, own_costs.get(&neighbor).copied());
    }
    links
}
