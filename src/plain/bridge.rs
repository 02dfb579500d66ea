//! This node as a router in the plain network, for one address family.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnetwork::IpNetwork;

use super::border::{Border, NextHop};
use super::frame::Mac;
use crate::cursor::Malformed;
use crate::forward::AddressBook;
use crate::olsr::{self, LinkId, Router, Routes};
use crate::time::Time;

/// Recalculations are at least this far apart.
const RECALCULATION_GAP: Duration = Duration::from_millis(20);
/// The gap between recalculations grows by this for each route.
const RECALCULATION_GAP_PER_ROUTE: Duration = Duration::from_micros(500);

/// A router on the plain network, which announces the mesh there and works out where packets go.
pub struct Bridge {
    pub router: Router,
    /// The router's table, as of the last recalculation.
    pub routes: Routes,
    /// The router's interface addresses. The first is this node's address in the mesh, if it has one of the
    /// family, so that the overlay is its first OLSR interface.
    addresses: Vec<IpAddr>,
    /// Each neighbour's MAC address. It comes from the frames of its OLSR packets, so no kernel table is
    /// needed.
    macs: BTreeMap<LinkId, Mac>,
    book: Arc<AddressBook>,
    /// Whether anything that the findings depend on has changed since the last recalculation.
    is_stale: bool,
    /// No recalculation happens before this.
    next_recalculation: Time,
}

/// The result of a recalculation.
#[derive(Default)]
pub struct Findings {
    /// The networks that the mesh can reach through this node.
    pub imports: Vec<IpNetwork>,
    /// The forwarding table: the next hop toward each network.
    pub next_hops: BTreeMap<IpNetwork, NextHop>,
}

impl Bridge {
    /// `interfaces` are at least one address, all of one family. `clock` is the wall clock in seconds.
    pub fn new(
        now: Time,
        book: Arc<AddressBook>,
        interfaces: &[IpAddr],
        routing: olsr::Settings,
        clock: u64,
        seed: u64,
    ) -> Self {
        let in_mesh = book.own.addresses().find(|own| own.is_ipv4() == interfaces[0].is_ipv4());
        let addresses: Vec<_> = in_mesh.into_iter().chain(interfaces.iter().copied()).collect();
        let mut router = Router::new(now, addresses[0], &addresses[1..], routing, seed);
        router.number_by_clock(clock);
        Self {
            router,
            routes: Routes::default(),
            addresses,
            macs: BTreeMap::new(),
            book,
            is_stale: true,
            next_recalculation: now,
        }
    }

    pub fn main_address(&self) -> IpAddr {
        self.addresses[0]
    }

    /// Takes the mesh's current address book.
    pub fn set_book(&mut self, book: &Arc<AddressBook>) {
        self.is_stale |= !Arc::ptr_eq(&self.book, book);
        self.book = book.clone();
    }

    /// Takes an OLSR packet that came over `link`, in a frame from `mac`.
    pub fn handle_packet(
        &mut self,
        now: Time,
        link: LinkId,
        mac: Mac,
        packet: &[u8],
    ) -> Result<(), Malformed> {
        let outcome = self.router.handle_packet(now, link.local, link.remote, packet);
        if self.router.has_link(link) {
            let previous = self.macs.insert(link, mac);
            self.is_stale |= previous != Some(mac);
        }
        outcome
    }

    /// Declares every link of interface `local` lost.
    pub fn handle_interface_down(&mut self, now: Time, local: IpAddr) {
        let links: Vec<_> =
            self.router.links().map(|(link, ..)| link).filter(|link| link.local == local).collect();
        for link in links {
            self.router.handle_link_down(now, local, link.remote);
        }
    }

    /// Returns when `poll_findings` is next due.
    pub fn poll_timeout(&self) -> Time {
        let recalculation = if self.is_stale { self.next_recalculation } else { Time::NEVER };
        self.router.poll_timeout().min(recalculation)
    }

    /// Runs the router's timers, and returns new findings if a recalculation is due.
    pub fn poll_findings(&mut self, now: Time) -> Option<Findings> {
        if self.router.poll_timeout() <= now {
            self.router.handle_timeout(now);
        }
        let changes = self.router.poll_changes();
        self.is_stale |= changes.routes || changes.gateways;
        if !self.is_stale || now < self.next_recalculation {
            return None;
        }
        let findings = self.recalculate(now);
        self.next_recalculation =
            now + RECALCULATION_GAP + RECALCULATION_GAP_PER_ROUTE * findings.next_hops.len() as u32;
        self.is_stale = false;
        Some(findings)
    }

    /// Calculates the routes, and announces to the plain network what now crosses to it.
    fn recalculate(&mut self, now: Time) -> Findings {
        self.routes = self.router.routes();
        self.macs.retain(|&link, _| self.router.has_link(link));
        let gateways = self.router.gateways(&self.routes);
        let border = Border::new(&self.book, &self.addresses, &self.routes, gateways);
        let exports = border.exports();
        self.router.set_networks(now, &exports);
        Findings { imports: border.imports(), next_hops: border.next_hops(&exports, &self.macs) }
    }
}
