//! The host's own addresses, which decide what endpoints this node offers and which of others' it can use.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use ipnetwork::IpNetwork;

use super::Endpoint;
use super::control::{MAX_ENDPOINTS, Offer, PortRole};
use super::link::Link;
use super::nat::{Nat, Reflection};
use super::peers::PeerTable;
use crate::trust::Certificate;

/// A symmetric NAT shows each neighbour another port, and those must not crowd out the addresses on the LAN.
const MAX_NAT_ENDPOINTS: usize = MAX_ENDPOINTS / 4;

/// How the host is attached to the underlay.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HostNetwork {
    /// The addresses of the host's interfaces, each with the port that this node listens on, best first.
    pub listening: Vec<SocketAddr>,
    /// Where several interfaces have a default route for one IP version, this has an address of each.
    pub uplinks: Vec<IpAddr>,
    /// The host's addresses in other VPNs.
    pub tunnels: Vec<IpAddr>,
}

impl From<Vec<SocketAddr>> for HostNetwork {
    fn from(listening: Vec<SocketAddr>) -> Self {
        Self { listening, ..Self::default() }
    }
}

pub struct HostAddresses {
    network: HostNetwork,
    /// The endpoint that the router forwards to this node, because it was asked to.
    mapped: Option<SocketAddr>,
    mesh_subnets: Vec<IpNetwork>,
}

impl HostAddresses {
    pub fn new(own: &Certificate) -> Self {
        Self { network: HostNetwork::default(), mapped: None, mesh_subnets: own.claims.addresses.clone() }
    }

    /// Replaces the host's addresses. Returns whether they differ from before.
    pub fn set(&mut self, network: HostNetwork) -> bool {
        std::mem::replace(&mut self.network, network) != self.network
    }

    /// Replaces the mapped endpoint. Returns whether it is a new one.
    pub fn set_mapped(&mut self, mapped: Option<SocketAddr>) -> bool {
        std::mem::replace(&mut self.mapped, mapped) != mapped && mapped.is_some()
    }

    /// Returns where any member might dial this node. An address on a NAT counts only once a neighbour has
    /// dialled it, or the router has mapped it.
    pub fn dialable_endpoints(&self, peers: &PeerTable) -> Vec<SocketAddr> {
        let dialled = self.reflections(peers, |link| link.was_dialled);
        self.with_own_addresses(self.mapped.into_iter().chain(distinct_outsides(&dialled)))
    }

    /// Returns an offer of where a member might reach this node by hole punching.
    pub fn offer(&self, peers: &PeerTable) -> Offer {
        let reflections = self.reflections(peers, |_| true);
        let nat = self.judge_nat(&reflections);
        // Somebody may have forwarded the node's port by hand.
        let forwarded = nat.zip(self.port()).map(|(nat, port)| SocketAddr::new(nat.outside.ip(), port));
        let on_nats = distinct_outsides(&reflections).into_iter().chain(self.mapped).chain(forwarded);
        let role = match nat {
            Some(nat) => Some(nat.role()),
            // A firewall may stand where no NAT does.
            None => self.has_been_seen(peers).then_some(PortRole::Scanner),
        };
        Offer { is_answer: false, role, endpoints: self.with_own_addresses(on_nats) }
    }

    /// Returns the NAT that neighbours see this node behind, if any does.
    pub fn nat(&self, peers: &PeerTable) -> Option<Nat> {
        self.judge_nat(&self.reflections(peers, |_| true))
    }

    /// Returns whether any neighbour has said where it sees this node by UDP.
    pub fn has_been_seen(&self, peers: &PeerTable) -> bool {
        peers.links().any(|(_, link)| reflection_of(link).is_some())
    }

    /// Returns whether another node's endpoint is worth a datagram.
    pub fn is_usable(&self, endpoint: SocketAddr) -> bool {
        let listening = &self.network.listening;
        let has_its_family =
            listening.iter().any(|own| own.is_ipv4() == endpoint.is_ipv4() && self.is_routable(own.ip()));
        has_its_family
            && endpoint.port() != 0
            && self.is_routable(endpoint.ip())
            && !listening.contains(&endpoint)
    }

    /// Returns the ways to a usable `remote`: the one that the kernel picks, and one from each of several
    /// uplinks.
    pub fn ways_to(&self, remote: SocketAddr) -> Vec<Endpoint> {
        let uplinks = self.network.uplinks.iter().filter(|uplink| uplink.is_ipv4() == remote.is_ipv4());
        let sources =
            std::iter::once(None).chain(uplinks.copied().map(Some)).filter(|_| self.is_usable(remote));
        sources.map(|local| Endpoint { local, ..remote.into() }).collect()
    }

    /// Returns whether a path runs through another VPN.
    pub fn is_tunnelled(&self, endpoint: Endpoint) -> bool {
        endpoint.local.is_some_and(|local| self.network.tunnels.contains(&local))
    }

    fn port(&self) -> Option<u16> {
        self.network.listening.first().map(SocketAddr::port)
    }

    fn judge_nat(&self, reflections: &[Reflection]) -> Option<Nat> {
        Nat::judge(self.port()?, reflections)
    }

    /// Returns where the chosen links' neighbours see this node on NATs, with the most common endpoint first.
    fn reflections(&self, peers: &PeerTable, is_chosen: impl Fn(&Link) -> bool) -> Vec<Reflection> {
        let all =
            peers.links().filter(|(_, link)| is_chosen(link)).filter_map(|(_, link)| reflection_of(link));
        let mut on_nats: Vec<_> =
            all.filter(|seen| !self.network.listening.contains(&seen.outside)).collect();
        let mut counts = BTreeMap::<_, usize>::new();
        on_nats.iter().for_each(|seen| *counts.entry(seen.outside).or_default() += 1);
        on_nats.sort_by_key(|seen| (Reverse(counts[&seen.outside]), seen.outside));
        on_nats
    }

    fn with_own_addresses(&self, on_nats: impl Iterator<Item = SocketAddr>) -> Vec<SocketAddr> {
        let mut endpoints = Vec::new();
        for endpoint in on_nats.chain(self.network.listening.iter().copied()) {
            if endpoints.len() < MAX_ENDPOINTS
                && self.is_routable(endpoint.ip())
                && !endpoints.contains(&endpoint)
            {
                endpoints.push(endpoint);
            }
        }
        endpoints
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

/// Only a path from the node's own UDP port says anything of that port.
fn reflection_of(link: &Link) -> Option<Reflection> {
    let endpoint = link.endpoint();
    let outside =
        link.path().observed.filter(|_| link.is_up() && !endpoint.is_tcp && endpoint.spare_port.is_none())?;
    Some(Reflection { neighbor: endpoint.remote, outside })
}

fn distinct_outsides(reflections: &[Reflection]) -> Vec<SocketAddr> {
    let mut outsides: Vec<_> = reflections.iter().map(|seen| seen.outside).collect();
    outsides.dedup();
    outsides.truncate(MAX_NAT_ENDPOINTS);
    outsides
}
