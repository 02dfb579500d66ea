//! Installs the kernel routes that lead the host's own traffic to the gateways (`gateways.install_routes`).
//!
//! The routes are in a table of their own, which is numbered after the node's UDP port.
//! Policy routing rules decide which packets use that table.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ipnetwork::IpNetwork;
use tracing::{debug, warn};

use crate::os::netlink::{MAIN_TABLE, Netlink, Rule, Target};
use crate::os::{IpVersion, files};
use crate::packet::restricted_ranges;

/// This file in the state folder holds the port of the run that installed routes, and so outlives a crash.
const MARKER_FILE: &str = "installed-routes";
/// The marker starts with its format's version, and the port follows.
const MARKER_PREFIX: &str = "1 ";
// These are the priorities of the rules. The kernel tries the lowest first.
const OVERLAY_BY_MAIN: u32 = 6980;
const OVERLAY_REFUSED: u32 = 6981;
const SPECIFIC_ROUTES: u32 = 6982;
const GATEWAY_ROUTES: u32 = 6983;

/// The kernel's own tables have numbers below this.
const FIRST_FREE_TABLE: u16 = 256;
/// A port that is too low to number a table is added to this, which is above every port.
const LOW_PORT_TABLES: u32 = 1 << 16;

/// Which rules a node needs.
#[derive(Clone, Copy, PartialEq)]
pub enum RuleSet {
    Ordinary,
    /// A bridge needs one more rule, for its host routes to plain routers.
    Bridge,
}

/// The rules and routes that this run has installed. Dropping it removes them.
pub struct InstalledRoutes {
    netlink: Netlink,
    port: u16,
    tun_index: u32,
    marker: PathBuf,
    routes: BTreeMap<IpNetwork, Target>,
}

impl InstalledRoutes {
    /// Removes what a crashed run has left. Call it whether or not this run installs routes.
    pub fn clean_up_after_crash(state_dir: &Path) {
        let marker = state_dir.join(MARKER_FILE);
        if let Some(port) = read_marker(&marker)
            && let Err(error) = remove_all(port, &marker)
        {
            warn!("cannot remove the routes of an earlier run ({error}); start it once as root");
        }
    }

    /// Installs the rules, with no routes yet.
    pub fn new(state_dir: &Path, port: u16, tun_index: u32, rule_set: RuleSet) -> Result<Self> {
        // The value exists before the rules do, so that a failure below removes them again.
        let installed = Self {
            netlink: Netlink::open()?,
            port,
            tun_index,
            marker: state_dir.join(MARKER_FILE),
            routes: BTreeMap::new(),
        };
        files::replace(&installed.marker, format!("{MARKER_PREFIX}{port}\n").as_bytes())?;
        let ipv4_rules = rules(port, rule_set, IpVersion::V4);
        let ipv6_rules = rules(port, rule_set, IpVersion::V6);
        for (ipv4_rule, ipv6_rule) in ipv4_rules.into_iter().zip(ipv6_rules) {
            match installed.netlink.add_rule(ipv4_rule, IpVersion::V4) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                outcome => outcome.context(
                    "cannot install routes; `gateways.install_routes` needs root or CAP_NET_ADMIN",
                )?,
            }
            // The kernel may have no IPv6.
            installed.netlink.add_rule(ipv6_rule, IpVersion::V6).ok();
        }
        Ok(installed)
    }

    /// Leads the gateways' `subnets` into the TUN, and nothing else.
    pub fn set_subnets(&mut self, subnets: impl Iterator<Item = IpNetwork>) {
        self.apply(subnets.map(|subnet| (subnet, Target::Link(self.tun_index))).collect());
    }

    /// Leads the gateways' `subnets` and the default routes into the TUN.
    /// The default routes are there even while no exit is, so that nothing leaks.
    pub fn set_subnets_and_defaults(&mut self, subnets: impl Iterator<Item = IpNetwork>) {
        let tun = Target::Link(self.tun_index);
        let mut wanted = BTreeMap::new();
        for any in [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()] {
            wanted.insert(IpNetwork::new(any, 0).expect("a prefix length of 0 suits every address"), tun);
        }
        // No exit carries the restricted ranges, but the LAN's router may.
        wanted.extend(restricted_ranges().map(|range| (range, Target::Throw)));
        wanted.extend(subnets.map(|subnet| (subnet, tun)));
        self.apply(wanted);
    }

    /// Makes the table hold the `wanted` routes. It adds before it removes, so that no packet slips past.
    fn apply(&mut self, wanted: BTreeMap<IpNetwork, Target>) {
        let table = table_of(self.port);
        for (&prefix, &target) in &wanted {
            if self.routes.get(&prefix) == Some(&target) {
                continue;
            }
            match self.netlink.set_route(table, prefix, target) {
                Ok(()) => debug!(%prefix, ?target, table, "kernel route installed"),
                Err(error) if target == Target::Throw => debug!(%prefix, %error, "throw route refused"),
                Err(error) => warn!("cannot install the route to {prefix}: {error}"),
            }
        }
        for &prefix in self.routes.keys().filter(|prefix| !wanted.contains_key(prefix)) {
            if self.netlink.delete_route(table, prefix).is_ok() {
                debug!(%prefix, table, "kernel route uninstalled");
            }
        }
        self.routes = wanted;
    }
}

impl Drop for InstalledRoutes {
    fn drop(&mut self) {
        if let Err(error) = remove_all(self.port, &self.marker) {
            warn!("cannot remove the installed routes: {error}");
        }
    }
}

/// Returns the number of the routing table for the node that listens on `port`.
fn table_of(port: u16) -> u32 {
    if port < FIRST_FREE_TABLE { LOW_PORT_TABLES + u32::from(port) } else { port.into() }
}

/// Returns the rules for the node that listens on `port`, in the order in which the kernel is to try them.
fn rules(port: u16, rule_set: RuleSet, version: IpVersion) -> Vec<Rule> {
    let rule = |priority, table| Rule { priority, table, ..Rule::default() };
    let own_table = Some(table_of(port));
    // The overlay's own datagrams use the main table or are refused, so they never enter the overlay.
    let mut rules = vec![
        Rule { source_port: Some(port), ..rule(OVERLAY_BY_MAIN, Some(MAIN_TABLE)) },
        Rule { source_port: Some(port), ..rule(OVERLAY_REFUSED, None) },
    ];
    if rule_set == RuleSet::Bridge {
        // Our host routes beat the main table, since plain routers often share one subnet although most are
        // out of each other's range.
        let address_bits = match version {
            IpVersion::V4 => Ipv4Addr::BITS,
            IpVersion::V6 => Ipv6Addr::BITS,
        };
        rules.push(Rule {
            suppress_prefix_length: Some(address_bits - 1),
            ..rule(SPECIFIC_ROUTES, own_table)
        });
    }
    // The LAN and the containers keep their routes: all of the main table counts but its default route.
    rules.push(Rule { suppress_prefix_length: Some(0), ..rule(SPECIFIC_ROUTES, Some(MAIN_TABLE)) });
    rules.push(rule(GATEWAY_ROUTES, own_table));
    rules
}

/// Returns the port that the marker file holds.
fn read_marker(marker: &Path) -> Option<u16> {
    std::fs::read_to_string(marker).ok()?.strip_prefix(MARKER_PREFIX)?.trim().parse().ok()
}

/// Removes every rule and route that a node on `port` may have installed, and then its `marker`.
fn remove_all(port: u16, marker: &Path) -> io::Result<()> {
    let netlink = Netlink::open()?;
    for version in [IpVersion::V4, IpVersion::V6] {
        for rule in rules(port, RuleSet::Bridge, version).into_iter().rev() {
            // Any other error means that the rule is not there.
            if let Err(error) = netlink.delete_rule(rule, version)
                && error.kind() == ErrorKind::PermissionDenied
            {
                return Err(error);
            }
        }
    }
    for route in netlink.routes()?.iter().filter(|route| route.table == table_of(port)) {
        netlink.delete_route(route.table, route.destination)?;
        debug!(prefix = %route.destination, table = route.table, "kernel route uninstalled");
    }
    std::fs::remove_file(marker)
}
