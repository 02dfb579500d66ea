//! Asks the kernel which of a gateway's prefixes the host has routes for.
//!
//! It first looks up the route of one address for each prefix, at a cost that does not grow with the routing
//! table. Only prefixes that this leaves in doubt are sought in the whole table.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::ops::ControlFlow;

use ipnetwork::IpNetwork;

use crate::agent::host::default_routes::beyond_all_networks;
use crate::node::is_default_route;
use crate::os::IpVersion;
use crate::os::links::Lookup;
use crate::os::network::{self, Route, RoutingTable};
use crate::packet::Scope;
use crate::trust::overlap;

/// What is known of the host's way to one prefix.
#[derive(Clone, Copy, Default)]
pub struct Reach {
    pub can_serve: bool,
    /// The host has had a route for the prefix at some time during this run.
    was_routed: bool,
    /// An address of the route that last served, which the next survey looks up.
    witness: Option<IpAddr>,
}

pub type Survey = BTreeMap<IpNetwork, Reach>;

/// Brings `survey` up to date. If the routes cannot be read, every prefix is taken on the user's word.
/// A route into the `tun` does not count.
pub fn update(mut survey: Survey, tun: Option<&str>) -> Survey {
    if try_update(&mut survey, tun.and_then(|name| network::link_index(name).ok())).is_err() {
        survey.values_mut().for_each(|reach| reach.can_serve = true);
    }
    survey
}

fn try_update(survey: &mut Survey, tun: Option<u32>) -> io::Result<()> {
    let table = RoutingTable::open()?;
    let is_foreign = |route: &Route| route.link().is_none() || route.link() != tun;
    let mut in_doubt = Vec::new();
    for (&prefix, reach) in survey.iter_mut() {
        reach.can_serve = false;
        let version = IpVersion::of(prefix.ip());
        let sample = if is_default_route(prefix) { beyond_all_networks(version) } else { prefix.ip() };
        for address in std::iter::once(sample).chain(reach.witness) {
            if let Some(route) = table.route_for(Lookup::to(address)).filter(is_foreign) {
                reach.consider(prefix, &route);
            }
        }
        if !reach.can_serve {
            in_doubt.push((prefix, reach));
        }
    }
    for version in IpVersion::BOTH {
        let is_sought = |(prefix, reach): &(IpNetwork, &mut Reach)| {
            IpVersion::of(prefix.ip()) == version && !reach.can_serve
        };
        if in_doubt.iter().any(is_sought) {
            network::scan_routes(version, |route| {
                if is_foreign(&route) {
                    in_doubt.iter_mut().for_each(|(prefix, reach)| reach.consider(*prefix, &route));
                }
                if in_doubt.iter().any(is_sought) {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            })?;
        }
    }
    // A subnet that has never had a route is taken on the user's word.
    for (prefix, reach) in in_doubt {
        reach.can_serve |= !reach.was_routed && !is_default_route(prefix);
    }
    Ok(())
}

impl Reach {
    /// Takes one of the host's routes into account.
    ///
    /// For a default route, only a default route will do. But a host that has never had one, as in a test
    /// network, is an exit if it has a route to some public network.
    fn consider(&mut self, prefix: IpNetwork, route: &Route) {
        if !overlap(route.destination, prefix) {
            return;
        }
        let is_route_for_it = is_default_route(route.destination) || !is_default_route(prefix);
        if is_route_for_it && !self.was_routed {
            *self = Self { was_routed: true, ..Self::default() };
        }
        let is_public = || Scope::from_iter([(prefix, ())]).longest(route.destination.ip()).is_some();
        if route.is_usable && !self.can_serve && (is_route_for_it || (!self.was_routed && is_public())) {
            self.can_serve = true;
            self.witness = Some(route.destination.ip());
        }
    }
}

// Only the back end for Linux can make up a route.
#[cfg(not(portable))]
#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::netlink::Target;

    /// Whether a host with routes to `destinations` can serve `prefix`.
    fn can_serve(prefix: &str, was_routed: bool, destinations: &[&str]) -> bool {
        let mut reach = Reach { was_routed, ..Reach::default() };
        for destination in destinations {
            reach.consider(
                prefix.parse().unwrap(),
                &Route::new(0, destination.parse().unwrap(), 0, Target::Link(1)),
            );
        }
        reach.can_serve
    }

    #[test]
    fn a_prefix_is_withdrawn_when_it_has_lost_its_route() {
        assert!(can_serve("0.0.0.0/0", true, &["0.0.0.0/0"]));
        assert!(!can_serve("0.0.0.0/0", true, &["203.0.113.0/24"]));
        assert!(can_serve("192.168.0.0/16", true, &["192.168.1.0/24"]));
        assert!(!can_serve("192.168.2.0/24", true, &["192.168.1.0/24"]));
    }

    #[test]
    fn a_host_that_never_had_a_default_route_is_an_exit_only_with_a_public_network() {
        assert!(can_serve("0.0.0.0/0", false, &["203.0.113.0/24"]));
        assert!(!can_serve("0.0.0.0/0", false, &["192.168.1.0/24", "127.0.0.0/8"]));
        assert!(!can_serve("::/0", false, &["0.0.0.0/0", "fe80::/64", "ff00::/8"]));
    }
}
