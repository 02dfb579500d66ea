//! Builds the address book, which tells the packet threads whose each address, name and prefix is.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnetwork::IpNetwork;

use super::ownership::{Certificates, Ranking, assign_free_addresses};
use super::roster::Roster;
use super::routes::RoutingTable;
use crate::forward::firewall::Rule;
use crate::forward::{AddressBook, Served, UnusedPlainNetwork};
use crate::node::gateways::{GatewayChoice, GatewayPolicy, Offer, Origin};
use crate::olsr::{MAX_PREFIXES, Router};
use crate::packet::Scope;
use crate::time::Time;
use crate::trust::{Certificate, NodeId};

/// Prefixes, each with the OLSR addresses of the members that announce it, nearest first.
type Announcements = BTreeMap<IpNetwork, Vec<IpAddr>>;

/// Holds this node's own part of the address book, and joins it with what the mesh says.
pub struct BookBuilder {
    own: Arc<Certificate>,
    /// The prefixes that this node is a gateway to.
    announced: Vec<IpNetwork>,
    /// The plain networks that this node offers to the mesh as a bridge.
    bridged: Vec<IpNetwork>,
    rules: Option<Arc<[Rule]>>,
    gateways: GatewayChoice,
}

impl BookBuilder {
    pub fn new(own: Arc<Certificate>, policy: GatewayPolicy) -> Self {
        let gateways = GatewayChoice::new(own.id, policy);
        Self { own, announced: Vec::new(), bridged: Vec::new(), rules: None, gateways }
    }

    pub fn set_announced(&mut self, prefixes: Vec<IpNetwork>) {
        self.announced = prefixes;
    }

    /// Keeps those of the plain networks that this node is granted and accepts. Returns them if they differ
    /// from the last ones.
    pub fn set_bridged(&mut self, networks: &[IpNetwork]) -> Option<&[IpNetwork]> {
        let may_offer = |&network: &IpNetwork| {
            self.own.may_announce(network) && self.gateways.policy().accepts_plain(network)
        };
        let offered: Vec<_> = networks.iter().copied().filter(may_offer).take(MAX_PREFIXES).collect();
        if offered == self.bridged {
            return None;
        }
        self.bridged = offered;
        Some(&self.bridged)
    }

    pub fn set_gateway_policy(&mut self, policy: GatewayPolicy) {
        self.gateways.set_policy(policy);
    }

    pub fn set_rules(&mut self, rules: Option<Arc<[Rule]>>) {
        self.rules = rules;
    }

    pub fn rules(&self) -> Option<&Arc<[Rule]>> {
        self.rules.as_ref()
    }

    /// Returns the prefixes that this node is a gateway to.
    pub fn announced(&self) -> &[IpNetwork] {
        &self.announced
    }

    /// Returns the gateways that the last book uses.
    pub fn gateways(&self) -> &GatewayChoice {
        &self.gateways
    }

    /// Builds a book for the members that are reachable now, and chooses the gateways anew.
    pub fn build(
        &mut self,
        now: Time,
        roster: Roster,
        router: &Router,
        routes: &RoutingTable,
    ) -> AddressBook {
        let mut book = AddressBook {
            served: self.served(),
            rules: self.rules.clone(),
            address_conflict_losers: roster.id_conflict_losers().collect(),
            ..AddressBook::new(self.own.clone())
        };
        let admitted = self.enter_members(&mut book, roster, routes);

        let of_gateways = router.gateways(routes.olsr_routes());
        let of_bridges = router.bridges(routes.olsr_routes());
        let member_offers = self.offers(Origin::Member, of_gateways, &admitted);
        let plain_offers = self.offers(Origin::Plain, of_bridges.clone(), &admitted);
        book.remote =
            self.gateways.choose(now, member_offers.chain(plain_offers), |gateway| roster.presence(gateway));
        book.unused_plain = self.unused_plain(of_bridges);
        book.exit = self.exit_address(roster);
        book
    }

    /// Returns the prefixes that this node serves, each with how it reaches them.
    fn served(&self) -> Scope<Served> {
        let bridged = self.bridged.iter().map(|&network| (network, Served::Bridged));
        let announced = self.announced.iter().map(|&network| (network, Served::AsGateway));
        bridged.chain(announced).collect()
    }

    /// Enters the members' addresses and names. Returns the members that have lost no address conflict.
    fn enter_members<'a>(
        &self,
        book: &mut AddressBook,
        roster: Roster<'a>,
        routes: &RoutingTable,
    ) -> Certificates<'a> {
        let ids = roster.reachable_ids().into_iter().chain([self.own.id]);
        let mut ranking =
            Ranking::new(ids.filter_map(|id| roster.address_claim(id)).map(Arc::as_ref).collect());
        let admitted = ranking.assign_addresses(book);
        // This node competes for its addresses like any other, but the book lists only other members.
        book.members.retain(|_, id| *id != self.own.id);
        // A member that awaits repair stays in the book, so that packets for it wait and draw no error.
        for member in routes.awaiting_repair().filter_map(|id| roster.certificate(id)) {
            assign_free_addresses(book, member);
        }

        if routes.is_on_demand() {
            ranking.prefer_newest_secret_holders();
        }
        ranking.assign_names(book);
        admitted
    }

    /// Turns the other members' announcements and this node's own into offers from admitted members.
    fn offers<'a>(
        &self,
        origin: Origin,
        mut announcements: Announcements,
        admitted: &'a Certificates<'a>,
    ) -> impl Iterator<Item = Offer<'a>> + use<'a> {
        let own_networks = match origin {
            Origin::Member => &self.announced,
            Origin::Plain => &self.bridged,
        };
        for &network in own_networks {
            // No gateway is nearer than this node itself.
            announcements.entry(network).or_default().insert(0, self.own.id.address());
        }
        announcements.into_iter().map(move |(network, announcers)| {
            let ids = announcers.into_iter().filter_map(NodeId::from_address);
            Offer { network, gateways: ids.filter_map(|id| admitted.get(&id).copied()).collect(), origin }
        })
    }

    /// Returns the plain networks that bridges announce and that have no chosen gateway.
    fn unused_plain(&self, of_bridges: Announcements) -> Scope<UnusedPlainNetwork> {
        let mut unused = Scope::default();
        for (network, bridges) in of_bridges {
            if !self.gateways.has_gateway_for(network) {
                let bridges = bridges.into_iter().filter_map(NodeId::from_address).collect();
                let is_refused = !self.gateways.policy().accepts_plain(network);
                unused.insert(network, UnusedPlainNetwork { bridges, is_refused });
            }
        }
        unused
    }

    /// Returns an address of the exit, in a family that this node has too.
    fn exit_address(&self, roster: Roster) -> Option<IpAddr> {
        let exit = roster.certificate(self.gateways.exit()?)?;
        exit.addresses().find(|address| self.own.addresses().any(|own| own.is_ipv4() == address.is_ipv4()))
    }
}
