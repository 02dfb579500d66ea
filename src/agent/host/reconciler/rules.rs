//! The policy routing rules that decide which packets use the node's own routing table.

use std::collections::BTreeSet;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::firewall::OVERLAY_MARK;
use super::pass::{Item, Pass};
use super::routes::{port_of, table_of};
use crate::agent::host::wanted::{OverlayPorts, RoutingDuty};
use crate::node::{SHORTEST_IPV4_SUBNET, SHORTEST_IPV6_SUBNET};
use crate::os::IpVersion;
use crate::os::netlink::{self, Action, LOCAL_TABLE, MAIN_TABLE, Netlink, Rule};

// These are the priorities of the rules. The kernel tries the lowest first.
const OVERLAY_BY_MAIN: u32 = 6980;
const BEFORE_SPECIFIC_ROUTES: u32 = 6981;
const SPECIFIC_ROUTES: u32 = 6982;
const GATEWAY_ROUTES: u32 = 6983;
/// The main table's own rule has the priority 32766.
const AFTER_MAIN: u32 = 40_000;

/// To a rule, the host's own packets come in by this link.
const LOOPBACK: &str = "lo";

pub fn wanted(
    routing: Option<RoutingDuty>,
    blackholed_links: &[String],
    ports: &OverlayPorts,
) -> BTreeSet<Rule> {
    let blackhole = |link: &String| Rule {
        input_link: Some(link.clone()),
        ..Rule::new(IpVersion::V6, AFTER_MAIN, Action::Blackhole)
    };
    let mut rules: BTreeSet<_> = blackholed_links.iter().map(blackhole).collect();
    if let Some(routing) = routing {
        for version in IpVersion::BOTH {
            rules.extend(for_overlay(version, ports));
            rules.extend(for_other_traffic(version, routing));
        }
    }
    rules
}

/// The overlay's own datagrams use the main table or are refused, so they never enter the overlay.
fn for_overlay(version: IpVersion, ports: &OverlayPorts) -> Vec<Rule> {
    let Some(port) = ports.own else { return Vec::new() };
    let by_main = Rule::new(version, OVERLAY_BY_MAIN, Action::Lookup(MAIN_TABLE));
    let from_ports =
        |ports| Rule { input_link: Some(LOOPBACK.into()), source_ports: Some(ports), ..by_main.clone() };
    let or_refused = |rule: Rule| {
        [Rule { priority: BEFORE_SPECIFIC_ROUTES, action: Action::Unreachable, ..rule.clone() }, rule]
    };
    let mut rules = vec![
        // This one changes no route. But `rp_filter` looks at ports only if a rule for any link does.
        Rule { input_link: None, action: Action::Lookup(LOCAL_TABLE), ..from_ports([port, port]) },
        // A firewall's reverse-path filter looks at no ports, but at the mark that ours has set.
        Rule { mark: Some(OVERLAY_MARK), ..by_main.clone() },
    ];
    rules.extend(or_refused(from_ports([port, port])));
    for spare in ports.spare {
        rules.extend(or_refused(Rule { is_udp_only: true, ..from_ports([*spare.start(), *spare.end()]) }));
    }
    rules
}

fn for_other_traffic(version: IpVersion, routing: RoutingDuty) -> Vec<Rule> {
    let own_table = Action::Lookup(table_of(routing.port));
    let (shortest_subnet, address_bits) = match version {
        IpVersion::V4 => (SHORTEST_IPV4_SUBNET.into(), Ipv4Addr::BITS),
        IpVersion::V6 => (SHORTEST_IPV6_SUBNET.into(), Ipv6Addr::BITS),
    };
    let of_at_least = |length: u32, priority, action| Rule {
        suppress_prefix_length: Some(length - 1),
        ..Rule::new(version, priority, action)
    };
    let mut rules = vec![
        // The LAN and the containers keep their routes. A default route does not count, whole or in pieces.
        of_at_least(shortest_subnet, SPECIFIC_ROUTES, Action::Lookup(MAIN_TABLE)),
        Rule::new(version, GATEWAY_ROUTES, own_table),
    ];
    if routing.is_bridge {
        // Our host routes beat the main table, since plain routers often share one subnet although most are
        // out of each other's range.
        rules.push(of_at_least(address_bits, BEFORE_SPECIFIC_ROUTES, own_table));
    }
    rules
}

/// Adds the `wanted` rules, removes those of ours that are not wanted, and notes them in `before`.
///
/// Nodes on one host share some rules, and must not keep removing each other's. So only the first pass
/// removes all that an earlier run on `port` may have left.
pub fn keep(pass: &mut Pass, port: Option<u16>, wanted: BTreeSet<Rule>, before: &mut Option<BTreeSet<Rule>>) {
    let is_ours = |rule: &Rule| match &*before {
        _ if wanted.contains(rule) => true,
        Some(before) => before.contains(rule),
        None => port.is_some_and(|port| may_be_for(port, rule)),
    };
    match netlink::rules() {
        Ok(all) => pass.converge(&all.into_iter().filter(is_ours).collect(), &wanted, before.as_ref()),
        Err(error) => return pass.fail_to("read the rules", &error),
    }
    *before = Some(wanted);
}

/// Whether only a node on `port` can have added `rule`.
pub fn is_only_for(port: u16, rule: &Rule) -> bool {
    let names_port = rule.source_ports == Some([port, port]) || rule.action == Action::Lookup(table_of(port));
    names_port && (OVERLAY_BY_MAIN..=GATEWAY_ROUTES).contains(&rule.priority)
}

/// Whether a node on `port` can have added `rule`, of this version or an earlier one.
pub fn may_be_for(port: u16, rule: &Rule) -> bool {
    let is_for_any_node = match (rule.priority, rule.action) {
        (OVERLAY_BY_MAIN, Action::Lookup(MAIN_TABLE)) => rule.is_udp_only || rule.mark == Some(OVERLAY_MARK),
        (BEFORE_SPECIFIC_ROUTES, Action::Unreachable) => rule.is_udp_only,
        (SPECIFIC_ROUTES, Action::Lookup(MAIN_TABLE)) => rule.suppress_prefix_length.is_some(),
        _ => false,
    };
    is_only_for(port, rule) || is_for_any_node
}

/// Returns the port of the node into whose table `rule` leads the host's traffic, if it does that.
pub fn port_served_by(rule: &Rule) -> Option<u16> {
    match (rule.priority, rule.action) {
        (GATEWAY_ROUTES, Action::Lookup(table)) if table_of(port_of(table)) == table => Some(port_of(table)),
        _ => None,
    }
}

impl Item for Rule {
    fn describe(&self) -> String {
        format!("an {} rule of priority {}", if self.is_ipv6() { "IPv6" } else { "IPv4" }, self.priority)
    }

    fn is_ipv6(&self) -> bool {
        self.version == IpVersion::V6
    }

    fn add(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.add_rule(self)
    }

    fn delete(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.delete_rule(self)
    }
}
