//! Builds the forwarding table: at once when keys change, and at a bounded rate when routes do.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::directory::usurps;
use super::{Event, Node};
use crate::forward::{AddressBook, Path, Table};
use crate::olsr::Metric;
use crate::time::{Time, TokenBucket};
use crate::trust::{AddressClaim, Certificate, NodeId};

/// Recalculations are this far apart, and further in a large mesh, where each costs more.
const RECALCULATION_GAP: Duration = Duration::from_millis(2);
const RECALCULATION_GAP_PER_ROUTE: Duration = Duration::from_micros(200);
/// Endless changes must not take all the CPU, whose lack would look like more changes. Each
/// recalculation uses up this much time for each route, from an allowance of so many seconds.
const RECALCULATION_COST_PER_ROUTE: Duration = Duration::from_millis(4);
const RECALCULATION_ALLOWANCE: u32 = 4;

/// Packets for a member that has lost its route wait this long for a repair.
const REPAIR_PATIENCE: Duration = Duration::from_secs(3);

/// What awaits recalculation.
#[derive(Default)]
pub struct Stale {
    pub routes: bool,
    pub directory: bool,
    pub book: bool,
    /// Our own node info, which is not paced.
    pub node_info: bool,
}

pub struct Pace {
    not_before: Time,
    allowance: TokenBucket,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            not_before: Time::ZERO,
            allowance: TokenBucket::new(Duration::from_secs(1), RECALCULATION_ALLOWANCE),
        }
    }
}

impl Pace {
    fn record(&mut self, now: Time, routes: u32) {
        self.allowance.record(now, RECALCULATION_COST_PER_ROUTE * routes);
        self.not_before = (now + RECALCULATION_GAP + RECALCULATION_GAP_PER_ROUTE * routes)
            .max(self.allowance.next_allowed());
    }
}

impl Node {
    pub(super) fn table_deadline(&self) -> Time {
        let Stale { routes, directory, book, .. } = self.stale;
        let due = if routes || directory || book {
            Time::ZERO
        } else {
            self.lost.values().copied().min().unwrap_or(Time::NEVER)
        };
        due.max(self.pace.not_before)
    }

    pub(super) fn refresh_table(&mut self, now: Time) {
        let changes = self.router.poll_changes();
        self.stale.routes |= changes.routes;
        self.stale.directory |= changes.node_infos;
        self.stale.book |= changes.gateways;

        let book = if self.table_deadline() <= now { self.recalculate(now) } else { None };
        if self.overlay.poll_changed() || book.is_some() {
            let book = book.unwrap_or_else(|| self.table.book.clone());
            self.table = Arc::new(Table {
                generation: self.table.generation + 1,
                sessions: self
                    .overlay
                    .sessions()
                    .map(|session| (session.terms.local_index, session.clone()))
                    .collect(),
                paths: self
                    .routed()
                    .chain(self.overlay.links().map(|(id, _)| id))
                    .filter_map(|id| Some((id, self.path(&book, id)?)))
                    .collect(),
                book,
                is_on_demand: self.router.is_reactive(),
            });
        }
    }

    /// A peer's own word in a handshake is newer than what the mesh has heard of it.
    pub(super) fn address_claim(&self, id: NodeId) -> Option<&Arc<AddressClaim>> {
        if id == self.own().id {
            return Some(self.overlay.address_claim());
        }
        let heard = self.directory.get(id).map(|member| &member.address_claim);
        let neighbor =
            self.overlay.peer(id).filter(|peer| peer.link.as_ref().is_some_and(|link| link.is_up()));
        let is_rightful = |its: &&Arc<AddressClaim>| {
            !heard.is_some_and(|heard| usurps(&its.certificate, &heard.certificate))
        };
        neighbor.map(|peer| &peer.address_claim).filter(is_rightful).or(heard)
    }

    pub(super) fn certificate(&self, id: NodeId) -> Option<&Arc<Certificate>> {
        self.address_claim(id).map(|address_claim| &address_claim.certificate)
    }

    fn routed(&self) -> impl Iterator<Item = NodeId> {
        self.routes.hosts.keys().filter_map(|&address| NodeId::from_address(address))
    }

    /// The members that we have a route to, or may get one to on demand.
    pub(super) fn reachable(&self) -> impl Iterator<Item = &Arc<Certificate>> {
        self.reachable_ids().filter_map(|id| self.certificate(id))
    }

    pub(super) fn reachable_ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        let on_demand = self.directory.members().filter(|_| self.router.is_reactive());
        BTreeSet::from_iter(self.routed().chain(on_demand.map(|member| member.certificate().id))).into_iter()
    }

    /// Returns a new book, unless nothing turns out to have changed.
    fn recalculate(&mut self, now: Time) -> Option<Arc<AddressBook>> {
        let stale = std::mem::take(&mut self.stale);
        self.stale.node_info = stale.node_info;
        let before = stale.routes.then(|| {
            let routes = self.router.routes();
            std::mem::replace(&mut self.routes, routes)
        });
        self.pace.record(now, self.routes.hosts.len() as u32);
        if self.router.is_reactive() {
            self.usage.follow(now, &self.router, &self.routes);
        }
        let has_given_up = self
            .lost
            .extract_if(.., |id, until| *until <= now || self.routes.hosts.contains_key(&id.address()))
            .count()
            > 0;
        let gone = before
            .iter()
            .filter(|_| !self.router.is_reactive())
            .flat_map(|before| before.hosts.keys())
            .filter(|address| !self.routes.hosts.contains_key(address));
        for id in gone.filter_map(|&address| NodeId::from_address(address)) {
            self.lost.insert(id, now + REPAIR_PATIENCE);
            if self.direct_paths {
                self.overlay.promote_shortcut(now, id);
            }
        }
        if stale.directory {
            self.update_directory(now);
        }
        let has_changed = stale.directory
            || stale.book
            || has_given_up
            || before.is_some_and(|before| before != self.routes);
        has_changed.then(|| Arc::new(self.build_book()))
    }

    fn update_directory(&mut self, now: Time) {
        for id in
            self.directory.update(&self.identity.mesh, &self.router, |member| self.overlay.is_revoked(member))
        {
            let Some(member) = self.directory.get(id) else { continue };
            let address_claim = member.address_claim.clone();
            self.overlay.handle_restart(id, address_claim.boot);
            self.events.extend(member.mismatch(self.router.settings()).map(Event::Mismatch));
            self.events.extend(
                address_claim
                    .certificate
                    .is_invited()
                    .then(|| Event::Invited(address_claim.certificate.clone())),
            );
            if self.direct_paths {
                self.mesher.set_published(now, id, member.endpoints.clone());
            }
            self.consider_rival(&address_claim, false);
        }
    }

    /// The shortcut to `destination`, if there is one that beats its route.
    pub(super) fn shortcut_cost(&self, destination: NodeId) -> Option<u64> {
        let link = self.overlay.link(destination).filter(|link| {
            self.direct_paths && link.is_up() && link.announced.is_none() && !link.quality.is_young()
        })?;
        let cost = if self.router.settings().metric == Metric::Hops { 1 } else { link.quality.cost().into() };
        self.routes.hosts.get(&destination.address()).is_none_or(|route| cost < route.cost).then_some(cost)
    }

    fn path(&self, book: &AddressBook, destination: NodeId) -> Option<Path> {
        let routed = || {
            self.routes
                .hosts
                .get(&destination.address())
                .and_then(|route| Some((NodeId::from_address(route.link.remote)?, route.hops)))
        };
        let (next_hop, hops) = self.shortcut_cost(destination).map(|_| (destination, 1)).or_else(routed)?;
        let link = self.overlay.link(next_hop).filter(|link| link.is_up())?;
        let session = |id| self.overlay.peer(id).map(|peer| peer.session.clone());
        Some(Path {
            hop: session(next_hop)?,
            endpoint: link.endpoint,
            mtu: link.mtu(),
            end: session(destination)
                .filter(|session| !book.address_conflict_losers.contains(&session.terms.peer.key)),
            hops,
            in_use: self.usage.flag(destination).filter(|_| hops > 1),
        })
    }
}
