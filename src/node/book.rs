//! Settles whose address, name and prefix is whose. Every node does it by the same order.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use super::Node;
use super::directory::usurps;
use super::gateways::Offer;
use crate::forward::{AddressBook, Unused};
use crate::trust::{AddressClaim, Certificate, NodeId};

impl Node {
    pub(super) fn build_book(&mut self) -> AddressBook {
        let own = self.identity.certificate.clone();
        let mut book = AddressBook {
            served: (self.bridged.iter().map(|&it| (it, true)))
                .chain(self.announced.iter().map(|&it| (it, false)))
                .collect(),
            rules: self.rules.clone(),
            address_conflict_losers: self.directory.address_conflict_losers().collect(),
            ..AddressBook::new(own.clone())
        };
        let mut ranked: Vec<_> =
            self.reachable_ids().chain([own.id]).filter_map(|id| self.address_claim(id)).collect();
        ranked.sort_by_key(|address_claim| address_claim.rank());
        let mut certificates = BTreeMap::<IpAddr, Arc<Certificate>>::new();
        for member in ranked.iter().map(|address_claim| &address_claim.certificate) {
            let holder_of = |address| certificates.get(&book.members.get(&address)?.address());
            if member.addresses().filter_map(holder_of).any(|holder| usurps(member, holder)) {
                book.address_conflict_losers.push(member.key);
            } else {
                member.addresses().for_each(|address| _ = book.members.entry(address).or_insert(member.id));
                certificates.insert(member.id.address(), member.clone());
            }
        }
        book.members.retain(|_, id| *id != own.id);
        for member in self.lost.keys().filter_map(|&id| self.certificate(id)) {
            member.addresses().for_each(|address| _ = book.members.entry(address).or_insert(member.id));
        }
        self.settle_names(&mut book, ranked);

        let offers = |mut offers: BTreeMap<_, Vec<_>>, ours: &[_], is_plain| {
            ours.iter().for_each(|&network| offers.entry(network).or_default().insert(0, own.id.address()));
            let certified = |gateway| certificates.get(&gateway).map(Arc::as_ref);
            offers.into_iter().map(move |(network, all)| Offer {
                network,
                gateways: all.into_iter().filter_map(certified).collect(),
                is_plain,
            })
        };
        let of_members = offers(self.router.gateways(&self.routes), &self.announced, false);
        let bridges = self.router.bridges(&self.routes);
        book.remote = self.gateways.choose(of_members.chain(offers(bridges.clone(), &self.bridged, true)));
        for (network, bridges) in
            bridges.into_iter().filter(|(network, _)| !self.gateways.chosen.contains_key(network))
        {
            let bridges = bridges.into_iter().filter_map(NodeId::from_address).collect();
            book.unused_plain.insert(
                network,
                Unused { bridges, is_refused: !self.gateways.policy.accepts_plain(network) },
            );
        }
        let has_family = |address: &IpAddr| own.addresses().any(|own| own.is_ipv4() == address.is_ipv4());
        book.exit = self.exit().and_then(|exit| exit.addresses().find(has_family));
        book
    }

    fn settle_names(&self, book: &mut AddressBook, mut ranked: Vec<&Arc<AddressClaim>>) {
        // On demand nobody knows who is still there, and the older holder of a name is the likelier to be gone.
        if self.router.is_reactive() {
            let holders = ranked.partition_point(|address_claim| !address_claim.certificate.is_invited());
            ranked[..holders]
                .sort_by_key(|address_claim| std::cmp::Reverse((address_claim.started, address_claim.boot)));
        }
        for member in ranked.into_iter().map(|address_claim| &address_claim.certificate) {
            let holder = book
                .names
                .entry(member.name().as_str().to_ascii_lowercase())
                .or_insert_with(|| member.clone());
            book.name_conflict_losers.extend((holder.id != member.id).then_some(member.id));
        }
    }
}
