//! What the bridge's thread tells the control plane.

use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::egress::Egress;
use crate::node::status::{Neighbor, NodeProperties, Route, Topology, TopologyLink, TopologyNode};
use crate::olsr::wire::Quality;
use crate::olsr::{Dialect, PORT};
use crate::plain::Bridge;

#[derive(Default)]
pub struct Report {
    pub imports: Vec<IpNetwork>,
    pub neighbors: Vec<Neighbor>,
    pub routes: Vec<Route>,
    links: Vec<TopologyLink>,
}

impl Report {
    /// Routers have no names, so their main addresses stand in. `own` is this node's in the topology.
    pub(super) fn add(&mut self, bridge: &Bridge, egress: &Egress, own: IpAddr) {
        let Bridge { router, routes, .. } = bridge;
        let unit = if router.settings().dialect == Dialect::Lq { Quality::UNIT } else { 1 };
        let shown = |cost: u64| (cost as f64 / f64::from(unit) * 1000.0).round() / 1000.0;
        self.neighbors.extend(router.links().map(|(link, main, quality)| {
            let status = router.neighbor(main);
            let delivery = quality.map_or(1.0, |it| f64::from(it.lq) * f64::from(it.nlq) / (255.0 * 255.0));
            Neighbor {
                name: main.to_string(),
                address: main,
                endpoint: (link.remote, PORT).into(),
                symmetric: status.symmetric,
                mpr: status.mpr,
                mpr_selector: status.mpr_selector,
                rtt_ms: 0.0,
                loss: ((1.0 - delivery) * 1000.0).round() / 1000.0,
                cost: shown(quality.and_then(Quality::etx).unwrap_or(unit).into()),
                advertised: true,
                transport: "plain".into(),
                mtu: egress.port(link.local).map_or(0, |port| port.interface.mtu),
                cipher: "none".into(),
                handshakes: 0,
                sent_bytes: 0,
                received_bytes: 0,
            }
        }));
        let networks = router.gateways(routes).into_iter().map(|(network, gateways)| (network, gateways[0]));
        for (destination, owner) in routes.hosts.keys().map(|&host| (host.into(), host)).chain(networks) {
            let route = routes.hosts[&owner];
            let (next_hop, node) = (route.link.remote, owner.to_string());
            self.routes.push(Route {
                destination,
                next_hop,
                hops: route.hops,
                cost: shown(route.cost),
                node,
                next_hop_name: "plain".into(),
            });
        }
        let end = |node: IpAddr| {
            if node == bridge.main_address() {
                Some(own)
            } else {
                routes.hosts.contains_key(&node).then_some(node)
            }
        };
        let link = |((a, b), cost): (_, Option<u32>)| {
            Some(TopologyLink { source: end(a)?, target: end(b)?, cost: shown(cost.unwrap_or(unit).into()) })
        };
        self.links.extend(router.known_links().into_iter().filter_map(link));
    }

    pub fn extend(&self, topology: &mut Topology) {
        let mut known: std::collections::BTreeSet<_> = topology.nodes.iter().map(|node| node.id).collect();
        let routers =
            self.links.iter().flat_map(|link| [link.source, link.target]).filter(|&id| known.insert(id));
        topology.nodes.extend(routers.map(|id| TopologyNode {
            id,
            label: id.to_string(),
            local_addresses: Vec::new(),
            properties: NodeProperties { plain: true, ..Default::default() },
        }));
        topology.links.extend(self.links.iter().cloned());
    }
}
