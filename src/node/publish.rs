//! Builds the forwarding table: at once when keys change, and at a bounded rate when routes do.

use std::collections::BTreeMap;
use std::net::IpAddr;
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
        if id == self.own().id {
            return Some(&self.identity.certificate);
        }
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
        let own = self.identity.certificate.clone();
        let certificates: BTreeMap<_, _> =
            self.reachable().chain([&own]).map(|member| (member.id.address(), member.clone())).collect();
        let mut offers = self.router.gateways(&self.routes);
        self.announced
            .iter()
            .for_each(|&network| offers.entry(network).or_default().insert(0, own.id.address()));
        let with_certificates = |(network, gateways): (_, Vec<_>)| {
            (
                network,
                gateways.iter().filter_map(|gateway| certificates.get(gateway).map(Arc::as_ref)).collect(),
            )
        };
        let remote = self.gateways.choose(offers.into_iter().map(with_certificates));
        let has_family = |address: &IpAddr| own.addresses().any(|own| own.is_ipv4() == address.is_ipv4());
        AddressBook {
            remote,
            exit: self.exit().and_then(|exit| exit.addresses().find(has_family)),
            // Of two with one name, the lower address keeps it.
            names: certificates
                .values()
                .rev()
                .map(|member| (member.name().as_str().to_ascii_lowercase(), member.clone()))
                .collect(),
            members: self
                .reachable()
                .flat_map(|member| member.addresses().map(|address| (address, member.id)))
                .collect(),
            served: self.announced.iter().map(|&network| (network, ())).collect(),
            own,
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
