//! The host's own addresses, which decide what endpoints this node offers and which of others' it can use.

use std::net::{IpAddr, SocketAddr};

use ipnetwork::IpNetwork;

use super::control::MAX_ENDPOINTS;
use super::link::Link;
use super::peers::PeerTable;
use crate::trust::Certificate;

/// A symmetric NAT shows each neighbour another port, and those must not crowd out the addresses on the LAN.
const MAX_NAT_ENDPOINTS: usize = MAX_ENDPOINTS / 4;

pub struct HostAddresses {
    /// The addresses of the host's interfaces, each with the port that this node listens on.
    listening: Vec<SocketAddr>,
    mesh_subnets: Vec<IpNetwork>,
}

impl HostAddresses {
    pub fn new(own: &Certificate) -> Self {
        Self { listening: Vec::new(), mesh_subnets: own.claims.addresses.clone() }
    }

    /// Replaces the host's addresses. Returns whether they differ from before.
    pub fn set(&mut self, listening: Vec<SocketAddr>) -> bool {
        let has_changed = self.listening != listening;
        self.listening = listening;
        has_changed
    }

    /// Returns where any member might dial this node. An address on a NAT counts only once a neighbour has
    /// dialled it.
    pub fn dialable_endpoints(&self, peers: &PeerTable) -> Vec<SocketAddr> {
        self.endpoints(peers, |link| link.was_dialled)
    }

    /// Returns where a member might reach this node by hole punching, which can use any address on a NAT.
    pub fn hole_punching_endpoints(&self, peers: &PeerTable) -> Vec<SocketAddr> {
        self.endpoints(peers, |_| true)
    }

    /// Returns whether another node's endpoint is worth a datagram.
    pub fn is_usable(&self, endpoint: SocketAddr) -> bool {
        let has_its_family = self
            .listening
            .iter()
            .any(|own| own.is_ipv4() == endpoint.is_ipv4() && self.is_routable(own.ip()));
        has_its_family
            && endpoint.port() != 0
            && self.is_routable(endpoint.ip())
            && !self.listening.contains(&endpoint)
    }

    /// Returns the endpoints on NATs at which the chosen links' neighbours see this node, and then the host's
    /// own.
    fn endpoints(&self, peers: &PeerTable, is_chosen: impl Fn(&Link) -> bool) -> Vec<SocketAddr> {
        let mut on_nats: Vec<_> = peers
            .links()
            .filter(|(_, link)| link.is_up() && !link.endpoint.is_tcp && is_chosen(link))
            .filter_map(|(_, link)| link.observed)
            .filter(|endpoint| !self.listening.contains(endpoint))
            .collect();
        on_nats.sort();
        on_nats.dedup();
        on_nats.truncate(MAX_NAT_ENDPOINTS);
        let all = on_nats.iter().chain(&self.listening).copied();
        all.filter(|endpoint| self.is_routable(endpoint.ip())).take(MAX_ENDPOINTS).collect()
    }

    /// Returns whether `address` could lead to another host without going through the mesh itself.
    fn is_routable(&self, address: IpAddr) -> bool {
        let is_local = match address {
            IpAddr::V4(address) => address.is_link_local() || address.is_broadcast(),
            IpAddr::V6(address) => address.is_unicast_link_local() || address.to_ipv4_mapped().is_some(),
        };
        let is_special = address.is_loopback() || address.is_multicast() || address.is_unspecified();
        let is_in_mesh = self.mesh_subnets.iter().any(|subnet| subnet.contains(address));
        !(is_local || is_special || is_in_mesh)
    }
}
