//! The doctor's checks of a running node.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use ipnetwork::IpNetwork;

use crate::agent::bridge;
use crate::agent::control::protocol::{Finding, PeerStatus, Status};
use crate::agent::host::needs_raw_sockets_for_ping;
use crate::config::Settings;
use crate::node::status::LinkTransport;
use crate::node::status::Neighbor;
use crate::node::{Exit, Node};
use crate::os::netlink::{self, LinkAddress};
use crate::os::privileges::{self, Capability};
use crate::overlay::FULL_MTU;

/// One check gives at most this many findings.
const MAX_FINDINGS: usize = 5;

/// The facts that the checks read.
pub struct Examination<'a> {
    node: &'a Node,
    settings: &'a Settings,
    status: Status,
    /// The links to members and to plain routers.
    neighbors: Vec<Neighbor>,
    host_addresses: Vec<LinkAddress>,
}

impl<'a> Examination<'a> {
    pub fn new(node: &'a Node, settings: &'a Settings, status: Status, neighbors: Vec<Neighbor>) -> Self {
        Self { node, settings, status, neighbors, host_addresses: netlink::addresses().unwrap_or_default() }
    }

    /// Runs every check, and returns the findings after the `urgent` problems.
    pub fn findings(&self, urgent: Vec<Finding>) -> Vec<Finding> {
        let mut findings =
            or_ok(urgent, "identity", "no other node is known to have its key, address or name");
        findings.push(self.check_privileges());
        findings.push(self.check_tun());
        findings.extend(self.check_prefixes());
        findings.extend(self.status.peers.iter().map(|peer| self.check_peer(peer)));
        findings.push(self.check_mesh());
        findings.push(self.check_nat());
        findings.extend(self.check_path_mtus());
        findings.extend(self.check_transports());
        findings.extend(self.check_bridge());
        findings.push(self.check_offloads());
        findings.push(self.check_exit());
        findings
    }

    fn check_privileges(&self) -> Finding {
        if needs_raw_sockets_for_ping(self.settings) && !privileges::holds(Capability::CAP_NET_RAW) {
            let remedy = "run `sudo sysctl net.ipv4.ping_group_range='0 2147483647'`";
            return Finding::warning("privileges", "this gateway cannot pass pings on", remedy);
        }
        Finding::ok("privileges", "the node has all that its settings need")
    }

    fn check_tun(&self) -> Finding {
        let Some(tun) = &self.status.tun else { return Finding::ok("tun", "none is asked for") };
        let is_on_tun = |own: IpNetwork| {
            self.host_addresses.iter().any(|known| known.link == *tun && known.network == own)
        };
        match self.status.addresses.iter().find(|&&own| !is_on_tun(own)) {
            None => Finding::ok("tun", format!("{tun} is up with its addresses")),
            Some(missing) if missing.is_ipv6() && !is_ipv6_enabled(tun) => {
                let remedy =
                    "to use it, run `sudo sysctl net.ipv6.conf.default.disable_ipv6=0` and restart the node";
                Finding::warning("tun", format!("IPv6 is turned off on {tun}"), remedy)
            }
            Some(missing) => {
                let remedy =
                    format!("run `sudo ip link set {tun} up` and `sudo ip address add {missing} dev {tun}`");
                Finding::problem("tun", format!("{tun} is down or lacks {missing}"), remedy)
            }
        }
    }

    /// Checks the mesh's and the gateways' prefixes against the host's networks, and reports withdrawn ones.
    fn check_prefixes(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        for &own in &self.status.addresses {
            if let Some(LinkAddress { link, network, .. }) = self.host_network_overlapping(own) {
                let message = format!("the mesh's {own} overlaps {network} on {link}");
                let remedy = "give the mesh's members `addresses` in a subnet that no host is on";
                findings.push(Finding::problem("prefixes", message, remedy));
            }
        }
        // A subnet that this node bridges is meant to be reached by the host's own links.
        let book = &self.node.table().book;
        for subnet in self.node.status().subnets().filter(|subnet| !book.bridges(subnet.ip())) {
            if let Some(LinkAddress { link, network, .. }) = self.host_network_overlapping(subnet) {
                let message = format!("a gateway's {subnet} overlaps {network} on {link}");
                let remedy = "unless they are one network, renumber one, or set `gateways.subnets: false`";
                findings.push(Finding::warning("prefixes", message, remedy));
            }
        }
        for prefix in &self.status.withdrawn {
            let remedy = "check the host's route to it, and `announce.health_check`";
            findings.push(Finding::problem("prefixes", format!("{prefix} is not announced"), remedy));
        }
        or_ok(findings, "prefixes", "none overlaps a network of this host")
    }

    /// Returns an address of the host, other than the TUN's, whose network overlaps `prefix`.
    fn host_network_overlapping(&self, prefix: IpNetwork) -> Option<&LinkAddress> {
        let overlaps =
            |other: IpNetwork| other.contains(prefix.network()) || prefix.contains(other.network());
        let is_on_tun = |address: &LinkAddress| Some(&address.link) == self.status.tun.as_ref();
        self.host_addresses.iter().find(|address| !is_on_tun(address) && overlaps(address.network))
    }

    fn check_peer(&self, PeerStatus { peer, addresses, reached }: &PeerStatus) -> Finding {
        if *reached {
            return Finding::ok("peer", format!("{peer} answers"));
        }
        // A peer that is away matters less while there are other neighbours.
        let finding = if self.status.neighbors == 0 { Finding::problem } else { Finding::warning };
        match addresses.first() {
            None => {
                let remedy = "check its spelling, and this host's DNS".to_owned();
                finding("peer", format!("{peer} does not resolve"), remedy)
            }
            Some(address) => {
                let remedy = format!("check that it runs in this mesh, and that {address} is open to UDP");
                finding("peer", format!("{peer} does not answer"), remedy)
            }
        }
    }

    fn check_mesh(&self) -> Finding {
        let Status { neighbors, reachable, .. } = self.status;
        if neighbors == 0 {
            let remedy = "name a member in `peers`, or have one name this node";
            return Finding::warning("mesh", "this node has no neighbour", remedy);
        }
        Finding::ok("mesh", format!("{neighbors} linked and {reachable} reachable"))
    }

    /// Tells whether there is a NAT, and of which kind, from the endpoints at which neighbours see this node.
    fn check_nat(&self) -> Finding {
        let observed: BTreeSet<_> = self.node.status().observed_endpoints().collect();
        if observed.is_empty() {
            return Finding::ok("nat", "no neighbour has said yet where it sees this node");
        }
        let is_own =
            |endpoint: &SocketAddr| self.host_addresses.iter().any(|own| own.network.ip() == endpoint.ip());
        let translated: Vec<_> = observed.into_iter().filter(|endpoint| !is_own(endpoint)).collect();
        let Some(first) = translated.first() else {
            return Finding::ok("nat", "neighbours see this node at its own addresses");
        };
        // Two ports at one address mean an endpoint-dependent mapping (RFC 4787), which hinders hole
        // punching.
        if translated.windows(2).any(|pair| pair[0].ip() == pair[1].ip()) {
            let message = format!(
                "a NAT at {} shows each neighbour another port, so some traffic needs a relay",
                first.ip()
            );
            let port = self.status.listen.port();
            let remedy =
                format!("forward UDP port {port} to this host, or keep a member with a public address");
            return Finding::warning("nat", message, remedy);
        }
        Finding::ok("nat", format!("behind a NAT, and seen at {first}"))
    }

    fn member_links(&self) -> impl Iterator<Item = &Neighbor> {
        self.neighbors.iter().filter(|link| !link.is_plain())
    }

    fn check_path_mtus(&self) -> Vec<Finding> {
        let narrow =
            self.member_links().filter(|link| link.mtu < FULL_MTU).map(|Neighbor { name, mtu, .. }| {
                let message =
                    format!("the path to {name} takes only {mtu} bytes, so full packets go in two pieces");
                Finding::warning(
                    "mtu",
                    message,
                    "it works as it is; raise that path's MTU to 1500 for full speed",
                )
            });
        or_ok(narrow, "mtu", "every link takes full packets")
    }

    fn check_transports(&self) -> impl Iterator<Item = Finding> {
        self.member_links().filter(|link| link.transport == LinkTransport::Tcp).take(MAX_FINDINGS).map(
            |link| {
                let remedy = format!("allow UDP to and from {}", link.endpoint);
                Finding::warning("peer", format!("the link to {} runs over TCP", link.name), remedy)
            },
        )
    }

    fn check_bridge(&self) -> Vec<Finding> {
        let Some(plain) = &self.settings.plain else { return Vec::new() };
        let doubts = bridge::doubts(&plain.interfaces, self.settings.rules.as_deref());
        let mut warnings: Vec<_> =
            doubts.into_iter().map(|doubt| Finding::warning("plain", doubt.cause, doubt.remedy)).collect();
        let links = self.neighbors.iter().filter(|link| link.is_plain() && link.symmetric).count();
        if links == 0 {
            let remedy = "check that one runs there; the log says if it speaks another dialect";
            warnings.push(Finding::warning("plain", "no plain router is linked", remedy));
        }
        or_ok(warnings, "plain", format!("{links} linked"))
    }

    fn check_offloads(&self) -> Finding {
        let mut unused = Vec::new();
        for (name, is_in_use) in &self.status.offloads {
            let applies = self.status.tun.is_some() || !name.starts_with("tun");
            if applies && !is_in_use {
                unused.push(name.as_str());
            }
        }
        if unused.is_empty() {
            return Finding::ok("offloads", "all are in use");
        }
        let is_turned_off = self.settings.tun.as_ref().is_some_and(|tun| !tun.offload);
        let remedy = if is_turned_off {
            "set `tun.offload: true`"
        } else {
            "use Linux 6.2 or later; the log says what was refused"
        };
        Finding::warning("offloads", format!("not in use, which costs speed: {}", unused.join(", ")), remedy)
    }

    fn check_exit(&self) -> Finding {
        match (&self.status.exit, &self.settings.node.gateways.exit) {
            (Some(exit), _) => Finding::ok("exit", format!("the exit is {exit}")),
            (None, Exit::None) => Finding::ok("exit", "none is asked for"),
            (None, _) => {
                let remedy = "run a member with `--announce 0.0.0.0/0,::/0`, or change `gateways.exit`";
                Finding::problem("exit", self.status.exit_problem.clone().unwrap_or_default(), remedy)
            }
        }
    }
}

/// Returns the first few `findings`.
/// If there are none, it returns one that says that all is well with `check`.
fn or_ok(
    findings: impl IntoIterator<Item = Finding>,
    check: &str,
    message: impl Into<String>,
) -> Vec<Finding> {
    let findings: Vec<_> = findings.into_iter().take(MAX_FINDINGS).collect();
    if findings.is_empty() { vec![Finding::ok(check, message)] } else { findings }
}

fn is_ipv6_enabled(link: &str) -> bool {
    std::fs::read(format!("/proc/sys/net/ipv6/conf/{link}/disable_ipv6"))
        .is_ok_and(|value| value.starts_with(b"0"))
}
