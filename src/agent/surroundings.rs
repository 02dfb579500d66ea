//! Keeps the node in step with what lies outside it: its settings, the host's network, DNS and its state folder.

use std::net::SocketAddr;
use std::sync::Arc;

use tracing::{error, info, warn};

use super::event_loop::Agent;
use super::network;
use crate::forward::firewall::{Destination, Rule, Service};
use crate::node::{Exit, is_default_route};
use crate::os::udp::can_send;
use crate::os::{host, memory};
use crate::stack::EXIT_PORT;

/// A peer that has not answered after this many rounds of housekeeping gets a line in the log.
const SILENT_ROUNDS: u32 = 2;

impl Agent {
    pub(super) fn apply_settings(&mut self) {
        self.parts.uplink.configure(&self.settings.announce);
        self.parts.node.set_rules(host::now(), self.rules());
        self.announce();
        self.parts.node.set_gateway_policy(host::now(), self.settings.node.gateways.clone());
        self.offer_bridged();
        self.resolver.set_peers(&self.settings.peers);
        self.rounds = 0;
        self.dial();
    }

    pub(super) fn reload(&mut self) {
        let new = match super::load(&self.sources) {
            Ok(new) => new,
            Err(fault) => return error!("keeping the old settings: {fault}"),
        };
        self.settings.peers.clone_from(&new.peers);
        self.settings.announce.clone_from(&new.announce);
        self.settings.node.gateways.clone_from(&new.node.gateways);
        self.settings.rules.clone_from(&new.rules);
        self.apply_settings();
        info!("reloaded the firewall, the peers, the announced prefixes and the choice of gateways");
        if self.settings != new {
            warn!("other settings have changed too; they take effect at the next start");
        }
    }

    pub(super) fn handle_network_change(&mut self) {
        let (shared, listen) = (&self.parts.shared, self.parts.shared.underlay.port.address);
        let addresses =
            network::own_addresses(listen, shared.device.as_ref().map(|device| device.name.as_str()));
        let endpoints = addresses.iter().map(|address| SocketAddr::new(address.network.ip(), listen.port()));
        self.parts.node.handle_network_change(host::now(), endpoints.collect());
        if let Some(discovery) = &mut self.parts.discovery {
            discovery.set_addresses(&addresses);
        }
        self.parts.shared.plain.iter().for_each(|plain| plain.handle_network_change());
        self.check_uplink();
        self.resolve_silent_peers();
    }

    pub(super) fn handle_wake(&mut self) {
        info!("awake again");
        self.parts.discovery.iter_mut().for_each(|discovery| discovery.announce_soon());
        self.handle_network_change();
    }

    pub(super) fn keep_house(&mut self) {
        self.resolve_silent_peers();
        // A storm of routing messages leaves free memory that glibc would otherwise keep.
        memory::trim_heap();
        self.rounds = self.rounds.saturating_add(1);
        if self.rounds == SILENT_ROUNDS {
            for peer in self.peer_statuses().iter().filter(|peer| !peer.reached && !peer.addresses.is_empty())
            {
                warn!(
                    "{} has not answered; check that it runs with the same secret and that its port is open",
                    peer.peer
                );
            }
        }
        self.store_records();
        self.warn_of_namesake();
        super::logs::own_up_to_omissions();
        if let Some(save) = self.pending_save() {
            tokio::task::spawn_blocking(save);
        }
    }

    /// Writes the members' endpoints down, if they have changed.
    pub(super) fn pending_save(&mut self) -> Option<impl FnOnce() + use<>> {
        let (members, state) = (self.parts.node.remembered(), self.parts.state.clone());
        let has_changed = std::mem::replace(&mut self.remembered, members.clone()) != members;
        has_changed.then_some(move || {
            state
                .remember(members)
                .unwrap_or_else(|error| warn!("cannot save the members' endpoints: {error}"))
        })
    }

    pub(super) fn offer_bridged(&mut self) {
        if let Some(bridge) = &self.parts.bridge {
            self.parts.node.set_bridged(host::now(), &bridge.reports.borrow().imports);
        }
    }

    pub(super) fn check_uplink(&mut self) {
        if self.parts.uplink.update(false) {
            self.announce();
        }
    }

    pub(super) fn install_routes(&mut self) {
        // With no peer's address yet, the host's resolver must still be able to get out.
        let knows_a_peer = self.resolver.peers.is_empty()
            || self.resolver.peers.values().any(|addresses| !addresses.is_empty());
        if let Some(routes) = &mut self.parts.routes {
            routes.update(
                self.parts.node.subnets(),
                knows_a_peer && self.settings.node.gateways.exit != Exit::None,
            );
        }
    }

    pub(super) fn dial(&mut self) {
        self.install_routes();
        let listen = self.parts.shared.underlay.port.address;
        let usable = |addresses: &Vec<SocketAddr>| {
            addresses.iter().copied().filter(|address| can_send(listen, address.ip())).collect()
        };
        self.parts.node.set_peers(host::now(), self.resolver.peers.values().map(usable).collect());
    }

    /// Whoever may go through an exit may also ask it for names.
    fn rules(&self) -> Option<Arc<[Rule]>> {
        let (rules, prefixes) = (self.settings.rules.as_ref()?, &self.settings.announce.prefixes);
        let is_exit = prefixes.iter().any(|&prefix| is_default_route(prefix));
        let onward = rules.iter().filter(|rule| is_exit && rule.to != Destination::Own);
        let service = Service::Udp(EXIT_PORT..=EXIT_PORT);
        let for_names = onward.map(|rule| Rule {
            from: rule.from.clone(),
            service: service.clone(),
            to: Destination::Own,
        });
        Some(rules.iter().cloned().chain(for_names).collect())
    }

    fn announce(&mut self) {
        let offered = &self.parts.uplink.offered;
        self.parts.shared.switch.set_answers_dns(offered.iter().any(|&prefix| is_default_route(prefix)));
        self.parts.node.set_announced(host::now(), offered.clone());
    }

    fn resolve_silent_peers(&self) {
        for (peer, addresses) in &self.resolver.peers {
            if !addresses.iter().any(|&address| self.parts.node.has_reached(address)) {
                self.resolver.hurry(peer);
            }
        }
    }
}
