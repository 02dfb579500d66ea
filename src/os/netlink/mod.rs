//! The kernel's network configuration, through rtnetlink(7).
//!
//! [`Netlink`] lists the operations. `links`, `addresses`, `routes` and `rules` build and read the messages,
//! and `socket` exchanges them with the kernel. A link is named by its index, which [`link_index`] looks up.

mod addresses;
mod links;
mod routes;
mod rules;
mod socket;
mod watcher;

use std::io;
use std::net::IpAddr;

pub use addresses::{LinkAddress, addresses};
use ipnetwork::IpNetwork;
pub use links::{Mac, VethEnd, link_index};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::LinkAttribute;
use netlink_packet_route::route::RouteMessage;
pub use routes::{MAIN_TABLE, Route, Target};
pub use rules::Rule;
pub use watcher::Watcher;

use self::links::EthernetLink;
use self::socket::RouteSocket;
use super::IpVersion;

const CREATE_OR_REPLACE: u16 = NLM_F_CREATE | NLM_F_REPLACE;
const CREATE_OR_FAIL: u16 = NLM_F_CREATE | NLM_F_EXCL;
const CREATE_EVEN_IF_PRESENT: u16 = NLM_F_CREATE;

/// Reads and changes the configuration of the network namespace in which it was opened.
pub struct Netlink(RouteSocket);

impl Netlink {
    pub fn open() -> io::Result<Self> {
        RouteSocket::open().map(Self)
    }

    /// Describes an Ethernet or Wi-Fi link. Returns `None` for a link of another kind.
    pub fn ethernet_link(&self, index: u32) -> io::Result<Option<EthernetLink>> {
        let replies = self.0.get(Message::GetLink(links::message(index, Vec::new())))?;
        match replies.first() {
            Some(Message::NewLink(link)) => Ok(EthernetLink::parse(link)),
            _ => Ok(None),
        }
    }

    /// Brings the link up.
    pub fn set_up(&self, index: u32) -> io::Result<()> {
        self.0.change(Message::SetLink(links::up_message(index)))
    }

    pub fn set_mtu(&self, index: u32, mtu: usize) -> io::Result<()> {
        self.set_link_attribute(index, LinkAttribute::Mtu(mtu as u32))
    }

    pub fn set_mac(&self, index: u32, mac: Mac) -> io::Result<()> {
        self.set_link_attribute(index, LinkAttribute::Address(mac.into()))
    }

    /// Limits how many segments the kernel puts in one offloaded packet for the link.
    pub fn set_max_segments(&self, index: u32, segments: usize) -> io::Result<()> {
        self.set_link_attribute(index, LinkAttribute::GsoMaxSegs(segments as u32))
    }

    /// Keeps the kernel from giving the link an IPv6 link-local address, and a route to go with it.
    pub fn disable_link_local(&self, index: u32) -> io::Result<()> {
        self.set_link_attribute(index, links::no_link_local_attribute())
    }

    fn set_link_attribute(&self, index: u32, attribute: LinkAttribute) -> io::Result<()> {
        self.0.change(Message::SetLink(links::message(index, vec![attribute])))
    }

    /// Creates a veth pair, with each end in its own namespace.
    pub fn add_veth(&self, ends: [VethEnd; 2]) -> io::Result<()> {
        self.0.create(Message::NewLink(links::veth_message(ends)), CREATE_OR_FAIL)
    }

    pub fn add_address(&self, index: u32, address: IpNetwork) -> io::Result<()> {
        self.0.create(Message::NewAddress(addresses::message(index, address)), CREATE_OR_REPLACE)
    }

    pub fn remove_address(&self, index: u32, address: IpNetwork) -> io::Result<()> {
        self.0.change(Message::DelAddress(addresses::message(index, address)))
    }

    /// Adds a permanent entry to the neighbour table, so that `address` needs no ARP or neighbour discovery.
    pub fn pin_neighbor(&self, index: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        let message = addresses::permanent_neighbor_message(index, address, mac);
        self.0.create(Message::NewNeighbour(message), CREATE_OR_REPLACE)
    }

    /// Adds a route, or replaces the one that `table` has for `destination`.
    pub fn set_route(&self, table: u32, destination: IpNetwork, target: Target) -> io::Result<()> {
        let message = routes::static_route_message(table, destination, target);
        self.0.create(Message::NewRoute(message), CREATE_OR_REPLACE)
    }

    pub fn delete_route(&self, table: u32, destination: IpNetwork) -> io::Result<()> {
        self.0.change(Message::DelRoute(routes::message(table, destination)))
    }

    /// Returns the IPv4 and IPv6 routes of every table.
    pub fn routes(&self) -> io::Result<Vec<Route>> {
        let replies = self.0.dump(Message::GetRoute(RouteMessage::default()))?;
        let routes = replies.iter().filter_map(|reply| match reply {
            Message::NewRoute(route) => Route::parse(route),
            _ => None,
        });
        Ok(routes.collect())
    }

    /// Adds a policy routing rule, and fails if the same rule exists.
    pub fn add_rule(&self, rule: Rule, version: IpVersion) -> io::Result<()> {
        self.0.create(Message::NewRule(rule.message(version)), CREATE_OR_FAIL)
    }

    pub fn delete_rule(&self, rule: Rule, version: IpVersion) -> io::Result<()> {
        self.0.change(Message::DelRule(rule.message(version)))
    }

    /// Adds a last IPv6 rule, which drops what came in by `link` and has no route, without an ICMP error.
    ///
    /// A link may have several such rules at once.
    pub fn add_ipv6_blackhole_rule(&self, link: &str) -> io::Result<()> {
        self.0.create(Message::NewRule(rules::ipv6_blackhole_message(link)), CREATE_EVEN_IF_PRESENT)
    }

    /// Deletes one of the rules that `add_ipv6_blackhole_rule` added for `link`.
    pub fn delete_ipv6_blackhole_rule(&self, link: &str) -> io::Result<()> {
        self.0.change(Message::DelRule(rules::ipv6_blackhole_message(link)))
    }
}
