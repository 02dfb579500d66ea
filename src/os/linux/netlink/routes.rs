//! The kernel's routes (ip-route(8)), and the rtnetlink messages about them.

use std::net::IpAddr;

use ipnetwork::IpNetwork;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHopFlags, RouteProtocol, RouteScope,
    RouteType,
};

use super::socket::{family, version_of};
use crate::os::IpVersion;
use crate::os::links::Lookup;

/// The routing table that `ip route` shows by default.
pub const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;

/// The table of the host's own addresses, in which the kernel looks first.
pub const LOCAL_TABLE: u32 = libc::RT_TABLE_LOCAL as u32;

/// Where a route sends its packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    /// They leave by the link with this index.
    Link(u32),
    Gateway {
        link: u32,
        address: IpAddr,
    },
    /// The look-up leaves this table, and goes on with the next rule.
    Throw,
    Unreachable,
    /// The route is of a kind that we never add, such as one over several links.
    Other,
}

/// One route of the kernel's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub table: u32,
    pub destination: IpNetwork,
    /// Of a table's routes to one destination, that with the lowest metric is used.
    pub metric: u32,
    pub target: Target,
    /// Whether the route leads somewhere, over a link that has a carrier.
    pub is_usable: bool,
}

/// Returns the message that `ip route get fibmatch` sends.
pub fn lookup_message(lookup: Lookup) -> RouteMessage {
    let mut message = message_about(lookup.destination.into());
    message.header.flags = RouteFlags::FibMatch;
    // Without this IPv4 names the main table for every route. IPv6 needs no such flag, and refuses it.
    message.header.flags.set(RouteFlags::LookupTable, lookup.destination.is_ipv4());
    message.attributes.extend(lookup.link.map(RouteAttribute::Oif));
    if let Some(port) = lookup.source_port {
        message.attributes.push(RouteAttribute::IpProto(libc::IPPROTO_UDP as u8));
        message.attributes.push(RouteAttribute::Sport(port));
    }
    message
}

impl Route {
    pub fn new(table: u32, destination: IpNetwork, metric: u32, target: Target) -> Self {
        let is_usable = matches!(target, Target::Link(_) | Target::Gateway { .. });
        Self { table, destination, metric, target, is_usable }
    }

    /// Returns the index of the outgoing link, if there is exactly one.
    pub fn link(&self) -> Option<u32> {
        match self.target {
            Target::Link(link) | Target::Gateway { link, .. } => Some(link),
            Target::Throw | Target::Unreachable | Target::Other => None,
        }
    }

    pub fn gateway(&self) -> Option<IpAddr> {
        if let Target::Gateway { address, .. } = self.target { Some(address) } else { None }
    }

    /// Reads the kernel's description of a route. Returns `None` unless it is for IPv4 or IPv6.
    pub(super) fn parse(message: &RouteMessage) -> Option<Self> {
        let header = &message.header;
        // A default route has no destination attribute.
        let mut address = version_of(header.address_family)?.unspecified();
        let mut table = header.table.into();
        let mut metric = 0;
        let mut link = None;
        let mut gateway = None;
        let mut has_carrier = !header.flags.contains(RouteFlags::Linkdown);
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Destination(destination) => address = to_ip(destination)?,
                RouteAttribute::Gateway(next_hop) => gateway = to_ip(next_hop),
                RouteAttribute::Table(number) => table = *number,
                RouteAttribute::Priority(number) => metric = *number,
                RouteAttribute::Oif(index) => link = Some(*index),
                RouteAttribute::MultiPath(hops) => {
                    has_carrier &= hops.iter().any(|hop| !hop.flags.contains(RouteNextHopFlags::Linkdown));
                }
                _ => {}
            }
        }
        let leads_somewhere = matches!(header.kind, RouteType::Unicast | RouteType::Local);
        let target = match (header.kind, link, gateway) {
            (RouteType::Throw, ..) => Target::Throw,
            (RouteType::Unreachable, ..) => Target::Unreachable,
            (_, Some(link), Some(address)) => Target::Gateway { link, address },
            (_, Some(link), None) if leads_somewhere => Target::Link(link),
            _ => Target::Other,
        };
        let destination = IpNetwork::new(address, header.destination_prefix_length).ok()?;
        Some(Self { table, destination, metric, target, is_usable: leads_somewhere && has_carrier })
    }

    /// Returns the message that adds the route.
    ///
    /// It passes for one of the kernel's own, since systemd-networkd removes all others that it did not add.
    pub(super) fn addition(&self) -> RouteMessage {
        let mut message = self.description();
        message.header.protocol = RouteProtocol::Kernel;
        if let Target::Link(_) | Target::Gateway { .. } = self.target {
            message.header.kind = RouteType::Unicast;
        }
        if let Target::Link(_) = self.target {
            message.header.scope = RouteScope::Link;
        }
        message
    }

    /// Returns the message that deletes the route, whoever has added it and with whatever scope.
    pub(super) fn deletion(&self) -> RouteMessage {
        let mut message = self.description();
        message.header.scope = RouteScope::NoWhere;
        message
    }

    fn description(&self) -> RouteMessage {
        let mut message = message_about(self.destination);
        message.attributes.extend([RouteAttribute::Table(self.table), RouteAttribute::Priority(self.metric)]);
        message.attributes.extend(self.link().map(RouteAttribute::Oif));
        match self.target {
            Target::Gateway { address, .. } => {
                message.attributes.push(RouteAttribute::Gateway(address.into()))
            }
            Target::Throw => message.header.kind = RouteType::Throw,
            Target::Unreachable => message.header.kind = RouteType::Unreachable,
            Target::Link(_) | Target::Other => {}
        }
        message
    }
}

/// Returns the message that adds the route which the kernel derives from `address` on the link with `index`.
pub fn subnet_route_message(index: u32, address: IpNetwork) -> RouteMessage {
    const IPV6_METRIC: u32 = 256;
    let subnet = IpNetwork::new(address.network(), address.prefix()).unwrap_or(address);
    let metric = if address.is_ipv4() { 0 } else { IPV6_METRIC };
    let mut message = Route::new(MAIN_TABLE, subnet, metric, Target::Link(index)).addition();
    message.attributes.push(RouteAttribute::PrefSource(address.ip().into()));
    message
}

/// Turns the kernel's description of a route into the message that deletes it.
pub fn deletion_of_listed(mut message: RouteMessage) -> RouteMessage {
    use RouteAttribute::{Gateway, MultiPath, NhId, Oif, Via};
    // The kernel lists the hops of a next-hop object beside its number, but takes only one of the two.
    if message.attributes.iter().any(|attribute| matches!(attribute, NhId(_))) {
        message
            .attributes
            .retain(|attribute| !matches!(attribute, Gateway(_) | MultiPath(_) | Oif(_) | Via(_)));
    }
    message
}

/// Returns the message that asks for the routes of one table, or of all.
pub fn dump_message(version: IpVersion, table: Option<u32>) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = family(version);
    message.attributes.extend(table.map(RouteAttribute::Table));
    message
}

fn message_about(destination: IpNetwork) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = family(IpVersion::of(destination.ip()));
    message.header.destination_prefix_length = destination.prefix();
    message.attributes = vec![RouteAttribute::Destination(destination.ip().into())];
    message
}

fn to_ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(v4) => Some(v4.into()),
        RouteAddress::Inet6(v6) => Some(v6.into()),
        _ => None,
    }
}
