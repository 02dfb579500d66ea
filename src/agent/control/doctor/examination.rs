//! The doctor's checks of a running node.

use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::{host_firewall, multicast, nat, remedies, versions};
use crate::agent::bridge;
use crate::agent::control::protocol::{Finding, Level, PeerStatus, Status};
use crate::agent::datapath::Device;
use crate::agent::host::{Fault, Host, HostTraffic, leftovers, needs_raw_sockets_for_ping};
use crate::agent::members::Records;
use crate::agent::peers::{BEACON_PORT, Peers};
use crate::config::other_users::with_sudo;
use crate::config::{Settings, doubt_about_prefix};
use crate::node::status::LinkTransport;
use crate::node::status::Neighbor;
use crate::node::{Exit, Node, is_default_route};
use crate::os::host::is_root;
use crate::os::links::LinkAddress;
use crate::os::network::is_ipv6_enabled;
use crate::os::{self, ping, privileges};
use crate::overlay::FULL_MTU;
use crate::trust::overlap;

/// One check gives at most this many findings.
const MAX_FINDINGS: usize = 5;

/// The facts that the checks read.
pub struct Examination<'a> {
    pub node: &'a Node,
    pub settings: &'a Settings,
    pub host: &'a Host,
    pub peers: &'a Peers,
    pub records: &'a Records,
    pub device: Option<&'a Device>,
    pub strangers: Option<u64>,
    pub status: Status,
    /// The links to members and to plain routers.
    pub neighbors: Vec<Neighbor>,
    pub host_addresses: Vec<LinkAddress>,
}

impl Examination<'_> {
    /// Runs every check, and returns the findings after the `urgent` problems.
    pub fn findings(&self, urgent: Vec<Finding>) -> Vec<Finding> {
        let mut findings =
            or_ok(urgent, "identity", "no other node is known to have its key, address or name");
        findings.push(self.check_privileges());
        findings.push(self.check_tun());
        let port = self.status.listen.port();
        findings.extend(
            self.device.and_then(|device| host_firewall::check(device, &self.node.table().book, port)),
        );
        findings.extend(self.check_installation());
        findings.push(self.check_names());
        findings.extend(self.check_prefixes());
        findings.extend(self.status.peers.iter().map(|peer| self.check_peer(peer)));
        findings.extend(self.check_strangers());
        findings.extend(versions::check(self.node, self.records, &self.status));
        findings.push(self.check_mesh());
        let mapping = self.peers.port_mapper.as_ref().map(|mapper| mapper.state());
        findings.extend(
            nat::check(self.node.status(), self.status.listen.port(), mapping).into_iter().take(MAX_FINDINGS),
        );
        findings.extend(self.check_path_mtus());
        findings.extend(self.check_transports());
        findings.extend(self.check_bridge());
        findings
            .extend(multicast::check(self.node, &self.status, self.settings).into_iter().take(MAX_FINDINGS));
        findings.push(self.check_offloads());
        findings.push(self.check_exit());
        // Whoever reads the findings of root's node may well have asked without sudo.
        if is_root() {
            for finding in &mut findings {
                finding.remedy = finding.remedy.as_deref().map(with_sudo);
            }
        }
        findings
    }

    fn check_privileges(&self) -> Finding {
        if needs_raw_sockets_for_ping(self.settings) && !privileges::may_open_raw_sockets() {
            return Finding::warning("privileges", "this gateway cannot pass pings on", ping::HOW_TO_ALLOW);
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
                Finding::warning("tun", format!("IPv6 is turned off on {tun}"), remedies::ENABLE_IPV6)
            }
            Some(missing) => {
                let remedy = remedies::restore_address(tun, *missing);
                Finding::problem("tun", format!("{tun} is down or lacks {missing}"), remedy)
            }
        }
    }

    fn check_installation(&self) -> Vec<Finding> {
        let mut faults = self.host.installation.faults();
        faults.extend(leftovers(Some(self.status.listen.port())));
        let with = if self.settings.kill_switch { ", with the kill switch" } else { "" };
        or_ok(problems("host", &faults), "host", format!("all that the node has put on it is in place{with}"))
    }

    fn check_names(&self) -> Finding {
        let names = self.host.installation.names();
        match (&names.fault, &names.sources[..]) {
            (Some(fault), _) => Finding::warning("names", &fault.cause, &fault.remedy),
            (None, []) => Finding::ok(
                "names",
                "the host's programs get none; `names: auto` needs a TUN and the default state folder",
            ),
            (None, sources) => {
                Finding::ok("names", format!("the members' names are in {}", sources.join(" and ")))
            }
        }
    }

    fn check_strangers(&self) -> Option<Finding> {
        let message = format!(
            "a node with another secret tries to link to this one ({} frames counted as `stranger`)",
            self.strangers?
        );
        let remedy = "if it is one of yours, invite it from this mesh, and run `tunhop join --force` there";
        Some(Finding::warning("mesh", message, remedy))
    }

    /// Checks the mesh's and the gateways' prefixes against the host's networks, and reports withdrawn ones.
    fn check_prefixes(&self) -> Vec<Finding> {
        let mut findings: Vec<_> = problems("prefixes", self.host.overlaps.found()).collect();
        let book = &self.node.table().book;
        let is_outside = |address: &&IpAddr| {
            let mut subnets =
                self.status.addresses.iter().filter(|own| own.is_ipv4() == address.is_ipv4()).peekable();
            subnets.peek().is_some() && !subnets.any(|own| own.contains(**address))
        };
        if let Some(address) = book.members.keys().filter(is_outside).min() {
            let message = format!(
                "the member at {address} is outside this node's subnet, so the host has no route to it"
            );
            findings.push(Finding::warning("prefixes", message, "give every member the same `subnet`"));
        }
        // A subnet that this node bridges is meant to be reached by the host's own links.
        for subnet in self.node.status().subnets().filter(|subnet| !book.bridges(subnet.ip())) {
            if let Some(LinkAddress { link, network, .. }) = self.host_network_overlapping(subnet) {
                let message = format!("a gateway's {subnet} overlaps {network} on {link}");
                let remedy = "unless they are one network, renumber one, or set `gateways.subnets: false`";
                findings.push(Finding::warning("prefixes", message, remedy));
            }
        }
        for doubt in self.settings.announce.prefixes.iter().copied().filter_map(doubt_about_prefix) {
            let remedy = "give its length, with `tunhop set announce.prefixes=PREFIX/LENGTH`";
            findings.push(Finding::warning("prefixes", doubt, remedy));
        }
        for prefix in &self.status.withdrawn {
            // An exit is usually told to offer both IP versions, whether or not its host has them.
            if is_default_route(*prefix) && self.status.announced.iter().copied().any(is_default_route) {
                let version = if prefix.is_ipv6() { "IPv4" } else { "IPv6" };
                let message = format!("{prefix} is not announced, so this exit carries only {version}");
                let remedy = "none is needed, unless the host should have such a route";
                findings.push(Finding::warning("prefixes", message, remedy));
                continue;
            }
            let remedy = "check the host's route to it and `announce.health_check`, or do not announce it";
            findings.push(Finding::problem("prefixes", format!("{prefix} is not announced"), remedy));
        }
        or_ok(findings, "prefixes", "none overlaps a network of this host")
    }

    /// Returns an address of the host, other than the TUN's, whose network overlaps `prefix`.
    fn host_network_overlapping(&self, prefix: IpNetwork) -> Option<&LinkAddress> {
        let is_on_tun = |address: &LinkAddress| Some(&address.link) == self.status.tun.as_ref();
        self.host_addresses.iter().find(|address| !is_on_tun(address) && overlap(address.network, prefix))
    }

    fn check_peer(&self, PeerStatus { peer, problem, .. }: &PeerStatus) -> Finding {
        // A peer that is away matters less while there are other neighbours.
        let finding = if self.status.neighbors == 0 { Finding::problem } else { Finding::warning };
        match problem {
            Some(Fault { cause, remedy }) => finding("peer", cause, remedy),
            None => Finding::ok("peer", format!("{peer} answers")),
        }
    }

    fn check_mesh(&self) -> Finding {
        let Status { neighbors, reachable, .. } = self.status;
        if neighbors == 0 && !self.status.peers.is_empty() {
            return Finding::warning(
                "mesh",
                "this node has no neighbour",
                "mend what is said of its peers above",
            );
        }
        if neighbors == 0 {
            let mut remedy =
                "let a host in with `tunhop invite NAME`, or name a member with `tunhop set peers=HOST`"
                    .to_owned();
            if self.settings.discovers_lan {
                let port = self.status.listen.port();
                remedy += &format!(
                    "; to find one on the LAN, the firewall must admit UDP ports {BEACON_PORT} and {port}"
                );
            }
            return Finding::warning("mesh", "this node has no neighbour", remedy);
        }
        Finding::ok("mesh", format!("{neighbors} linked and {reachable} reachable"))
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
                if let Some(proxy) = &self.settings.peer_proxy {
                    return Finding::ok(
                        "peer",
                        format!("the link to {} runs over TCP, with {proxy} as the proxy", link.name),
                    );
                }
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
        if os::IS_PORTABLE {
            return Finding::ok("offloads", format!("none is expected with {}", os::NAME));
        }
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
            (Some(exit), _) => {
                let traffic = self.host.installation.host_traffic();
                let mut message = format!("the exit is {exit}, {}", traffic.describe());
                if traffic == HostTraffic::None && !os::IS_PORTABLE {
                    message += &format!(
                        "; other programs go direct, unless you run `tunhop exit {exit} --all-traffic`"
                    );
                }
                Finding::ok("exit", message)
            }
            (None, Exit::None) => Finding::ok("exit", "none is asked for"),
            (None, _) => {
                let mut message = self.status.exit_problem.clone().unwrap_or_default();
                if self.host.installation.host_traffic() != HostTraffic::None {
                    message += ", so this host has no Internet";
                }
                let remedy = "`tunhop exit none` goes direct. Otherwise start the exit, \
                              and if it offers none run `tunhop set announce.prefixes=0.0.0.0/0,::/0` there";
                Finding::problem("exit", message, remedy)
            }
        }
    }
}

fn problems(check: &str, faults: &[Fault]) -> impl Iterator<Item = Finding> {
    faults.iter().map(move |fault| Finding::problem(check, &fault.cause, &fault.remedy))
}

/// Returns the first few `findings`.
/// If there are none, it returns one that says that all is well with `check`.
fn or_ok(
    findings: impl IntoIterator<Item = Finding>,
    check: &str,
    message: impl Into<String>,
) -> Vec<Finding> {
    let mut findings = Vec::from_iter(findings);
    // Warnings must not crowd a problem out, since only problems make the command fail.
    findings.sort_by_key(|finding| finding.level != Level::Problem);
    findings.truncate(MAX_FINDINGS);
    if findings.is_empty() { vec![Finding::ok(check, message)] } else { findings }
}
