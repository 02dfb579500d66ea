//! The peers that the settings name: their current addresses, and whether they answer.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnetwork::IpNetwork;
use tracing::{debug, warn};

use super::resolver::{HostDns, Resolved, Resolver};
use super::silence::{self, Evidence};
use super::tcp_links::{TcpLinks, is_placeholder, placeholder_for};
use crate::agent::control::{PeerStatus, SHUT_OUT_REMEDY};
use crate::agent::host::{Attachment, Fault, Resolution};
use crate::config::{PeerProxy, Settings};
use crate::forward::AddressBook;
use crate::node::Node;
use crate::os::datagrams::can_send;
use crate::os::host::now;
use crate::overlay::SendError;
use crate::stack::HostPort;
use crate::time::Time;

/// A peer that has not answered after this many rounds of housekeeping gets a line in the log.
const ROUNDS_BEFORE_WARNING: u32 = 4;

/// An ICMP error about a peer counts as evidence for this long.
const EVIDENCE_LIFETIME: Duration = Duration::from_secs(30);

pub struct ConfiguredPeers {
    /// Each peer's addresses, from the last look-up that worked. There are none before the first.
    addresses: BTreeMap<HostPort, Vec<SocketAddr>>,
    /// The server of `peer_proxy`, with its addresses. They are kept, since an exit may stand before the
    /// resolver.
    proxy: Option<(HostPort, Vec<SocketAddr>)>,
    resolver: Resolver,
    /// The rounds of housekeeping since the peers were configured.
    rounds: u32,
    /// The last error about each address of a peer, with its time.
    send_errors: BTreeMap<SocketAddr, (SendError, Time)>,
    /// The networks that the host is on.
    networks: Vec<IpNetwork>,
    /// The node's UDP address.
    listen: SocketAddr,
}

impl ConfiguredPeers {
    pub fn new(listen: SocketAddr) -> Self {
        Self {
            addresses: BTreeMap::new(),
            proxy: None,
            resolver: Resolver::new(),
            rounds: 0,
            send_errors: BTreeMap::new(),
            networks: Vec::new(),
            listen,
        }
    }

    pub fn set_networks(&mut self, attachment: &Attachment) {
        self.networks = attachment
            .addresses
            .iter()
            .filter(|address| address.is_on_lan)
            .map(|address| address.network)
            .collect();
    }

    /// Forgets what has been said against an address that has just answered.
    pub fn handle_link_up(&mut self, remote: SocketAddr) {
        self.send_errors.remove(&remote);
    }

    pub fn handle_send_error(&mut self, now: Time, remote: SocketAddr, error: SendError) {
        if self.addresses.values().flatten().any(|&address| address == remote) {
            self.send_errors.retain(|_, &mut (_, time)| now < time + EVIDENCE_LIFETIME);
            self.send_errors.insert(remote, (error, now));
        }
    }

    /// Replaces the peers, and looks every name up anew. A peer that stays keeps its addresses meanwhile.
    pub fn configure(&mut self, settings: &Settings) {
        let peers = &settings.peers;
        self.addresses.retain(|peer, _| peers.contains(peer));
        let dns = if settings.all_traffic { HostDns::Redirected { own: self.listen } } else { HostDns::Free };
        self.resolver.reset(dns);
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
    ///
    /// With the mesh's names on the host, a peer's name may lead into the `mesh`. Addresses outside it are
    /// then kept.
    pub async fn changed(&mut self, mesh: &AddressBook) {
        loop {
            let Resolved { peer, addresses } = self.resolver.next().await;
            let leads_inside = addresses.iter().all(|address| mesh.is_in_mesh(address.ip()));
            let of_proxy = self.proxy.as_mut().filter(|(server, _)| *server == peer).map(|(_, known)| known);
            if let Some(known) = of_proxy.or(self.addresses.get_mut(&peer))
                && *known != addresses
                && (known.is_empty() || !leads_inside)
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

    pub fn statuses(&self, node: &Node, tcp_links: &TcpLinks) -> Vec<PeerStatus> {
        let status = |(peer, addresses): (&HostPort, &Vec<SocketAddr>)| {
            let reached = has_reached_any(node, addresses);
            let problem = (!reached).then(|| self.explain_silence(peer, addresses, node, tcp_links));
            PeerStatus { peer: peer.to_string(), addresses: addresses.clone(), reached, problem }
        };
        self.addresses.iter().map(status).collect()
    }

    fn explain_silence(
        &self,
        peer: &HostPort,
        addresses: &[SocketAddr],
        node: &Node,
        tcp_links: &TcpLinks,
    ) -> Fault {
        if let Some(cause) = addresses.iter().find_map(|&address| tcp_links.proxy_failure(address)) {
            let remedy =
                "check `peer_proxy`, its password, and that the peer listens on a port that it allows";
            return Fault { cause, remedy: remedy.into() };
        }
        if node.is_revoked(node.own()) {
            let cause = format!("{peer} does not answer, since this node has been revoked");
            return Fault { cause, remedy: "join with a new invitation".into() };
        }
        if node.own().has_expired(node.status().clock()) {
            let cause = format!("{peer} does not answer, since this node's invitation has expired");
            return Fault { cause, remedy: "have it renewed, and give the renewal to `tunhop join`".into() };
        }
        if let Some(member) =
            addresses.iter().find_map(|&address| node.status().shut_out().member_at(address))
        {
            let cause = format!("{peer} is {}, which is shut out because it cannot sign", member.name());
            return Fault { cause, remedy: SHUT_OUT_REMEDY.into() };
        }
        let evidence = |&address: &SocketAddr| {
            let tcp = tcp_links.last_dial(address);
            // An error from before the port has opened says nothing of it.
            let opened_at = tcp.filter(|tcp| tcp.result.is_ok()).map_or(Time::ZERO, |tcp| tcp.since);
            let udp = self
                .send_errors
                .get(&address)
                .filter(|&&(_, time)| time >= opened_at && now() < time + EVIDENCE_LIFETIME);
            Evidence {
                address,
                is_in_mesh: node.table().book.is_in_mesh(address.ip()),
                is_on_link: self.networks.iter().any(|network| network.contains(address.ip())),
                udp: udp.map(|&(error, _)| error),
                tcp: tcp.map(|tcp| tcp.result),
            }
        };
        // A host that lacks one IP version has no route to those addresses, which says nothing of the peer.
        match addresses
            .iter()
            .map(evidence)
            .min_by_key(|evidence| evidence.tcp == Some(Err(ErrorKind::NetworkUnreachable)))
        {
            Some(evidence) => silence::explain(&peer.to_string(), evidence),
            None => Fault {
                cause: format!("{peer} does not resolve"),
                remedy: "check its spelling and this host's DNS; `tunhop set peers=HOST` names another"
                    .into(),
            },
        }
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
    pub fn warn_of_unreached(&mut self, node: &Node, tcp_links: &TcpLinks) {
        self.rounds = self.rounds.saturating_add(1);
        if self.rounds != ROUNDS_BEFORE_WARNING {
            return;
        }
        for PeerStatus { addresses, problem, .. } in self.statuses(node, tcp_links) {
            if let Some(Fault { cause, remedy }) = problem.filter(|_| !addresses.is_empty()) {
                warn!("{cause}; {remedy}");
            }
        }
    }
}

fn has_reached_any(node: &Node, addresses: &[SocketAddr]) -> bool {
    addresses.iter().any(|&address| node.has_reached(address))
}
