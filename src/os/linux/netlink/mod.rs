//! The kernel's network configuration, through rtnetlink(7).
//!
//! [`Netlink`] lists the operations. `links`, `addresses`, `routes` and `rules` build and read the messages,
//! and `socket` exchanges them with the kernel. A link is named by its index, which [`link_index`] looks up.
//! The firewall has a netlink protocol of its own, which [`nftables`] speaks.

mod addresses;
mod attributes;
mod links;
mod message;
pub mod nftables;
mod routes;
mod rules;
mod socket;
mod watcher;

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::ops::ControlFlow;

use self::attributes::Attributes;
use self::message::Message;
use self::socket::RouteSocket;
use crate::os::IpVersion;
use crate::os::links::{LinkAddress, Lookup};
use ipnetwork::IpNetwork;
pub use links::{Link, Mac, UNLIMITED_SEGMENTS, VethEnd, link_index, link_name};
use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::link::LinkFlags;
pub use routes::{LOCAL_TABLE, MAIN_TABLE, Route, Target};
pub use rules::{Action, Rule};
pub use watcher::{Change, Watcher};

const CREATE_OR_REPLACE: u16 = NLM_F_CREATE | NLM_F_REPLACE;
const CREATE_OR_FAIL: u16 = NLM_F_CREATE | NLM_F_EXCL;
const CREATE_BEHIND_OTHERS: u16 = NLM_F_CREATE | NLM_F_APPEND;

/// Reads and changes the configuration of the network namespace in which it was opened.
pub struct Netlink(RouteSocket);

impl Netlink {
    pub fn open() -> io::Result<Self> {
        RouteSocket::open().map(Self)
    }

    pub fn link(&self, index: u32) -> io::Result<Link> {
        match self.0.get(Message::GetLink(links::message(index, Attributes::default())))? {
            Some(Message::NewLink(link)) => Ok(Link::parse(&link)),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    /// Brings the link up.
    pub fn set_up(&self, index: u32) -> io::Result<()> {
        self.0.change(Message::SetLink(links::state_message(index, LinkFlags::Up)))
    }

    /// Renames the link, and leaves it down, since Linux before 6.2 renames no link that is up.
    pub fn rename(&self, index: u32, name: &str) -> io::Result<()> {
        self.0.change(Message::SetLink(links::state_message(index, LinkFlags::empty())))?;
        self.set_link_attribute(index, Attributes::default().text(libc::IFLA_IFNAME, name))
    }

    pub fn set_mtu(&self, index: u32, mtu: usize) -> io::Result<()> {
        self.set_link_attribute(index, links::number(libc::IFLA_MTU, mtu))
    }

    pub fn set_mac(&self, index: u32, mac: Mac) -> io::Result<()> {
        self.set_link_attribute(index, Attributes::default().raw(libc::IFLA_ADDRESS, &mac))
    }

    /// Limits how many segments the kernel puts in one offloaded packet for the link.
    pub fn set_max_segments(&self, index: u32, segments: usize) -> io::Result<()> {
        self.set_link_attribute(index, links::number(libc::IFLA_GSO_MAX_SEGS, segments))
    }

    /// Keeps the kernel from giving the link an IPv6 link-local address, and a route to go with it.
    pub fn disable_link_local(&self, index: u32) -> io::Result<()> {
        self.set_link_attribute(index, links::no_link_local_attribute())
    }

    fn set_link_attribute(&self, index: u32, attribute: Attributes) -> io::Result<()> {
        self.0.change(Message::SetLink(links::message(index, attribute)))
    }

    /// Creates a veth pair, with each end in its own namespace.
    pub fn add_veth(&self, ends: [VethEnd; 2]) -> io::Result<()> {
        self.0.create(Message::NewLink(links::veth_message(ends)), CREATE_OR_FAIL)
    }

    pub fn add_address(&self, index: u32, address: IpNetwork) -> io::Result<()> {
        self.0.create(Message::NewAddress(addresses::message(index, address)), CREATE_OR_REPLACE)
    }

    pub fn remove_address(&self, index: u32, address: IpNetwork) -> io::Result<()> {
        match self.0.change(Message::DelAddress(addresses::message(index, address))) {
            // A link that has IPv6 turned off has no such address to remove.
            Err(error) if error.raw_os_error() == Some(libc::ENXIO) => Ok(()),
            outcome => outcome,
        }
    }

    /// Adds a permanent entry to the neighbour table, so that `address` needs no ARP or neighbour discovery.
    pub fn pin_neighbor(&self, index: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        let message = addresses::permanent_neighbor_message(index, address, mac);
        self.0.create(Message::NewNeighbour(message), CREATE_OR_REPLACE)
    }

    /// Adds a route, and fails if the same route exists.
    pub fn add_route(&self, route: &Route) -> io::Result<()> {
        self.0.create(Message::NewRoute(route.addition()), CREATE_BEHIND_OTHERS)
    }

    /// Adds the route to the subnet of `address`. It fails if that exists, or if the link lacks the address.
    pub fn add_subnet_route(&self, index: u32, address: IpNetwork) -> io::Result<()> {
        self.0.create(Message::NewRoute(routes::subnet_route_message(index, address)), CREATE_BEHIND_OTHERS)
    }

    /// Deletes `route`, whoever has added it.
    pub fn delete_route(&self, route: &Route) -> io::Result<()> {
        let outcome = self.0.change(Message::DelRoute(route.deletion()));
        if !outcome.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::ESRCH)) {
            return outcome;
        }
        // The route may have a key that a `Route` lacks, such as a TOS or a source. The kernel's own words
        // have all.
        let mut listed = None;
        let request = routes::dump_message(IpVersion::of(route.destination.ip()), Some(route.table));
        RouteSocket::open()?.dump(Message::GetRoute(request), |reply| match reply {
            Message::NewRoute(message) if Route::parse(&message) == Some(*route) => {
                listed = Some(message);
                ControlFlow::Break(())
            }
            _ => ControlFlow::Continue(()),
        })?;
        listed
            .map_or(outcome, |message| self.0.change(Message::DelRoute(routes::deletion_of_listed(message))))
    }

    /// Returns the route that a packet would take, if there is one. Its cost does not grow with the tables.
    pub fn route_for(&self, lookup: Lookup) -> Option<Route> {
        match self.0.get(Message::GetRoute(routes::lookup_message(lookup))) {
            Ok(Some(Message::NewRoute(route))) => Route::parse(&route),
            _ => None,
        }
    }

    /// Adds a policy routing rule, and fails if the same rule exists.
    pub fn add_rule(&self, rule: &Rule) -> io::Result<()> {
        self.0.create(Message::NewRule(rule.message()), CREATE_OR_FAIL)
    }

    pub fn delete_rule(&self, rule: &Rule) -> io::Result<()> {
        self.0.change(Message::DelRule(rule.message()))
    }
}

/// Returns the addresses of every link that is up.
///
/// musl's getifaddrs(3) never returns if an attribute has a wrong length, as one has under qemu-user for a
/// big-endian program.
pub fn addresses() -> io::Result<Vec<LinkAddress>> {
    let mut up = HashMap::new();
    RouteSocket::open()?.dump(Message::GetLink(links::dump_message()), |reply| {
        if let Message::NewLink(message) = reply {
            up.extend(Some(Link::parse(&message)).filter(|link| link.is_up).map(|link| (link.index, link)));
        }
        ControlFlow::Continue(())
    })?;
    let mut all = Vec::new();
    RouteSocket::open()?.dump(Message::GetAddress(Default::default()), |reply| {
        if let Message::NewAddress(message) = reply {
            all.extend(up.get(&message.header.index).and_then(|link| addresses::parse(&message, link)));
        }
        ControlFlow::Continue(())
    })?;
    Ok(all)
}

/// Shows `visit` the routes of every table until it has seen enough. It keeps none of them, but a host may
/// have a million, so this can take seconds.
pub fn scan_routes(version: IpVersion, visit: impl FnMut(Route) -> ControlFlow<()>) -> io::Result<()> {
    dump_routes(version, None, visit)
}

/// Returns the IPv4 and IPv6 routes of one table.
pub fn routes_in(table: u32) -> io::Result<Vec<Route>> {
    let mut routes = Vec::new();
    for version in IpVersion::BOTH {
        dump_routes(version, Some(table), |route| {
            routes.extend(Some(route).filter(|route| route.table == table));
            ControlFlow::Continue(())
        })?;
    }
    Ok(routes)
}

fn dump_routes(
    version: IpVersion,
    table: Option<u32>,
    mut visit: impl FnMut(Route) -> ControlFlow<()>,
) -> io::Result<()> {
    RouteSocket::open()?.dump(Message::GetRoute(routes::dump_message(version, table)), |reply| {
        let Message::NewRoute(message) = reply else { return ControlFlow::Continue(()) };
        // A kernel that lacks IPv6 answers with the routes of every family that it has.
        let route = Route::parse(&message).filter(|route| IpVersion::of(route.destination.ip()) == version);
        route.map_or(ControlFlow::Continue(()), &mut visit)
    })
}

/// Returns those policy routing rules that a [`Rule`] can describe. A kernel without rules has none.
pub fn rules() -> io::Result<Vec<Rule>> {
    let mut all = Vec::new();
    for version in IpVersion::BOTH {
        let outcome = RouteSocket::open()?.dump(Message::GetRule(rules::dump_message(version)), |reply| {
            if let Message::NewRule(message) = reply {
                all.extend(Rule::parse(&message));
            }
            ControlFlow::Continue(())
        });
        outcome.or_else(|error| if is_unsupported(&error) { Ok(()) } else { Err(error) })?;
    }
    Ok(all)
}

/// Whether a request failed because the kernel lacks its IP version, or has IPv6 turned off on the link.
pub fn is_unsupported(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EAFNOSUPPORT | libc::EOPNOTSUPP | libc::EACCES))
}

/// Whether a deletion failed because somebody else was quicker.
pub fn is_absent(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESRCH | libc::EADDRNOTAVAIL | libc::ENODEV))
}

/// Whether a request failed for lack of CAP_NET_ADMIN.
pub fn is_not_permitted(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EPERM)
}
