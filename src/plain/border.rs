//! Which networks cross between the mesh and the plain network.
//!
//! Several bridges may join the same two. A network must then never come back to the side that it
//! left, or it would keep itself alive. A bridge's main address is its address in the mesh, so each can tell the others.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::NextHop;
use super::frame::Mac;
use crate::forward::AddressBook;
use crate::olsr::{LinkId, Routes};

pub struct Border<'a> {
    book: &'a AddressBook,
    own: &'a [IpAddr],
    routes: &'a Routes,
    /// The plain network's own hosts and networks, each with the router that has it.
    native: BTreeMap<IpNetwork, IpAddr>,
    /// What other bridges of our mesh announce there.
    reflected: BTreeMap<IpNetwork, IpAddr>,
}

/// Whether it means something only on one host or one link.
fn is_special(network: IpNetwork) -> bool {
    match network.ip() {
        IpAddr::V4(address) => {
            matches!(address.octets(), [127 | 224..=239, ..] | [169, 254, ..])
                || (address.octets()[0] == 0 && network.prefix() >= 8)
        }
        IpAddr::V6(address) => {
            address.segments()[0] >= 0xfe80 || (address.segments()[0] == 0 && network.prefix() >= 8)
        }
    }
}

impl<'a> Border<'a> {
    pub fn new(
        book: &'a AddressBook,
        own: &'a [IpAddr],
        routes: &'a Routes,
        gateways: BTreeMap<IpNetwork, Vec<IpAddr>>,
    ) -> Self {
        let (mut native, mut reflected) = (BTreeMap::new(), BTreeMap::new());
        for (network, gateways) in gateways {
            match gateways.iter().find(|&&gateway| !book.is_in_mesh(gateway)) {
                Some(&gateway) => native.insert(network, gateway),
                None => reflected.insert(network, gateways[0]),
            };
        }
        native.extend(routes.hosts.keys().map(|&host| (host.into(), host)));
        native.retain(|&network, _| !book.is_within_mesh(network) && !is_special(network));
        Self { book, own, routes, native, reflected }
    }

    pub fn imports(&self) -> Vec<IpNetwork> {
        let interfaces = self.own.iter().filter(|&&own| !self.book.is_in_mesh(own)).map(|&own| own.into());
        self.native.keys().copied().chain(interfaces).collect()
    }

    /// Every member's address, and the networks that we can reach through the mesh and are granted.
    pub fn exports(&self) -> Vec<IpNetwork> {
        let book = self.book;
        let present = book.members.iter().filter(|(address, _)| self.routes.hosts.contains_key(address));
        let present: BTreeSet<_> = present.map(|(_, &id)| id).chain([book.own.id]).collect();
        let remote = book.remote.iter().filter(|(network, gateways)| {
            let is_from_here = gateways.is_plain && gateways.all.iter().any(|id| present.contains(id));
            !is_from_here && !self.native.contains_key(network)
        });
        let announced = book.served.iter().filter(|&(_, &is_plain)| !is_plain).map(|(network, _)| network);
        let networks = remote
            .map(|(network, _)| network)
            .chain(announced)
            .filter(|&network| book.own.may_announce(network));
        let members = book
            .members
            .keys()
            .copied()
            .chain(book.own.addresses())
            .filter(|address| !self.own.contains(address));
        let all = networks
            .chain(members.map(IpNetwork::from))
            .filter(|network| network.is_ipv4() == self.own[0].is_ipv4());
        BTreeSet::from_iter(all).into_iter().collect()
    }

    pub fn ways(&self, exports: &[IpNetwork], macs: &BTreeMap<LinkId, Mac>) -> BTreeMap<IpNetwork, NextHop> {
        let toward = |(&network, router): (&IpNetwork, &IpAddr)| {
            let link = self.routes.hosts.get(router)?.link;
            Some((network, NextHop::Neighbor { local: link.local, mac: *macs.get(&link)? }))
        };
        // Of two ways to one network, the later here wins.
        let reflected = self
            .reflected
            .iter()
            .filter(|(network, _)| !self.book.is_within_mesh(**network))
            .filter_map(toward);
        reflected
            .chain(self.native.iter().filter_map(toward))
            .chain(exports.iter().map(|&network| (network, NextHop::Mesh)))
            .collect()
    }
}
