//! Whom this node links to, and what it tells others about where it is.

use std::net::SocketAddr;

use super::{Node, Remembered, directory};
use crate::overlay::{Beacon, Target};
use crate::time::Time;
use crate::trust::NodeId;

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
        let endpoints = if self.direct_paths { self.overlay.own_endpoints(false) } else { Vec::new() };
        let note = directory::note(
            self.overlay.boot(),
            &self.identity.certificate,
            &endpoints,
            self.router.settings(),
        );
        self.router.set_note(now, note);
    }
}
