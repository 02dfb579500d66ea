//! Compares the host with the wanted state, and mends the difference.
//!
//! It keeps no picture of the host: each pass asks the kernel anew. It remembers only what was wanted
//! before, to tell its own changes from repairs.
//!
//! Traffic for an exit is held in by up to three layers. `rules` lead it to a table of `routes`, where each
//! route into the `tun` has an unreachable one behind it. The `firewall` drops what gets past those.
//!
//! The members' `names` have a pass of their own, since a slow `resolved` must not delay those layers.

mod firewall;
mod names;
mod pass;
mod resolved;
mod routes;
mod rules;
mod tun;

use std::collections::BTreeSet;
use std::io;

use self::firewall::{DnsRedirection, Firewall};
pub use self::names::{NameReconciler, watched_files};
use self::pass::{Occasion, Pass};
use self::tun::TunKeeper;
use super::wanted::{Duties, HostTraffic, Internet, Outcome, OverlayPorts, RoutingDuty, Wanted};
use crate::node::is_default_route;
use crate::os::netlink::{self, Netlink, Route, Rule, Target};

pub struct Reconciler {
    duties: Duties,
    netlink: Netlink,
    tun: TunKeeper,
    /// The rules that the last pass wanted. There are none before the first.
    rules: Option<BTreeSet<Rule>>,
    routes: Option<BTreeSet<Route>>,
    /// There is one for as long as routes are installed.
    firewall: Option<Firewall>,
}

impl Reconciler {
    pub fn new(duties: Duties) -> io::Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            tun: TunKeeper::default(),
            rules: None,
            routes: None,
            firewall: None,
            duties,
        })
    }

    pub fn duties(&self) -> &Duties {
        &self.duties
    }

    pub fn reconcile(&mut self, wanted: &Wanted) -> Outcome {
        let own = self.routing_for(wanted).map(|routing| routing.port);
        self.run_pass(wanted, &OverlayPorts { own, spare: &wanted.spare_ports })
    }

    fn routing_for(&self, wanted: &Wanted) -> Option<RoutingDuty> {
        self.duties.routing.filter(|_| wanted.installs_routes)
    }

    fn run_pass(&mut self, wanted: &Wanted, ports: &OverlayPorts) -> Outcome {
        let routing = self.routing_for(wanted);
        let removal = (routing.is_none() && self.routes.is_some()).then(|| self.remove_routing());
        let mut pass = Pass::new(&self.netlink);
        if let Some(outcome) = removal {
            pass.record(Occasion::Change, "remove the routes and rules".into(), outcome);
        }
        let tun = self.duties.tun.as_ref();
        let own_table = routing.map(|routing| routes::table_of(routing.port));
        let index = tun.and_then(|tun| self.tun.keep(&mut pass, tun, &wanted.addresses, own_table));
        let faults_of_tun = pass.fault_count();
        if let Some(table) = own_table {
            routes::keep(&mut pass, table, routes::wanted(table, index, wanted), &mut self.routes);
        }
        if routing.is_some() || !self.duties.blackholed_links.is_empty() {
            let rules = rules::wanted(routing, &self.duties.blackholed_links, ports);
            rules::keep(&mut pass, routing.map(|routing| routing.port), rules, &mut self.rules);
        }
        let mut host_traffic = HostTraffic::None;
        if let (Some(routing), Some(tun), Some(table)) = (routing, tun, own_table) {
            let mut internet = wanted.internet;
            if internet != Internet::ByUplink {
                host_traffic = HostTraffic::Routes;
                routes::check_for_bypass(&mut pass, table);
                // What cannot be mended fails closed.
                if pass.fault_count() > faults_of_tun {
                    internet = Internet::OnlyByExit;
                }
            }
            let dns = wanted.redirects_dns().then_some(DnsRedirection(wanted.dns_server));
            let firewall = self.firewall.get_or_insert_with(|| Firewall::new(routing.port));
            if firewall.keep(&mut pass, &tun.name, internet, dns, ports) && dns.is_some() {
                host_traffic = HostTraffic::All;
            }
        }
        Outcome { host_traffic, ..pass.finish() }
    }

    /// Removes the routes, their rules and the firewall's table. After a failure the next pass tries again.
    fn remove_routing(&mut self) -> io::Result<()> {
        self.firewall.as_ref().map_or(Ok(()), Firewall::remove_own)?;
        self.firewall = None;
        self.duties.routing.map_or(Ok(()), |routing| remove_routing(routing.port))?;
        self.routes = None;
        self.rules = self
            .rules
            .take()
            .map(|_| rules::wanted(None, &self.duties.blackholed_links, &OverlayPorts::default()));
        Ok(())
    }

    /// Removes what was installed, unless a kill switch is to outlast the node.
    pub fn withdraw(mut self, wanted: &Wanted) -> io::Result<()> {
        if wanted.internet == Internet::OnlyByExit {
            // Any program may get the overlay's ports from now on.
            self.run_pass(wanted, &OverlayPorts::default());
            return Ok(());
        }

        for rule in self.rules.iter().flatten().rev() {
            self.netlink.delete_rule(rule).ok();
        }
        if self.routes.is_some() { self.remove_routing() } else { Ok(()) }
    }
}

/// Whether the host has the rules of a node on `port`.
pub fn has_routing(port: u16) -> bool {
    netlink::rules().is_ok_and(|rules| rules.iter().any(|rule| rules::is_only_for(port, rule)))
}

/// Whether a running node with another TUN than `own_tun` has installed routes for `port`.
pub fn is_in_use(port: u16, own_tun: Option<&str>) -> bool {
    let own_index = own_tun.and_then(|name| netlink::link_index(name).ok());
    let leads_into_other_tun = |route: &Route| {
        route.is_usable && matches!(route.target, Target::Link(index) if Some(index) != own_index)
    };
    netlink::routes_in(routes::table_of(port)).is_ok_and(|routes| routes.iter().any(leads_into_other_tun))
}

/// Returns the ports of the nodes, running or not, whose routes take the host's traffic for the Internet.
pub fn ports_with_exits() -> BTreeSet<u16> {
    let has_default_route = |port: &u16| {
        netlink::routes_in(routes::table_of(*port))
            .is_ok_and(|routes| routes.iter().any(|route| is_default_route(route.destination)))
    };
    netlink::rules()
        .unwrap_or_default()
        .iter()
        .filter_map(rules::port_served_by)
        .filter(has_default_route)
        .collect()
}

/// Removes all that a node on `port` may have installed beside its TUN, in this version or an earlier one.
pub fn remove_routing(port: u16) -> io::Result<()> {
    remove(port, rules::may_be_for)
}

/// Removes the same, except the rules that a node on any port needs.
pub fn remove_routing_of_former_port(port: u16) -> io::Result<()> {
    remove(port, rules::is_only_for)
}

fn remove(port: u16, picks_rule: fn(u16, &Rule) -> bool) -> io::Result<()> {
    let netlink = Netlink::open()?;
    // The rule that refuses the overlay's datagrams must go before the one that lets them out.
    for rule in netlink::rules()?.iter().rev().filter(|rule| picks_rule(port, rule)) {
        ignore_absent(netlink.delete_rule(rule))?;
    }
    for route in netlink::routes_in(routes::table_of(port))? {
        ignore_absent(netlink.delete_route(&route))?;
    }
    Firewall::new(port).remove();
    Ok(())
}

fn ignore_absent(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if netlink::is_absent(&error) { Ok(()) } else { Err(error) })
}
