//! Draws the mesh, as far as this node knows it, as a NetJSON NetworkGraph.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::types::{NodeProperties, Topology, TopologyLink, TopologyNode};
use super::units::shown_cost;
use crate::node::table::Roster;
use crate::olsr::Router;
use crate::trust::{Certificate, NodeId};

/// The cost that is shown for a link whose ends have advertised none.
const DEFAULT_LINK_COST: f64 = 1.0;

/// Returns the graph of this node and the reachable members, in which `gateways` are marked as such.
pub fn topology(roster: Roster, router: &Router, gateways: &BTreeSet<NodeId>) -> Topology {
    let members: Vec<_> = std::iter::once(roster.own()).chain(roster.reachable()).collect();
    Topology {
        r#type: "NetworkGraph".into(),
        protocol: "OLSR".into(),
        version: "1".into(),
        metric: router.settings().metric.name().into(),
        router_id: roster.own().shown_address(),
        nodes: members.iter().map(|member| node(member, router, gateways)).collect(),
        links: links_between(&members, router),
    }
}

fn node(member: &Certificate, router: &Router, gateways: &BTreeSet<NodeId>) -> TopologyNode {
    let id = member.shown_address();
    TopologyNode {
        id,
        label: member.name().to_string(),
        local_addresses: member.addresses().filter(|&address| address != id).collect(),
        properties: NodeProperties {
            mpr: router.is_anyones_mpr(member.id.address()),
            gateway: gateways.contains(&member.id),
            plain: false,
        },
    }
}

fn links_between(members: &[&Arc<Certificate>], router: &Router) -> Vec<TopologyLink> {
    // OLSR knows a member by its id, which is not one of its addresses if it has only IPv6.
    let shown_addresses: BTreeMap<IpAddr, IpAddr> =
        members.iter().map(|member| (member.id.address(), member.shown_address())).collect();
    let metric = router.settings().metric;
    let mut links = Vec::new();
    for ((one_end, other_end), cost) in router.known_links() {
        let Some(&source) = shown_addresses.get(&one_end) else { continue };
        let Some(&target) = shown_addresses.get(&other_end) else { continue };
        let cost = cost.map_or(DEFAULT_LINK_COST, |cost| shown_cost(metric, cost.into(), 1));
        links.push(TopologyLink { source, target, cost });
    }
    links
}
