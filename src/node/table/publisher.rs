//! Assembles the immutable forwarding table that the packet threads read.

use std::sync::Arc;

use super::detours::{self, path_by};
use super::roster::Roster;
use super::route_log;
use super::routes::{NextHop, RoutingTable};
use crate::forward::multicast::Plan;
use crate::forward::{AddressBook, Path, Table};
use crate::node::members::Directory;
use crate::olsr::Router;
use crate::overlay::{Gates, Overlay};
use crate::trust::{Certificate, NodeId};

/// Holds the newest forwarding table, and hands each one out once.
pub struct Publisher {
    table: Arc<Table>,
    /// The serial that `poll_table` last returned.
    polled_serial: u64,
}

impl Publisher {
    pub fn new(own: Arc<Certificate>, gates: Gates) -> Self {
        Self { table: Arc::new(Table { gates, ..Table::empty(own) }), polled_serial: 0 }
    }

    /// Starts again from an empty table, whose serial follows that of another publisher's `last`.
    pub fn continue_after(&mut self, last: &Table) {
        let own = self.table.book.own.clone();
        let gates = self.table.gates.clone();
        self.table = Arc::new(Table { serial: last.serial + 1, gates, ..Table::empty(own) });
    }

    /// Replaces the table with one that has the current keys and routes. Without a new book it keeps the
    /// last.
    pub fn publish(
        &mut self,
        new_book: Option<AddressBook>,
        multicast: Arc<Plan>,
        router: &Router,
        overlay: &Overlay,
        directory: &Directory,
        routes: &RoutingTable,
    ) {
        let book = new_book.map_or_else(|| self.table.book.clone(), Arc::new);
        // A shortcut may lead to a member that OLSR has no route to.
        let destinations = routes.destinations().chain(overlay.links().map(|(id, _)| id));
        let mut table = Table {
            serial: self.table.serial + 1,
            gates: overlay.gates().clone(),
            sessions: overlay
                .sessions()
                .map(|session| (session.terms.local_index, session.clone()))
                .collect(),
            paths: destinations.filter_map(|id| Some((id, path_to(id, overlay, routes, &book)?))).collect(),
            endpoints: overlay
                .links()
                .flat_map(|(_, link)| link.paths())
                .map(|path| path.endpoint.remote.ip())
                .collect(),
            links: overlay
                .links()
                .filter(|(_, link)| link.is_up())
                .filter_map(|(id, link)| Some((id, path_by(overlay, id, link.path(), 1)?)))
                .collect(),
            book,
            is_on_demand: routes.is_on_demand(),
            multicast,
        };
        detours::add(&mut table, router, overlay, routes);
        route_log::log_changes(&self.table, &table, overlay, routes, Roster::new(overlay, directory, routes));
        self.table = Arc::new(table);
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// Returns the table if it is new since the last call.
    pub fn poll_table(&mut self) -> Option<Arc<Table>> {
        if self.polled_serial == self.table.serial {
            return None;
        }
        self.polled_serial = self.table.serial;
        Some(self.table.clone())
    }

    /// Replaces the table with one that a test has falsified.
    #[cfg(test)]
    pub fn force_table(&mut self, table: Table) {
        self.table = Arc::new(table);
    }
}

/// Returns the path to `destination`, if it has a next hop whose link is up.
fn path_to(
    destination: NodeId,
    overlay: &Overlay,
    routes: &RoutingTable,
    book: &AddressBook,
) -> Option<Path> {
    let NextHop { neighbor, hops } = routes.next_hop(overlay, destination)?;
    let link = overlay.link(neighbor).filter(|link| link.is_up())?;
    let session = overlay.peer(destination).map(|peer| peer.session.clone());
    Some(Path {
        // Packets must not be sealed for a member that has taken the destination's address without the right.
        end_to_end: session.filter(|session| !book.address_conflict_losers.contains(&session.terms.peer.key)),
        // A route to a neighbour lasts without traffic.
        in_use: if hops > 1 { routes.usage_flag(destination) } else { None },
        ..path_by(overlay, neighbor, link.path(), hops)?
    })
}
