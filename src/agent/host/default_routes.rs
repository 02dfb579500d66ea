//! Finds the links by which the host can reach the Internet, without reading its whole routing table.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::os::IpVersion;
use crate::os::links::{LinkAddress, Lookup};
use crate::os::network::{self, RoutingTable};

/// One of the host's addresses, on a link that has a default route for its IP version.
#[derive(Clone, Copy, PartialEq)]
pub struct DefaultRoute {
    pub source: IpAddr,
    pub link: u32,
    pub gateway: Option<IpAddr>,
    metric: u32,
}

/// Returns an unallocated address, to which only a default route leads. No packet is sent there.
pub fn beyond_all_networks(version: IpVersion) -> IpAddr {
    match version {
        IpVersion::V4 => Ipv4Addr::new(240, 0, 0, 0).into(),
        IpVersion::V6 => Ipv6Addr::new(0x2000, 0, 0, 0, 0, 0, 0, 0).into(),
    }
}

/// Returns those of `addresses` whose links have a default route for datagrams from `port`, best first.
pub fn find(addresses: &[LinkAddress], port: u16) -> Vec<DefaultRoute> {
    let Ok(table) = RoutingTable::open() else { return Vec::new() };
    let route_of = |address: &LinkAddress| {
        let source = address.network.ip();
        if source.is_loopback() || matches!(source, IpAddr::V6(source) if source.is_unicast_link_local()) {
            return None;
        }
        let link = network::link_index(&address.link).ok()?;
        let destination = beyond_all_networks(IpVersion::of(source));
        let route = table.route_for(Lookup { destination, source_port: Some(port), link: Some(link) })?;
        let is_by_link = route.link().is_none_or(|its_link| its_link == link);
        (route.is_usable && is_by_link).then_some(DefaultRoute {
            source,
            link,
            gateway: route.gateway(),
            metric: route.metric,
        })
    };
    let mut routes: Vec<_> = addresses.iter().filter_map(route_of).collect();
    routes.sort_by_key(|route| (route.source.is_ipv6(), route.metric));
    routes
}
