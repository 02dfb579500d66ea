//! The peers that the settings name: their current addresses, and whether they answer.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use tracing::{debug, warn};

use super::resolver::{Resolved, Resolver};
use super::tcp_links::{is_placeholder, placeholder_for};
use crate::agent::control::PeerStatus;
use crate::agent::host::Resolution;
use crate::config::{PeerProxy, Settings};
use crate::node::Node;
use crate::os::udp::can_send;
use crate::stack::HostPort;

/// A peer that has not answered after this many rounds of housekeeping gets a line in the log.
const ROUNDS_BEFORE_WARNING: u32 = 2;

pub struct ConfiguredPeers {
    /// Each peer's addresses, from the last look-up that worked. There are none before the first.
    addresses: BTreeMap<HostPort, Vec<SocketAddr>>,
    /// The server of `peer_proxy`, with its addresses. They are kept, since an exit may stand before the
    /// resolver.
    proxy: Option<(HostPort, Vec<SocketAddr>)>,
    resolver: Resolver,
    /// The rounds of housekeeping since the peers were configured.
    rounds: u32,
}

impl ConfiguredPeers {
    pub fn new() -> Self {
        Self { addresses: BTreeMap::new(), proxy: None, resolver: Resolver::new(), rounds: 0 }
    }

    /// Replaces the peers, and looks every name up anew. A peer that stays keeps its addresses meanwhile.
    pub fn configure(&mut self, settings: &Settings) {
        let peers = &settings.peers;
        self.addresses.retain(|peer, _| peers.contains(peer));
        self.resolver.stop_all();
        self.rounds = 0;
        if let Some(PeerProxy { server, .. }) = &settings.peer_proxy {
            self.proxy.get_or_insert_with(|| (server.clone(), Vec::new()));
            self.resolver.start(server);
        }
        for peer in peers {
            let addresses = self.addresses.entry(peer.clone()).or_default();
            match peer.host.parse::<IpAddr>() {
                // An IPv4 address that is written as ::ffff:a.b.c.d must equal the source of its replies.
                Ok(address) => *addresses = vec![SocketAddr::new(address.to_canonical(), peer.port)],
                Err(_) => {
                    // The proxy can be asked for a name that this host cannot resolve.
                    if settings.peer_proxy.is_some() && addresses.is_empty() {
                        addresses.push(placeholder_for(peer));
                    }
                    self.resolver.start(peer);
                }
            }
        }
    }

    /// Waits until a peer's addresses have changed. It is cancel safe.
    pub async fn changed(&mut self) {
        loop {
            let Resolved { peer, addresses } = self.resolver.next().await;
            let of_proxy = self.proxy.as_mut().filter(|(server, _)| *server == peer).map(|(_, known)| known);
            if let Some(known) = of_proxy.or(self.addresses.get_mut(&peer))
                && *known != addresses
            {
                debug!(%peer, ?addresses, "peer's name resolved");
                *known = addresses;
                return;
            }
        }
    }

    /// Returns, for each peer, those of its addresses that a port bound to `listen` can send to.
    pub fn dialable_from(&self, listen: SocketAddr) -> Vec<Vec<SocketAddr>> {
        let dialable = |addresses: &Vec<SocketAddr>| {
            addresses
                .iter()
                .copied()
                .filter(|&address| is_placeholder(address) || can_send(listen, address.ip()))
                .collect()
        };
        self.addresses.values().map(dialable).collect()
    }

    /// Yields each address with its peer.
    pub fn names(&self) -> impl Iterator<Item = (SocketAddr, HostPort)> {
        self.addresses
            .iter()
            .flat_map(|(peer, addresses)| addresses.iter().map(|&address| (address, peer.clone())))
    }

    pub fn proxy_addresses(&self) -> &[SocketAddr] {
        self.proxy.as_ref().map_or(&[], |(_, addresses)| addresses)
    }

    pub fn resolution(&self) -> Resolution {
        let has_none = match &self.proxy {
            Some((_, addresses)) => addresses.is_empty(),
            None => self.addresses.values().all(Vec::is_empty),
        };
        if has_none && !self.addresses.is_empty() { Resolution::Pending } else { Resolution::Done }
    }

    pub fn statuses(&self, node: &Node) -> Vec<PeerStatus> {
        let status = |(peer, addresses): (&HostPort, &Vec<SocketAddr>)| PeerStatus {
            peer: peer.to_string(),
            addresses: addresses.clone(),
            reached: has_reached_any(node, addresses),
        };
        self.addresses.iter().map(status).collect()
    }

    /// Looks up the names of the peers that do not answer again, since those may have moved.
    pub fn resolve_unreached(&self, node: &Node) {
        for (peer, addresses) in &self.addresses {
            if !has_reached_any(node, addresses) {
                self.resolver.refresh_now(peer);
            }
        }
    }

    /// Counts a round of housekeeping.
    /// In one round soon after the peers were configured, it warns of silent ones.
    pub fn warn_of_unreached(&mut self, node: &Node) {
        self.rounds = self.rounds.saturating_add(1);
        if self.rounds != ROUNDS_BEFORE_WARNING {
            return;
        }
        for (peer, addresses) in &self.addresses {
            if !addresses.is_empty() && !has_reached_any(node, addresses) {
                warn!(
                    "{peer} has not answered; check that it runs with the same secret and that its port is open"
                );
            }
        }
    }
}

fn has_reached_any(node: &Node, addresses: &[SocketAddr]) -> bool {
    addresses.iter().any(|&address| node.has_reached(address))
}
