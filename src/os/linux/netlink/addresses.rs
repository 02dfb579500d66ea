//! The IP addresses of links and of their neighbours, and the rtnetlink messages about them.

use std::io;
use std::net::IpAddr;

use ipnetwork::IpNetwork;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState};
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::SockaddrStorage;

use super::links::Mac;
use super::socket::family;
use crate::os::IpVersion;
use crate::os::links::LinkAddress;

/// Returns the addresses of every link that is up.
pub fn addresses() -> io::Result<Vec<LinkAddress>> {
    let up = getifaddrs()?.filter(|entry| entry.flags.contains(InterfaceFlags::IFF_UP));
    Ok(up.filter_map(to_link_address).collect())
}

fn to_link_address(entry: InterfaceAddress) -> Option<LinkAddress> {
    let address = to_ip(entry.address?)?;
    let netmask = to_ip(entry.netmask?)?;
    Some(LinkAddress {
        link: entry.interface_name,
        network: IpNetwork::with_netmask(address, netmask).ok()?,
        is_on_lan: is_lan(entry.flags),
        is_point_to_point: entry.flags.contains(InterfaceFlags::IFF_POINTOPOINT),
    })
}

fn to_ip(address: SockaddrStorage) -> Option<IpAddr> {
    match address.as_sockaddr_in() {
        Some(v4) => Some(v4.ip().into()),
        None => address.as_sockaddr_in6().map(|v6| v6.ip().into()),
    }
}

fn is_lan(flags: InterfaceFlags) -> bool {
    let required = InterfaceFlags::IFF_MULTICAST | InterfaceFlags::IFF_LOWER_UP;
    let excluded = InterfaceFlags::IFF_LOOPBACK | InterfaceFlags::IFF_POINTOPOINT;
    flags.contains(required) && !flags.intersects(excluded)
}

/// Returns a message about `address` on the link with `index`.
pub fn message(index: u32, address: IpNetwork) -> AddressMessage {
    let mut message = AddressMessage::default();
    message.header.family = family(IpVersion::of(address.ip()));
    message.header.prefix_len = address.prefix();
    message.header.index = index;
    if address.is_ipv6() {
        // Without duplicate address detection, the address is usable at once.
        message.header.flags = AddressHeaderFlags::Nodad;
    }
    message.attributes = vec![AddressAttribute::Local(address.ip()), AddressAttribute::Address(address.ip())];
    message
}

/// Returns the message for a neighbour entry that maps `address` to `mac` and never expires.
pub fn permanent_neighbor_message(index: u32, address: IpAddr, mac: Mac) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    message.header.family = family(IpVersion::of(address));
    message.header.ifindex = index;
    message.header.state = NeighbourState::Permanent;
    message.attributes = vec![
        NeighbourAttribute::Destination(address.into()),
        NeighbourAttribute::LinkLayerAddress(mac.into()),
    ];
    message
}
