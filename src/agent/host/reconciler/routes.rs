//! The node's own routing table, which leads the host's traffic to the gateways.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnetwork::IpNetwork;

use super::pass::{Item, Pass};
use crate::agent::host::wanted::{Internet, Wanted};
use crate::node::is_default_route;
use crate::os::IpVersion;
use crate::os::links::Lookup;
use crate::os::netlink::{self, Netlink, Route, Target};
use crate::packet::local_ranges;
use crate::trust::subnet_of;

/// The kernel's own tables have numbers below this.
const FIRST_FREE_TABLE: u16 = 256;
/// A port that is too low to number a table is added to this, which is above every port.
const LOW_PORT_TABLES: u32 = 1 << 16;

// Of the routes to one prefix, the kernel takes that with the lowest metric.
const TUN_METRIC: u32 = 1024;
const UNREACHABLE_METRIC: u32 = 2048;
const THROW_METRIC: u32 = 4096;

/// The routes of these stand for those of the whole Internet. No packet is sent to them.
const PUBLIC_SAMPLES: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(128, 0, 0, 0)), IpAddr::V6(Ipv6Addr::new(0x2000, 0, 0, 0, 0, 0, 0, 0))];

/// Returns the number of the routing table for the node that listens on `port`.
pub fn table_of(port: u16) -> u32 {
    if port < FIRST_FREE_TABLE { LOW_PORT_TABLES + u32::from(port) } else { port.into() }
}

/// This is the reverse of [`table_of`].
pub fn port_of(table: u32) -> u16 {
    (table % LOW_PORT_TABLES) as u16
}

/// Returns the routes of `table`. `tun` is the index of the TUN, if that is there and up.
pub fn wanted(table: u32, tun: Option<u32>, wanted: &Wanted) -> BTreeSet<Route> {
    let mut routes = BTreeSet::new();
    let mut prefixes: Vec<IpNetwork> = wanted.addresses.iter().copied().map(subnet_of).collect();
    prefixes.extend(&wanted.subnets);
    if wanted.internet != Internet::ByUplink {
        prefixes.extend(IpVersion::BOTH.map(IpVersion::default_route));
        // No exit carries these ranges, but the LAN's router may.
        routes.extend(local_ranges().map(|range| Route::new(table, range, THROW_METRIC, Target::Throw)));
    }
    for prefix in prefixes {
        routes.extend(tun.map(|tun| Route::new(table, prefix, TUN_METRIC, Target::Link(tun))));
        // The kernel drops a route with its link. This one then keeps the packets from the host's own uplink.
        routes.insert(Route::new(table, prefix, UNREACHABLE_METRIC, Target::Unreachable));
    }
    routes
}

/// Makes `table` hold the `wanted` routes and no others, and notes them in `before` for the next pass.
pub fn keep(pass: &mut Pass, table: u32, wanted: BTreeSet<Route>, before: &mut Option<BTreeSet<Route>>) {
    match netlink::routes_in(table) {
        Ok(observed) => pass.converge(&observed.into_iter().collect(), &wanted, before.as_ref()),
        Err(error) => return pass.fail_to("read the routes", &error),
    }
    *before = Some(wanted);
}

/// Records a fault if another default route than that of `table` takes the host's traffic.
pub fn check_for_bypass(pass: &mut Pass, table: u32) {
    for sample in PUBLIC_SAMPLES {
        if let Some(route) = pass.netlink.route_for(Lookup::to(sample))
            && route.is_usable
            && route.table != table
            && is_default_route(route.destination)
        {
            let cause =
                format!("a rule leads past the exit to {}, so that traffic is dropped", route.describe());
            pass.fail(cause, "find that rule with `ip rule` or `ip -6 rule`; it may be another VPN's");
        }
    }
}

impl Item for Route {
    fn describe(&self) -> String {
        let target = match self.target {
            Target::Link(link) | Target::Gateway { link, .. } => format!(" by {}", netlink::link_name(link)),
            Target::Throw => " (throw)".into(),
            Target::Unreachable => " (unreachable)".into(),
            Target::Other => String::new(),
        };
        format!("the kernel route to {}{target} in table {}", self.destination, self.table)
    }

    fn is_ipv6(&self) -> bool {
        self.destination.is_ipv6()
    }

    fn add(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.add_route(self)
    }

    fn delete(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.delete_route(self)
    }
}
