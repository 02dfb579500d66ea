//! What the bridge's thread tells the control plane about the plain network.
//!
//! Plain routers have no names, so their main addresses stand in for those.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::egress::Egress;
use crate::node::status::LinkTransport;
use crate::node::status::{Neighbor, NodeProperties, Route, Topology, TopologyLink, TopologyNode};
use crate::olsr::wire::Quality;
use crate::olsr::{Dialect, PORT};
use crate::plain::Bridge;

/// The link quality that stands for no loss at all.
const PERFECT_QUALITY: f64 = 255.0;

#[derive(Default)]
pub struct Report {
    /// The plain networks that this node is to announce in the mesh.
    pub imports: Vec<IpNetwork>,
    pub neighbors: Vec<Neighbor>,
    pub routes: Vec<Route>,
    links: Vec<TopologyLink>,
}

impl Report {
    /// Adds what the router of one IP version knows. `own` is this node's address in the mesh's topology.
    pub fn add_router(&mut self, bridge: &Bridge, egress: &Egress, own: IpAddr) {
        self.add_neighbors(bridge, egress);
        self.add_routes(bridge);
        self.add_links(bridge, own);
    }

    /// Adds the plain routers and their links to the mesh's `topology`.
    pub fn add_to_topology(&self, topology: &mut Topology) {
        let mut known: BTreeSet<_> = topology.nodes.iter().map(|node| node.id).collect();
        for id in self.links.iter().flat_map(|link| [link.source, link.target]) {
            if known.insert(id) {
                topology.nodes.push(TopologyNode {
                    id,
                    label: id.to_string(),
                    local_addresses: Vec::new(),
                    properties: NodeProperties { plain: true, ..Default::default() },
                });
            }
        }
        topology.links.extend_from_slice(&self.links);
    }

    fn add_neighbors(&mut self, bridge: &Bridge, egress: &Egress) {
        let unit = CostUnit::of(bridge);
        for (link, main_address, quality) in bridge.router.links() {
            let status = bridge.router.neighbor(main_address);
            self.neighbors.push(Neighbor {
                name: main_address.to_string(),
                address: main_address,
                endpoint: (link.remote, PORT).into(),
                symmetric: status.symmetric,
                mpr: status.mpr,
                mpr_selector: status.mpr_selector,
                rtt_ms: 0.0,
                loss: quality.map_or(0.0, loss),
                cost: unit.shown_link_cost(quality.and_then(Quality::etx)),
                advertised: true,
                transport: LinkTransport::Plain,
                mtu: egress.port(link.local).map_or(0, |port| port.interface.mtu),
                cipher: "none".into(),
                handshakes: 0,
                sent_bytes: 0,
                received_bytes: 0,
                paths: Vec::new(),
            });
        }
    }

    /// Adds the route to each router, and to each announced network by its first gateway.
    fn add_routes(&mut self, bridge: &Bridge) {
        let unit = CostUnit::of(bridge);
        let route_by = |owner: IpAddr, destination: IpNetwork| {
            let route = bridge.routes.hosts[&owner];
            Route {
                destination,
                next_hop: route.link.remote,
                hops: route.hops,
                cost: unit.shown(route.cost),
                node: owner.to_string(),
                next_hop_name: "plain".into(),
            }
        };
        for &router in bridge.routes.hosts.keys() {
            self.routes.push(route_by(router, router.into()));
        }
        for (network, gateways) in bridge.router.gateways(&bridge.routes) {
            self.routes.push(route_by(gateways[0], network));
        }
    }

    /// Adds the links whose ends are both reachable.
    fn add_links(&mut self, bridge: &Bridge, own: IpAddr) {
        let unit = CostUnit::of(bridge);
        let id_in_topology = |router: IpAddr| {
            if router == bridge.main_address() {
                Some(own)
            } else if bridge.routes.hosts.contains_key(&router) {
                Some(router)
            } else {
                None
            }
        };
        for ((from, to), cost) in bridge.router.known_links() {
            if let Some(source) = id_in_topology(from)
                && let Some(target) = id_in_topology(to)
            {
                self.links.push(TopologyLink { source, target, cost: unit.shown_link_cost(cost) });
            }
        }
    }
}

/// What a router counts for one perfect hop. The user sees costs as multiples of that: as ETX, or as hops.
#[derive(Clone, Copy)]
struct CostUnit(u32);

impl CostUnit {
    fn of(bridge: &Bridge) -> Self {
        Self(if bridge.router.settings().dialect == Dialect::Lq { Quality::UNIT } else { 1 })
    }

    fn shown(self, cost: u64) -> f64 {
        round_to_thousandths(cost as f64 / f64::from(self.0))
    }

    /// A link whose cost is not known counts as one perfect hop.
    fn shown_link_cost(self, cost: Option<u32>) -> f64 {
        self.shown(cost.unwrap_or(self.0).into())
    }
}

/// Returns the share of round trips that a link loses.
fn loss(quality: Quality) -> f64 {
    let delivery = f64::from(quality.lq) * f64::from(quality.nlq) / (PERFECT_QUALITY * PERFECT_QUALITY);
    round_to_thousandths(1.0 - delivery)
}

fn round_to_thousandths(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}
