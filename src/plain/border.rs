//! Which networks cross between the mesh and the plain network.
//!
//! Several bridges may join the same two. A network must then never come back to the side that it left, or
//! it would keep itself alive. A bridge's main address is its address in the mesh, so bridges can recognise
//! each other.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::frame::Mac;
use crate::forward::{AddressBook, Served};
use crate::olsr::{LinkId, Routes};

/// The length of 0.0.0.0/8 and ::/8. A shorter prefix that starts with zeros is a route to the Internet.
const RESERVED_ZERO_PREFIX: u8 = 8;
/// The first 16 bits of fe80::/10. From there up, IPv6 addresses are link-local, site-local or multicast.
const FIRST_SCOPED_V6: u16 = 0xfe80;

/// Where a packet goes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextHop {
    /// It goes into the overlay.
    Mesh,
    /// It goes to `mac`, out of the interface that has the address `local`.
    Neighbor { local: IpAddr, mac: Mac },
}

/// The two sides of a bridge at one moment.
pub struct Border<'a> {
    book: &'a AddressBook,
    /// The interface addresses of our plain router, the main address first.
    own: &'a [IpAddr],
    /// The routes within the plain network.
    routes: &'a Routes,
    /// The plain network's own hosts and networks, each with the router that has it.
    native: BTreeMap<IpNetwork, IpAddr>,
    /// The networks that only other bridges of our mesh announce there, each with the nearest such bridge.
    reflected: BTreeMap<IpNetwork, IpAddr>,
}

/// Whether `network` means something only on one host or one link, so that no router may pass it on.
fn is_martian(network: IpNetwork) -> bool {
    let is_long = network.prefix() >= RESERVED_ZERO_PREFIX;
    match network.ip() {
        IpAddr::V4(address) => {
            let is_reserved = address.octets()[0] == 0 && is_long || address.is_broadcast();
            is_reserved || address.is_loopback() || address.is_multicast() || address.is_link_local()
        }
        IpAddr::V6(address) => {
            let is_reserved = address.segments()[0] == 0 && is_long;
            is_reserved || address.segments()[0] >= FIRST_SCOPED_V6
        }
    }
}

impl<'a> Border<'a> {
    /// `gateways` holds the routers that announce each network on the plain side, nearest first.
    pub fn new(
        book: &'a AddressBook,
        own: &'a [IpAddr],
        routes: &'a Routes,
        gateways: BTreeMap<IpNetwork, Vec<IpAddr>>,
    ) -> Self {
        let mut native = BTreeMap::new();
        let mut reflected = BTreeMap::new();
        for (network, gateways) in gateways {
            match gateways.iter().find(|&&gateway| !book.is_in_mesh(gateway)) {
                Some(&gateway) => native.insert(network, gateway),
                None => reflected.insert(network, gateways[0]),
            };
        }
        native.extend(routes.hosts.keys().map(|&host| (host.into(), host)));
        let is_own = |network| own.iter().any(|&address| IpNetwork::from(address) == network);
        native
            .retain(|&network, _| !book.is_within_mesh(network) && !is_martian(network) && !is_own(network));
        Self { book, own, routes, native, reflected }
    }

    /// Returns what we announce to the mesh: the plain network's own networks, and our interfaces there.
    pub fn imports(&self) -> Vec<IpNetwork> {
        let interfaces = self.own.iter().filter(|&&own| !self.book.is_in_mesh(own)).map(|&own| own.into());
        self.native.keys().copied().chain(interfaces).collect()
    }

    /// Returns what we announce to the plain network, in order: every member's address, and those networks
    /// that we can reach through the mesh and that our certificate grants.
    pub fn exports(&self) -> Vec<IpNetwork> {
        let book = self.book;
        let own_networks = book
            .served
            .iter()
            .filter(|&(_, &served)| served == Served::AsGateway)
            .map(|(network, _)| network);
        let networks = self.remote_networks().into_iter().chain(own_networks);
        let mut exports: BTreeSet<_> = networks.filter(|&network| book.own.may_announce(network)).collect();

        let members = book.members.keys().copied().chain(book.own.addresses());
        exports.extend(members.filter(|address| !self.own.contains(address)).map(IpNetwork::from));
        exports.into_iter().filter(|network| network.is_ipv4() == self.own[0].is_ipv4()).collect()
    }

    /// Returns the networks that other members announce, without those that come from this plain network.
    fn remote_networks(&self) -> Vec<IpNetwork> {
        let book = self.book;
        let mut bridges_here = BTreeSet::from([book.own.id]);
        for (address, &member) in &book.members {
            if self.routes.hosts.contains_key(address) {
                bridges_here.insert(member);
            }
        }
        let mut networks = Vec::new();
        for (network, gateways) in book.remote.iter() {
            let is_from_here = gateways.is_plain && gateways.all.iter().any(|id| bridges_here.contains(id));
            if !is_from_here && !self.native.contains_key(&network) {
                networks.push(network);
            }
        }
        networks
    }

    /// Returns the next hop toward each network. Where a network is of two kinds, our own export wins over
    /// the plain network's, and that wins over another bridge's.
    pub fn next_hops(
        &self,
        exports: &[IpNetwork],
        macs: &BTreeMap<LinkId, Mac>,
    ) -> BTreeMap<IpNetwork, NextHop> {
        let mut next_hops = BTreeMap::new();
        let reflected = self.reflected.iter().filter(|&(&network, _)| !self.book.is_within_mesh(network));
        for (&network, router) in reflected.chain(&self.native) {
            if let Some(route) = self.routes.hosts.get(router)
                && let Some(&mac) = macs.get(&route.link)
            {
                next_hops.insert(network, NextHop::Neighbor { local: route.link.local, mac });
            }
        }
        next_hops.extend(exports.iter().map(|&network| (network, NextHop::Mesh)));
        next_hops
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn martians_are_refused_and_routes_to_the_internet_are_not() {
        for network in [
            "0.0.0.0/8",
            "127.0.0.1/32",
            "169.254.0.0/16",
            "255.255.255.255/32",
            "239.0.0.0/8",
            "::1/128",
            "fe80::/64",
            "ff02::/16",
        ] {
            assert!(is_martian(network.parse().unwrap()), "{network}");
        }
        for network in ["0.0.0.0/0", "0.0.0.0/1", "10.0.0.0/8", "::/0", "fd00::/8"] {
            assert!(!is_martian(network.parse().unwrap()), "{network}");
        }
    }
}
