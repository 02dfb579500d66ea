//! Explains in the debug log how the routes of one forwarding table differ from those of the one before.

use std::collections::BTreeSet;

use tracing::{Level, debug};

use super::roster::Roster;
use super::routes::RoutingTable;
use crate::forward::{Path, Table};
use crate::overlay::Overlay;
use crate::trust::{Certificate, NodeId};

/// Logs each route that has appeared, changed its next hop or gone. It does nothing unless debug logging is
/// on.
pub fn log_changes(before: &Table, after: &Table, overlay: &Overlay, routes: &RoutingTable, roster: Roster) {
    if !tracing::enabled!(Level::DEBUG) {
        return;
    }
    let destinations: BTreeSet<NodeId> = before.paths.keys().chain(after.paths.keys()).copied().collect();
    for id in destinations {
        match (before.paths.get(&id), after.paths.get(&id)) {
            (None, Some(new)) => debug!(
                peer = %roster.name(id),
                next_hop = %next_hop(new).name(),
                hops = new.hops,
                reason = why_chosen(id, overlay, routes),
                "route added"
            ),
            (Some(old), Some(new)) if next_hop(old).id != next_hop(new).id => debug!(
                peer = %roster.name(id),
                next_hop = %next_hop(new).name(),
                previous = %next_hop(old).name(),
                hops = new.hops,
                reason = why_broken(old, overlay).unwrap_or_else(|| why_chosen(id, overlay, routes)),
                "route changed"
            ),
            (Some(old), None) => debug!(
                peer = %roster.name(id),
                next_hop = %next_hop(old).name(),
                hops = old.hops,
                reason = why_broken(old, overlay).unwrap_or_else(|| why_absent(id, routes)),
                "route removed"
            ),
            _ => {}
        }
    }
}

fn next_hop(path: &Path) -> &Certificate {
    &path.next_hop.terms.peer
}

fn why_chosen(destination: NodeId, overlay: &Overlay, routes: &RoutingTable) -> &'static str {
    match routes.shortcut_cost(overlay, destination) {
        Some(_) => "a shortcut is the best path",
        None => "it is OLSR's best route",
    }
}

/// Returns a reason if an old path can no longer be used at all.
fn why_broken(old: &Path, overlay: &Overlay) -> Option<&'static str> {
    match overlay.link(next_hop(old).id) {
        Some(link) if link.is_up() => None,
        _ => Some("the link to the old next hop is down"),
    }
}

fn why_absent(destination: NodeId, routes: &RoutingTable) -> &'static str {
    match routes.cost(destination) {
        Some(_) => "the link to OLSR's next hop is down",
        None => "OLSR has no route",
    }
}
