//! `gateways.install_routes`: kernel routes that lead the host's own traffic to the gateways.
//!
//! They are in a table of their own, numbered after the node's UDP port, behind four rules.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ipnetwork::IpNetwork;
use tracing::warn;

use crate::os::files;
use crate::os::netlink::{MAIN_TABLE, Netlink, Rule, Target};
use crate::packet::restricted_ranges;

/// In the state folder, with the port of the run that installed routes. It outlives a crash.
const MARKER_FILE: &str = "installed-routes";
const FIRST_PRIORITY: u32 = 6980;

/// Removes all of it when dropped.
pub struct InstalledRoutes {
    netlink: Netlink,
    port: u16,
    tun: u32,
    marker: PathBuf,
    routes: BTreeMap<IpNetwork, Target>,
}

/// The kernel's own tables are below 256.
fn table_of(port: u16) -> u32 {
    if port < 256 { 65536 + u32::from(port) } else { port.into() }
}

/// With `is_bridge`, there is a fifth.
fn rules(port: u16, is_bridge: bool, is_ipv4: bool) -> impl DoubleEndedIterator<Item = Rule> {
    let rule = |offset: u32, table| Rule { priority: FIRST_PRIORITY + offset, table, ..Rule::default() };
    let hosts_only = Some(if is_ipv4 { 31 } else { 127 });
    [
        // The overlay's own datagrams never enter the overlay.
        Some(Rule { source_port: Some(port), ..rule(0, Some(MAIN_TABLE)) }),
        Some(Rule { source_port: Some(port), ..rule(1, None) }),
        // A plain network's routers often share one subnet, though most are out of each other's range.
        is_bridge.then_some(Rule { ignores_up_to: hosts_only, ..rule(2, Some(table_of(port))) }),
        // The LAN and the containers keep their routes.
        Some(Rule { ignores_up_to: Some(0), ..rule(2, Some(MAIN_TABLE)) }),
        Some(rule(3, Some(table_of(port)))),
    ]
    .into_iter()
    .flatten()
}

/// Removes what a run that crashed has left, whether or not this one installs routes.
pub fn clean_up_after_crash(state_dir: &Path) {
    let marker = state_dir.join(MARKER_FILE);
    let port =
        std::fs::read_to_string(&marker).ok().and_then(|text| text.strip_prefix("1 ")?.trim().parse().ok());
    if let Some(Err(error)) = port.map(|port| remove(port, &marker)) {
        warn!("cannot remove the routes of an earlier run ({error}); start it once as root");
    }
}

fn remove(port: u16, marker: &Path) -> io::Result<()> {
    let netlink = Netlink::open()?;
    for (rule, is_ipv4) in [true, false]
        .into_iter()
        .flat_map(|is_ipv4| rules(port, true, is_ipv4).rev().map(move |rule| (rule, is_ipv4)))
    {
        match netlink.change_rule(rule, is_ipv4, false) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(error),
            _ => {}
        }
    }
    for route in netlink.routes()?.iter().filter(|route| route.table == table_of(port)) {
        netlink.delete_route(route.table, route.destination)?;
    }
    std::fs::remove_file(marker)
}

impl InstalledRoutes {
    pub fn new(state_dir: &Path, port: u16, tun: u32, is_bridge: bool) -> Result<Self> {
        let routes = Self {
            netlink: Netlink::open()?,
            port,
            tun,
            marker: state_dir.join(MARKER_FILE),
            routes: BTreeMap::new(),
        };
        files::replace(&routes.marker, format!("1 {port}\n").as_bytes())?;
        for (v4, v6) in rules(port, is_bridge, true).zip(rules(port, is_bridge, false)) {
            match routes.netlink.change_rule(v4, true, true) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                outcome => outcome.context(
                    "cannot install routes; `gateways.install_routes` needs root or CAP_NET_ADMIN",
                )?,
            }
            // The kernel may have no IPv6.
            routes.netlink.change_rule(v6, false, true).ok();
        }
        Ok(routes)
    }

    /// With `has_exit` the default routes stay even while no exit does, so that nothing leaks.
    pub fn update(&mut self, subnets: impl Iterator<Item = IpNetwork>, has_exit: bool) {
        let mut wanted = BTreeMap::new();
        if has_exit {
            wanted.extend(
                ["0.0.0.0/0", "::/0"]
                    .into_iter()
                    .flat_map(str::parse::<IpNetwork>)
                    .map(|default| (default, Target::Link(self.tun))),
            );
            // No exit carries these, and the LAN's router may.
            wanted.extend(restricted_ranges().map(|range| (range, Target::Throw)));
        }
        wanted.extend(subnets.map(|subnet| (subnet, Target::Link(self.tun))));

        let table = table_of(self.port);
        for (&destination, &target) in
            wanted.iter().filter(|&(destination, target)| self.routes.get(destination) != Some(target))
        {
            match self.netlink.set_route(table, destination, target) {
                Err(error) if target != Target::Throw => {
                    warn!("cannot install the route to {destination}: {error}")
                }
                _ => {}
            }
        }
        for &destination in self.routes.keys().filter(|destination| !wanted.contains_key(destination)) {
            self.netlink.delete_route(table, destination).ok();
        }
        self.routes = wanted;
    }
}

impl Drop for InstalledRoutes {
    fn drop(&mut self) {
        if let Err(error) = remove(self.port, &self.marker) {
            warn!("cannot remove the installed routes: {error}");
        }
    }
}
