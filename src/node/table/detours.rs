//! Gives a detour to each path whose first link has fallen silent.

use super::routes::RoutingTable;
use crate::forward::{Detour, Path, Table, Tunnel};
use crate::olsr::{Alternates, Route, Router};
use crate::overlay::{LinkPath, Overlay};
use crate::trust::NodeId;

/// If more links than this are silent at once, the node is probably overloaded itself, and must not add work.
const MAX_SILENT_LINKS: usize = 4;

/// A detour takes a standby path of the same link if there is one. Failing that it takes OLSR's route in
/// place of a shortcut, and an alternate in place of an OLSR link.
pub fn add(table: &mut Table, router: &Router, overlay: &Overlay, routes: &RoutingTable) {
    let silent: Vec<_> = overlay.links().filter(|(_, link)| link.is_silent()).collect();
    if silent.len() > MAX_SILENT_LINKS {
        return;
    }
    for (neighbor, link) in silent {
        let standby = link.standby_for_copies();
        let needs_alternates = standby.is_none() && link.announced.is_some();
        let alternates = needs_alternates.then(|| router.alternates(neighbor.address())).flatten();
        for (&destination, path) in
            table.paths.iter_mut().filter(|(_, path)| path.next_hop.terms.peer.id == neighbor)
        {
            let detour = match (standby, &alternates) {
                (Some(standby), _) => {
                    path_by(overlay, neighbor, standby, path.hops).map(|path| Detour { path, tunnel: None })
                }
                (None, Some(alternates)) => by_alternate(overlay, alternates, destination),
                (None, None) => routes
                    .olsr_routes()
                    .hosts
                    .get(&destination.address())
                    .and_then(|&route| by_route(overlay, route, None)),
            };
            path.detour = detour.map(Box::new);
        }
    }
}

fn by_alternate(overlay: &Overlay, alternates: &Alternates, destination: NodeId) -> Option<Detour> {
    let alternate = alternates.to(destination.address())?;
    let tunnel = match alternate.tunnel {
        Some([end, next_hop]) => {
            Some(Tunnel { end: NodeId::from_address(end)?, next_hop: NodeId::from_address(next_hop)? })
        }
        None => None,
    };
    by_route(overlay, alternate.route, tunnel)
}

fn by_route(overlay: &Overlay, route: Route, tunnel: Option<Tunnel>) -> Option<Detour> {
    let neighbor = NodeId::from_address(route.link.remote)?;
    let link = overlay.link(neighbor).filter(|link| link.is_up() && !link.is_silent())?;
    Some(Detour { path: path_by(overlay, neighbor, link.path(), route.hops)?, tunnel })
}

/// Returns a path of this many `hops` for relaying, which starts with one `way` to a neighbour.
pub fn path_by(overlay: &Overlay, neighbor: NodeId, way: &LinkPath, hops: u16) -> Option<Path> {
    Some(Path {
        next_hop: overlay.peer(neighbor)?.session.clone(),
        endpoint: way.endpoint,
        mtu: way.mtu(),
        end_to_end: None,
        hops,
        in_use: None,
        detour: None,
    })
}
