//! Unencrypted OLSR with other routers, and its border with the mesh.
//!
//! The plain network is a routing domain of its own, with one [`Bridge`] for each address family. None of
//! its messages enters the overlay and none of the overlay's leaves: each side sees the other only as
//! networks that this node announces (`border`). Packets cross as `frame`s, each having had its `hop`.

mod border;
pub mod frame;
pub mod hop;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnetwork::IpNetwork;

use self::border::Border;
use self::frame::Mac;
use crate::cursor::Malformed;
use crate::forward::AddressBook;
use crate::olsr::{
    self, Dialect, Flooding, LinkId, Metric, Mode, Period, Router, Routes, TcRedundancy, Timers,
};
use crate::time::Time;

pub const DIALECTS: [(&str, Dialect); 2] = [("lq", Dialect::Lq), ("rfc", Dialect::Rfc)];
/// olsrd holds a message for up to 2 s at each hop, and no flood is repaired, so links are promised this
/// many times as long. Networks are not: nothing but expiry withdraws an HNA.
const HOLD_FACTOR: u32 = 8;
/// Recalculations are this far apart, and further in a large network.
const RECALCULATION_GAP: Duration = Duration::from_millis(20);
const RECALCULATION_GAP_PER_ROUTE: Duration = Duration::from_micros(500);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub interfaces: Vec<String>,
    pub dialect: Dialect,
}

/// The overlay's intervals and willingness, with what olsrd needs.
pub fn routing(overlay: &olsr::Settings, dialect: Dialect) -> olsr::Settings {
    let longer = |period: Period| Period { hold: period.hold * HOLD_FACTOR, ..period };
    olsr::Settings {
        dialect,
        mode: Mode::Olsr,
        timers: Timers::Rfc,
        metric: if dialect == Dialect::Lq { Metric::Quality } else { Metric::Hops },
        flooding: Flooding::FirstCopy,
        tc_redundancy: TcRedundancy::AllNeighbors,
        // A link that ETX still uses may lose many HELLOs in a row.
        hello: Period {
            hold: overlay.hello.hold * if dialect == Dialect::Lq { 3 } else { 1 },
            ..overlay.hello
        },
        tc: longer(overlay.tc),
        mid: longer(overlay.mid),
        ..overlay.clone()
    }
}

/// Where a packet goes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextHop {
    Mesh,
    /// Out of the interface that has this address.
    Neighbor {
        local: IpAddr,
        mac: Mac,
    },
}

pub struct Bridge {
    pub router: Router,
    pub routes: Routes,
    /// This node's address in the mesh if it has one of the family, so that the overlay is its first
    /// OLSR interface. The others follow.
    addresses: Vec<IpAddr>,
    /// From the frames that HELLOs came in, so that no kernel table is needed.
    macs: BTreeMap<LinkId, Mac>,
    book: Arc<AddressBook>,
    is_stale: bool,
    not_before: Time,
}

/// What a recalculation has found.
#[derive(Default)]
pub struct Findings {
    /// What the mesh can reach through this node.
    pub imports: Vec<IpNetwork>,
    pub ways: BTreeMap<IpNetwork, NextHop>,
}

impl Bridge {
    /// `interfaces` are at least one address, of one family. `clock` is in seconds.
    pub fn new(
        now: Time,
        book: Arc<AddressBook>,
        interfaces: &[IpAddr],
        routing: olsr::Settings,
        clock: u64,
        seed: u64,
    ) -> Self {
        let main = book.own.addresses().find(|own| own.is_ipv4() == interfaces[0].is_ipv4());
        let addresses: Vec<_> = main.into_iter().chain(interfaces.iter().copied()).collect();
        let mut router = Router::new(now, addresses[0], &addresses[1..], routing, seed);
        router.number_by_clock(clock);
        Self {
            router,
            routes: Routes::default(),
            addresses,
            macs: BTreeMap::new(),
            book,
            is_stale: true,
            not_before: now,
        }
    }

    pub fn main_address(&self) -> IpAddr {
        self.addresses[0]
    }

    pub fn set_book(&mut self, book: &Arc<AddressBook>) {
        self.is_stale |= !Arc::ptr_eq(&self.book, book);
        self.book = book.clone();
    }

    pub fn handle_packet(
        &mut self,
        now: Time,
        link: LinkId,
        mac: Mac,
        packet: &[u8],
    ) -> Result<(), Malformed> {
        let outcome = self.router.handle_packet(now, link.local, link.remote, packet);
        if self.router.has_link(link) {
            self.is_stale |= self.macs.insert(link, mac) != Some(mac);
        }
        outcome
    }

    pub fn handle_interface_down(&mut self, now: Time, local: IpAddr) {
        let links: Vec<_> =
            self.router.links().map(|(link, ..)| link).filter(|link| link.local == local).collect();
        links.into_iter().for_each(|link| self.router.handle_link_down(now, local, link.remote));
    }

    pub fn poll_timeout(&self) -> Time {
        self.router.poll_timeout().min(if self.is_stale { self.not_before } else { Time::NEVER })
    }

    /// Does what is due.
    pub fn poll_findings(&mut self, now: Time) -> Option<Findings> {
        if self.router.poll_timeout() <= now {
            self.router.handle_timeout(now);
        }
        let changes = self.router.poll_changes();
        self.is_stale |= changes.routes || changes.gateways;
        if !self.is_stale || now < self.not_before {
            return None;
        }
        self.routes = self.router.routes();
        self.macs.retain(|&link, _| self.router.has_link(link));
        let border =
            Border::new(&self.book, &self.addresses, &self.routes, self.router.gateways(&self.routes));
        let exports = border.exports();
        self.router.set_networks(now, &exports);
        let findings = Findings { imports: border.imports(), ways: border.ways(&exports, &self.macs) };
        self.not_before = now + RECALCULATION_GAP + RECALCULATION_GAP_PER_ROUTE * findings.ways.len() as u32;
        self.is_stale = false;
        Some(findings)
    }
}
