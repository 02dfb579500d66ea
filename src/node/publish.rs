//! Builds the forwarding table: at once when keys change, and at a bounded rate when routes do.

use std::sync::Arc;
use std::time::Duration;

use super::Node;
use crate::forward::{AddressBook, Path, Table};
use crate::time::Time;
use crate::trust::{Certificate, NodeId};

/// Recalculations are this far apart, and further in a large mesh, where each costs more.
const RECALCULATION_GAP: Duration = Duration::from_millis(2);
const RECALCULATION_GAP_PER_ROUTE: Duration = Duration::from_micros(200);

/// What awaits recalculation.
#[derive(Default)]
pub struct Stale {
    pub routes: bool,
    pub directory: bool,
    pub book: bool,
    not_before: Time,
}

impl Stale {
    pub fn deadline(&self) -> Time {
        if self.routes || self.directory || self.book { self.not_before } else { Time::NEVER }
    }
}

impl Node {
    pub(super) fn refresh_table(&mut self, now: Time) {
        let changes = self.router.poll_changes();
        self.stale.routes |= changes.routes;
        self.stale.directory |= changes.notes;
        self.stale.book |= changes.gateways;

        let book = if self.stale.deadline() <= now { self.recalculate(now) } else { None };
        if self.overlay.poll_changed() || book.is_some() {
            self.table = Arc::new(Table {
                generation: self.table.generation + 1,
                book: book.unwrap_or_else(|| self.table.book.clone()),
                sessions: self
                    .overlay
                    .sessions()
                    .map(|session| (session.terms.local_index, session.clone()))
                    .collect(),
                paths: self
                    .routes
                    .hosts
                    .keys()
                    .filter_map(|&address| self.path(NodeId::from_address(address)?))
                    .collect(),
            });
        }
    }

    /// A peer's own word in a handshake is newer than what the mesh has heard of it.
    pub(super) fn certificate(&self, id: NodeId) -> Option<&Arc<Certificate>> {
        let neighbor = self.overlay.peer(id).filter(|peer| peer.link.is_some());
        neighbor.map(|peer| peer.certificate()).or_else(|| self.directory.certificate(id))
    }

    /// The members that we have a route to.
    pub(super) fn reachable(&self) -> impl Iterator<Item = &Arc<Certificate>> {
        self.routes.hosts.keys().filter_map(|&address| self.certificate(NodeId::from_address(address)?))
    }

    /// Returns a new book, unless nothing turns out to have changed.
    fn recalculate(&mut self, now: Time) -> Option<Arc<AddressBook>> {
        let stale = std::mem::take(&mut self.stale);
        let before = stale.routes.then(|| std::mem::replace(&mut self.routes, self.router.routes()));
        self.stale.not_before =
            now + RECALCULATION_GAP + RECALCULATION_GAP_PER_ROUTE * self.routes.hosts.len() as u32;
        if stale.directory {
            self.directory.update(&self.identity.mesh, &self.router, |member| {
                self.overlay.handle_restart(member.certificate.id, member.boot)
            });
        }
        (stale.directory || stale.book || before.is_some_and(|before| before != self.routes))
            .then(|| Arc::new(self.build_book()))
    }

    fn build_book(&mut self) -> AddressBook {
        let certificates: rustc_hash::FxHashMap<_, _> =
            self.reachable().map(|member| (member.id.address(), member.clone())).collect();
        let offers = self.router.gateways(&self.routes).into_iter().map(|(network, gateways)| {
            (
                network,
                gateways.iter().filter_map(|gateway| certificates.get(gateway).map(Arc::as_ref)).collect(),
            )
        });
        AddressBook {
            remote: self.gateways.choose(offers),
            own: self.identity.certificate.clone(),
            members: self
                .reachable()
                .flat_map(|member| member.addresses().map(|address| (address, member.id)))
                .collect(),
            served: self.announced.iter().map(|&network| (network, ())).collect(),
        }
    }

    fn path(&self, destination: NodeId) -> Option<(NodeId, Path)> {
        let route = self.routes.hosts.get(&destination.address())?;
        let next_hop = self.overlay.peer(NodeId::from_address(route.link.remote)?)?;
        let path = Path {
            hop: next_hop.session.clone(),
            endpoint: next_hop.link.as_ref()?.endpoint,
            end: self.overlay.peer(destination).map(|peer| peer.session.clone()),
            hops: route.hops,
        };
        Some((destination, path))
    }
}
