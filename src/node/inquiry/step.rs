//! One step of a trace: where a node sends packets for a destination, and why.

use crate::forward::Path;
use crate::node::table::RoutingTable;
use crate::olsr::{Router, Routes};
use crate::overlay::Overlay;
use crate::trust::NodeId;

/// Where one node sends packets for a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub next_hop: NodeId,
    /// Whether the link to the next hop runs over TCP.
    pub is_tcp: bool,
    /// The number of hops from the node to the destination.
    pub hops: u16,
    /// The cost of the path from the node to the destination.
    pub cost: u64,
    pub reason: Reason,
}

/// Why a node has chosen a next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// It is the best route in the whole mesh. The best route by another neighbour, if any, comes with it.
    Best(Option<Alternative>),
    /// It is a direct path that only its two ends use.
    Shortcut,
    /// It is the best route within the node's own cluster.
    WithinCluster,
    /// It leads toward this head of the destination's cluster.
    TowardHead(NodeId),
    /// The reactive mode found it on demand.
    OnDemand,
}

/// The route that a node would use without its link to the chosen next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Alternative {
    pub next_hop: NodeId,
    pub cost: u64,
}

impl Step {
    /// Explains this node's `path` to `destination`. That can take a whole route calculation.
    pub fn explain(
        destination: NodeId,
        path: &Path,
        router: &Router,
        overlay: &Overlay,
        routes: &RoutingTable,
    ) -> Option<Self> {
        let next_hop = path.next_hop.terms.peer.id;
        let (cost, reason) = match routes.shortcut_cost(overlay, destination) {
            Some(cost) => (cost, Reason::Shortcut),
            None => (routes.cost(destination)?, reason_for_route(router, destination, next_hop)),
        };
        Some(Self { next_hop, is_tcp: path.endpoint.is_tcp, hops: path.hops, cost, reason })
    }
}

fn reason_for_route(router: &Router, destination: NodeId, next_hop: NodeId) -> Reason {
    if let Some(other_routes) = router.routes_avoiding(next_hop.address()) {
        return Reason::Best(alternative_in(&other_routes, destination));
    }
    if router.is_reactive() {
        return Reason::OnDemand;
    }
    match router.foreign_head_of(destination.address()).and_then(NodeId::from_address) {
        Some(head) => Reason::TowardHead(head),
        None => Reason::WithinCluster,
    }
}

fn alternative_in(routes: &Routes, destination: NodeId) -> Option<Alternative> {
    let route = routes.hosts.get(&destination.address())?;
    Some(Alternative { next_hop: NodeId::from_address(route.link.remote)?, cost: route.cost })
}
