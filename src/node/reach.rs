//! Whom this node links to, and what it tells others about where it is.

use std::net::SocketAddr;

use super::{Node, Remembered, directory};
use crate::overlay::{Beacon, Target};
use crate::time::Time;
use crate::trust::NodeId;

const OWN_WAYS_IN: usize = 3;

impl Node {
    /// Sets the configured peers, each by its addresses.
    pub fn set_peers(&mut self, now: Time, peers: Vec<Vec<SocketAddr>>) {
        self.peers = peers.into_iter().map(|addresses| Target { addresses, id: None }).collect();
        self.review_links(now);
        self.settle(now);
    }

    /// The host's interfaces, addresses or routes have changed, or it has been asleep.
    pub fn handle_network_change(&mut self, now: Time, own_addresses: Vec<SocketAddr>) {
        self.overlay.handle_network_change(now, own_addresses);
        self.mesher.forgive(now);
        self.settle(now);
    }

    pub fn handle_beacon(&mut self, now: Time, beacon: Beacon, mut from: SocketAddr) {
        from.set_port(beacon.port);
        self.mesher.handle_beacon(now, beacon.id, from);
    }

    /// Takes what `remembered` gave in an earlier run.
    pub fn recall(&mut self, now: Time, members: Vec<Remembered>) {
        for member in members.into_iter().filter(|_| self.direct_paths) {
            self.mesher.set_published(now, NodeId(member.id), member.endpoints);
        }
    }

    pub fn remembered(&self) -> Vec<Remembered> {
        self.mesher.worth_remembering()
    }

    /// Whether a link came of dialling `address`.
    pub fn has_reached(&self, address: SocketAddr) -> bool {
        self.overlay.has_reached(address)
    }

    pub(super) fn review_links(&mut self, now: Time) {
        let is_linked = |id| self.overlay.link(id).is_some_and(|link| link.announced.is_some());
        let chosen = self.mesher.review(now, is_linked, |endpoint| self.overlay.is_usable(endpoint));
        self.overlay.set_targets(now, self.peers.iter().cloned().chain(chosen).collect());
        self.stale.node_info = true;
    }

    pub(super) fn publish_node_info(&mut self, now: Time) {
        let endpoints = if self.direct_paths { self.overlay.own_endpoints(false) } else { Vec::new() };
        self.router.set_node_info(
            now,
            directory::node_info(self.overlay.address_claim(), &endpoints, self.router.settings()),
        );
    }

    /// Where a new member might find the mesh: first at this node, and then at others, in case it is away.
    pub fn ways_in(&self) -> impl Iterator<Item = SocketAddr> {
        let links = self.overlay.links().filter(|(_, link)| link.is_up() && !link.endpoint.is_tcp);
        let published = self.directory.members().filter_map(|member| member.endpoints.first().copied());
        let own = self.overlay.own_endpoints(false).into_iter().take(OWN_WAYS_IN);
        own.chain(links.map(|(_, link)| link.endpoint.remote)).chain(published)
    }

    /// The addresses at which neighbours see this node, one for each that has said.
    pub fn observed_endpoints(&self) -> impl Iterator<Item = SocketAddr> {
        self.overlay
            .links()
            .filter(|(_, link)| link.is_up() && !link.endpoint.is_tcp)
            .filter_map(|(_, link)| link.observed)
    }
}
