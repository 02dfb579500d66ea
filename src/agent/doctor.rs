//! What may be wrong with a node or its host, each with a remedy.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use ipnetwork::IpNetwork;

use super::conflicts::{self, CLONE_REMEDY, NAME_REMEDY};
use super::control::{Finding, Level, PeerStatus, Status};
use super::event_loop::Agent;
use crate::node::Exit;
use crate::os::netlink::{self, LinkAddress};
use crate::os::privileges::{self, Capability};
use crate::os::tun::DEVICE_PATH;
use crate::overlay::FULL_MTU;

/// Of one kind.
const MAX_FINDINGS: usize = 5;

impl Finding {
    fn ok(check: &str, message: impl Into<String>) -> Self {
        Self { check: check.into(), level: Level::Ok, message: message.into(), remedy: None }
    }

    fn warning(check: &str, message: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { level: Level::Warning, remedy: Some(remedy.into()), ..Self::ok(check, message) }
    }

    pub fn problem(check: &str, message: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { level: Level::Problem, ..Self::warning(check, message, remedy) }
    }
}

/// Whether this user could start a node with a TUN.
pub fn examine_host() -> [Finding; 2] {
    let privileges = if privileges::holds(Capability::CAP_NET_ADMIN) {
        Finding::ok("privileges", "this user has CAP_NET_ADMIN, which a TUN needs")
    } else {
        let remedy = "run `tunhop up` with sudo, or with --no-tun and a --proxy";
        Finding::warning("privileges", "this user lacks CAP_NET_ADMIN, so cannot make a TUN", remedy)
    };
    let tun = match std::fs::OpenOptions::new().read(true).write(true).open(DEVICE_PATH) {
        Ok(_) => Finding::ok("tun", format!("{DEVICE_PATH} can be opened")),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            let remedy = format!("use sudo, or run `sudo chmod 0666 {DEVICE_PATH}`");
            Finding::warning("tun", format!("this user may not open {DEVICE_PATH}"), remedy)
        }
        Err(error) => {
            let remedy = format!("run `sudo modprobe tun`; in Docker, add `--device {DEVICE_PATH}`");
            Finding::warning("tun", format!("cannot open {DEVICE_PATH}: {error}"), remedy)
        }
    };
    [privileges, tun]
}

fn or_ok(findings: impl Iterator<Item = Finding>, check: &str, message: impl Into<String>) -> Vec<Finding> {
    let findings: Vec<_> = findings.take(MAX_FINDINGS).collect();
    if findings.is_empty() { vec![Finding::ok(check, message)] } else { findings }
}

fn overlap(a: IpNetwork, b: IpNetwork) -> bool {
    a.contains(b.network()) || b.contains(a.network())
}

impl Agent {
    pub(super) fn examine(&self) -> Vec<Finding> {
        let (status, addresses) = (self.status(), netlink::addresses().unwrap_or_default());
        let mut findings = or_ok(
            self.troubles().into_iter(),
            "identity",
            "no other node is known to have its key, address or name",
        );
        findings.extend([self.examine_privileges(), examine_tun(&status, &addresses)]);
        findings.extend(self.examine_prefixes(&status, &addresses));
        findings.extend(status.peers.iter().map(|peer| examine_peer(peer, &status)));
        findings.extend([examine_mesh(&status), self.examine_nat(&addresses)]);
        findings.extend(self.examine_links());
        findings.extend(self.examine_bridge());
        findings.extend([self.examine_offloads(&status), self.examine_exit(&status)]);
        findings
    }

    /// What `status` shows too.
    pub(super) fn troubles(&self) -> Vec<Finding> {
        let (node, mut findings) = (&self.parts.node, Vec::new());
        if node.is_revoked(node.own()) {
            let remedy = "ask for a new invitation, stop the node, and run `tunhop join --force`";
            findings.push(Finding::problem("identity", "this node has been revoked", remedy));
        }
        if let Some((cause, remedy)) = self.last_conflict.as_ref().map(conflicts::explain) {
            findings.push(Finding::problem("identity", format!("since this node started, {cause}"), remedy));
        } else if let Some(clone) = node.clones().next() {
            let cause = format!(
                "the member at {} has this node's key: the state folder was cloned",
                clone.shown_address()
            );
            findings.push(Finding::problem("identity", cause, CLONE_REMEDY));
        }
        findings
            .extend(self.name_problem().map(|problem| Finding::problem("identity", problem, NAME_REMEDY)));
        let unstored = |failure: &String| {
            Finding::problem("state", failure, "free some space there, or mend its permissions")
        };
        findings.extend(self.parts.records.failure.iter().map(unstored));
        let mismatch =
            |text| Finding::problem("routing", text, "change the key on one of the two, and restart it");
        findings.extend(node.mismatches().take(MAX_FINDINGS).map(mismatch));
        findings
    }

    fn examine_privileges(&self) -> Finding {
        let is_gateway =
            self.settings.stack.gateway.in_userspace && !self.settings.announce.prefixes.is_empty();
        if is_gateway && !crate::os::ping::needs_no_privilege() && !privileges::holds(Capability::CAP_NET_RAW)
        {
            let remedy = "run `sudo sysctl net.ipv4.ping_group_range='0 2147483647'`";
            return Finding::warning("privileges", "this gateway cannot pass pings on", remedy);
        }
        Finding::ok("privileges", "the node has all that its settings need")
    }

    fn examine_prefixes(&self, status: &Status, addresses: &[LinkAddress]) -> Vec<Finding> {
        let others = || addresses.iter().filter(|address| Some(&address.link) != status.tun.as_ref());
        let conflicting = |network: IpNetwork| others().find(|other| overlap(other.network, network));
        let of_mesh = status.addresses.iter().filter_map(|&own| {
            let LinkAddress { link, network, .. } = conflicting(own)?;
            let remedy = "give the mesh's members `addresses` in a subnet that no host is on";
            Some(Finding::problem(
                "prefixes",
                format!("the mesh's {own} overlaps {network} on {link}"),
                remedy,
            ))
        });
        let is_remote = |subnet: &IpNetwork| !self.parts.node.table().book.bridges(subnet.ip());
        let of_gateways = self.parts.node.subnets().filter(is_remote).filter_map(|subnet| {
            let LinkAddress { link, network, .. } = conflicting(subnet)?;
            let remedy = "unless they are one network, renumber one, or set `gateways.subnets: false`";
            Some(Finding::warning(
                "prefixes",
                format!("a gateway's {subnet} overlaps {network} on {link}"),
                remedy,
            ))
        });
        let withdrawn = status.withdrawn.iter().map(|prefix| {
            Finding::problem(
                "prefixes",
                format!("{prefix} is not announced"),
                "check the host's route to it, and `announce.health_check`",
            )
        });
        or_ok(of_mesh.chain(of_gateways).chain(withdrawn), "prefixes", "none overlaps a network of this host")
    }

    fn examine_nat(&self, addresses: &[LinkAddress]) -> Finding {
        let seen: BTreeSet<_> = self.parts.node.observed_endpoints().collect();
        let outer: Vec<_> =
            seen.iter().filter(|seen| !addresses.iter().any(|own| own.network.ip() == seen.ip())).collect();
        let port = self.parts.shared.underlay.port.address.port();
        match outer[..] {
            [] if seen.is_empty() => Finding::ok("nat", "no neighbour has said yet where it sees this node"),
            [] => Finding::ok("nat", "neighbours see this node at its own addresses"),
            _ if outer.windows(2).any(|pair| pair[0].ip() == pair[1].ip()) => Finding::warning(
                "nat",
                format!(
                    "a NAT at {} shows each neighbour another port, so some traffic needs a relay",
                    outer[0].ip()
                ),
                format!("forward UDP port {port} to this host, or keep a member with a public address"),
            ),
            _ => Finding::ok("nat", format!("behind a NAT, and seen at {}", outer[0])),
        }
    }

    fn examine_links(&self) -> Vec<Finding> {
        let links = self.parts.node.neighbors();
        let narrow = links.iter().filter(|link| link.mtu < FULL_MTU).map(|link| {
            let message = format!(
                "the path to {} takes only {} bytes, so full packets go in two pieces",
                link.name, link.mtu
            );
            Finding::warning(
                "mtu",
                message,
                "it works as it is; raise that path's MTU to 1500 for full speed",
            )
        });
        let by_tcp = links.iter().filter(|link| link.transport == "tcp").map(|link| {
            Finding::warning(
                "peer",
                format!("the link to {} runs over TCP", link.name),
                format!("allow UDP to and from {}", link.endpoint),
            )
        });
        let mut findings = or_ok(narrow, "mtu", "every link takes full packets");
        findings.extend(by_tcp.take(MAX_FINDINGS));
        findings
    }

    fn examine_bridge(&self) -> Vec<Finding> {
        let Some(plain) = &self.settings.plain else { return Vec::new() };
        let mut doubts = super::bridge::doubts(&plain.interfaces, self.settings.rules.is_some());
        let links = self.neighbors().iter().filter(|link| link.is_plain() && link.symmetric).count();
        if links == 0 {
            let remedy = "check that one runs there; the log says if it speaks another dialect";
            doubts.push(("no plain router is linked".into(), remedy.into()));
        }
        let warnings = doubts.into_iter().map(|(doubt, remedy)| Finding::warning("plain", doubt, remedy));
        or_ok(warnings, "plain", format!("{links} linked"))
    }

    fn examine_offloads(&self, status: &Status) -> Finding {
        let applies = |name: &str| status.tun.is_some() || !name.starts_with("tun");
        let off: Vec<_> = status
            .offloads
            .iter()
            .filter(|&(name, &is_on)| !is_on && applies(name))
            .map(|(name, _)| &**name)
            .collect();
        let is_chosen = self.settings.tun.as_ref().is_some_and(|tun| !tun.offload);
        let remedy = if is_chosen {
            "set `tun.offload: true`"
        } else {
            "use Linux 6.2 or later; the log says what was refused"
        };
        match off.is_empty() {
            true => Finding::ok("offloads", "all are in use"),
            false => Finding::warning(
                "offloads",
                format!("not in use, which costs speed: {}", off.join(", ")),
                remedy,
            ),
        }
    }

    fn examine_exit(&self, status: &Status) -> Finding {
        match (&status.exit, &self.settings.node.gateways.exit) {
            (Some(exit), _) => Finding::ok("exit", format!("the exit is {exit}")),
            (None, Exit::None) => Finding::ok("exit", "none is asked for"),
            (None, _) => {
                let remedy = "run a member with `--announce 0.0.0.0/0,::/0`, or change `gateways.exit`";
                Finding::problem("exit", status.exit_problem.clone().unwrap_or_default(), remedy)
            }
        }
    }
}

fn examine_tun(status: &Status, addresses: &[LinkAddress]) -> Finding {
    let Some(tun) = &status.tun else { return Finding::ok("tun", "none is asked for") };
    let is_set =
        |own: &&IpNetwork| addresses.iter().any(|known| known.link == *tun && known.network == **own);
    match status.addresses.iter().find(|own| !is_set(own)) {
        None => Finding::ok("tun", format!("{tun} is up with its addresses")),
        Some(missing) if missing.is_ipv6() && is_ipv6_off(tun) => {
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

fn is_ipv6_off(link: &str) -> bool {
    !std::fs::read(format!("/proc/sys/net/ipv6/conf/{link}/disable_ipv6"))
        .is_ok_and(|it| it.starts_with(b"0"))
}

/// A peer that is away matters less while others are there.
fn examine_peer(PeerStatus { peer, addresses, reached }: &PeerStatus, status: &Status) -> Finding {
    let bad = if status.neighbors == 0 { Finding::problem } else { Finding::warning };
    match (reached, addresses.first()) {
        (true, _) => Finding::ok("peer", format!("{peer} answers")),
        (false, None) => bad(
            "peer",
            format!("{peer} does not resolve"),
            "check its spelling, and this host's DNS".to_owned(),
        ),
        (false, Some(address)) => {
            let remedy = format!("check that it runs in this mesh, and that {address} is open to UDP");
            bad("peer", format!("{peer} does not answer"), remedy)
        }
    }
}

fn examine_mesh(status: &Status) -> Finding {
    match status.neighbors {
        0 => Finding::warning(
            "mesh",
            "this node has no neighbour",
            "name a member in `peers`, or have one name this node",
        ),
        links => Finding::ok("mesh", format!("{links} linked and {} reachable", status.reachable)),
    }
}
