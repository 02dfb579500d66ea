//! The kernel's routes and rules.

use std::io;
use std::net::IpAddr;

use ipnetwork::IpNetwork;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHopFlags, RouteProtocol, RouteType,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage, RulePortRange};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use super::{Netlink, family};

pub const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    /// Out of the link with this index.
    Link(u32),
    /// On to the next rule.
    Throw,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub table: u32,
    pub destination: IpNetwork,
    /// Absent for a route that leads nowhere, or over several links.
    pub link: Option<u32>,
    /// It leads somewhere, over a link that has a carrier.
    pub is_usable: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Rule {
    pub priority: u32,
    /// Only for packets from this port.
    pub source_port: Option<u16>,
    /// Without one, the packet is refused.
    pub table: Option<u32>,
    /// Routes of this length or shorter are ignored.
    pub ignores_up_to: Option<u32>,
}

fn route_message(table: u32, destination: IpNetwork) -> RouteMessage {
    let mut route = RouteMessage::default();
    (route.header.address_family, route.header.destination_prefix_length) =
        (family(destination.ip()), destination.prefix());
    route.attributes =
        vec![RouteAttribute::Table(table), RouteAttribute::Destination(destination.ip().into())];
    route
}

impl Netlink {
    pub fn set_route(&self, table: u32, destination: IpNetwork, target: Target) -> io::Result<()> {
        let mut route = route_message(table, destination);
        route.header.protocol = RouteProtocol::Static;
        route.header.kind = if target == Target::Throw { RouteType::Throw } else { RouteType::Unicast };
        if let Target::Link(index) = target {
            route.attributes.push(RouteAttribute::Oif(index));
        }
        self.request(RouteNetlinkMessage::NewRoute(route), NLM_F_CREATE | NLM_F_REPLACE)
    }

    pub fn delete_route(&self, table: u32, destination: IpNetwork) -> io::Result<()> {
        self.request(RouteNetlinkMessage::DelRoute(route_message(table, destination)), 0)
    }

    /// Of every table and both families.
    pub fn routes(&self) -> io::Result<Vec<Route>> {
        let messages = self.dump(RouteNetlinkMessage::GetRoute(RouteMessage::default()))?;
        Ok(messages
            .iter()
            .filter_map(|message| {
                if let RouteNetlinkMessage::NewRoute(route) = message { read_route(route) } else { None }
            })
            .collect())
    }

    /// Adds or deletes a last IPv6 rule, which silently drops what came in by `link` and has no route.
    /// There may be several alike, and each deletion takes one.
    pub fn change_silence(&self, link: &str, is_wanted: bool) -> io::Result<()> {
        const AFTER_MAIN: u32 = 40_000;
        let mut message = RuleMessage::default();
        (message.header.family, message.header.action) = (AddressFamily::Inet6, RuleAction::Blackhole);
        message.attributes = vec![RuleAttribute::Priority(AFTER_MAIN), RuleAttribute::Iifname(link.into())];
        match is_wanted {
            true => self.request(RouteNetlinkMessage::NewRule(message), NLM_F_CREATE),
            false => self.request(RouteNetlinkMessage::DelRule(message), 0),
        }
    }

    /// Adds `rule` for one family, or deletes it.
    pub fn change_rule(&self, rule: Rule, is_ipv4: bool, is_wanted: bool) -> io::Result<()> {
        let mut message = RuleMessage::default();
        message.header.family = if is_ipv4 { AddressFamily::Inet } else { AddressFamily::Inet6 };
        message.header.action =
            if rule.table.is_some() { RuleAction::ToTable } else { RuleAction::Unreachable };
        let attributes = &mut message.attributes;
        attributes.push(RuleAttribute::Priority(rule.priority));
        attributes.extend(rule.table.map(RuleAttribute::Table));
        attributes.extend(rule.ignores_up_to.map(RuleAttribute::SuppressPrefixLen));
        if let Some(port) = rule.source_port {
            attributes.extend([RuleAttribute::SourcePortRange(RulePortRange { start: port, end: port })]);
        }
        if is_wanted {
            self.request(RouteNetlinkMessage::NewRule(message), NLM_F_CREATE | NLM_F_EXCL)
        } else {
            self.request(RouteNetlinkMessage::DelRule(message), 0)
        }
    }
}

fn read_route(message: &RouteMessage) -> Option<Route> {
    let header = &message.header;
    let mut address: IpAddr = match header.address_family {
        AddressFamily::Inet => [0; 4].into(),
        AddressFamily::Inet6 => [0u8; 16].into(),
        _ => return None,
    };
    let (mut table, mut link) = (header.table.into(), None);
    let mut is_usable = matches!(header.kind, RouteType::Unicast | RouteType::Local)
        && !header.flags.contains(RouteFlags::Linkdown);
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Destination(RouteAddress::Inet(v4)) => address = (*v4).into(),
            RouteAttribute::Destination(RouteAddress::Inet6(v6)) => address = (*v6).into(),
            RouteAttribute::Table(number) => table = *number,
            RouteAttribute::Oif(index) => link = Some(*index),
            RouteAttribute::MultiPath(hops) => {
                is_usable &= hops.iter().any(|hop| !hop.flags.contains(RouteNextHopFlags::Linkdown))
            }
            _ => {}
        }
    }
    Some(Route {
        table,
        destination: IpNetwork::new(address, header.destination_prefix_length).ok()?,
        link,
        is_usable,
    })
}
