//! The kernel's routes (ip-route(8)), and the rtnetlink messages about them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnetwork::IpNetwork;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHopFlags, RouteProtocol, RouteType,
};

use super::socket::family;
use crate::os::IpVersion;

/// The routing table that `ip route` shows by default.
pub const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;

/// Where a route that we add sends its packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    /// They leave by the link with this index.
    Link(u32),
    /// The look-up leaves this table, and goes on with the next rule.
    Throw,
}

/// A route that the kernel reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub table: u32,
    pub destination: IpNetwork,
    /// The index of the outgoing link. A route that leads nowhere, or over several links, has none.
    pub link: Option<u32>,
    /// Whether the route leads somewhere, over a link that has a carrier.
    pub is_usable: bool,
}

impl Route {
    /// Reads the kernel's description of a route. Returns `None` unless it is for IPv4 or IPv6.
    pub(super) fn parse(message: &RouteMessage) -> Option<Self> {
        let header = &message.header;
        // A default route has no destination attribute.
        let mut address: IpAddr = match header.address_family {
            AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
            AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        let mut table = header.table.into();
        let mut link = None;
        let mut is_usable = matches!(header.kind, RouteType::Unicast | RouteType::Local)
            && !header.flags.contains(RouteFlags::Linkdown);
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Destination(RouteAddress::Inet(v4)) => address = (*v4).into(),
                RouteAttribute::Destination(RouteAddress::Inet6(v6)) => address = (*v6).into(),
                RouteAttribute::Table(number) => table = *number,
                RouteAttribute::Oif(index) => link = Some(*index),
                RouteAttribute::MultiPath(hops) => {
                    is_usable &= hops.iter().any(|hop| !hop.flags.contains(RouteNextHopFlags::Linkdown));
                }
                _ => {}
            }
        }
        let destination = IpNetwork::new(address, header.destination_prefix_length).ok()?;
        Some(Self { table, destination, link, is_usable })
    }
}

/// Returns a message that names the route to `destination` in `table`.
pub fn message(table: u32, destination: IpNetwork) -> RouteMessage {
    let mut route = RouteMessage::default();
    route.header.address_family = family(IpVersion::of(destination.ip()));
    route.header.destination_prefix_length = destination.prefix();
    route.attributes =
        vec![RouteAttribute::Table(table), RouteAttribute::Destination(destination.ip().into())];
    route
}

/// Returns the message for a static route to `destination` in `table`.
pub fn static_route_message(table: u32, destination: IpNetwork, target: Target) -> RouteMessage {
    let mut route = message(table, destination);
    route.header.protocol = RouteProtocol::Static;
    match target {
        Target::Link(index) => {
            route.header.kind = RouteType::Unicast;
            route.attributes.push(RouteAttribute::Oif(index));
        }
        Target::Throw => route.header.kind = RouteType::Throw,
    }
    route
}
