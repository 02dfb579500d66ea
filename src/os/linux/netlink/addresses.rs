//! The IP addresses of links and of their neighbours, and the rtnetlink messages about them.

use std::net::IpAddr;

use ipnetwork::IpNetwork;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState};

use super::links::{Link, Mac};
use super::socket::family;
use crate::os::IpVersion;
use crate::os::links::LinkAddress;

/// Reads the kernel's description of one of the addresses of `link`.
pub fn parse(message: &AddressMessage, link: &Link) -> Option<LinkAddress> {
    // On a point-to-point link, the second of these is that of the other end.
    let mut local = None;
    let mut other = None;
    for attribute in &message.attributes {
        match attribute {
            AddressAttribute::Local(address) => local = Some(*address),
            AddressAttribute::Address(address) => other = Some(*address),
            _ => {}
        }
    }
    Some(LinkAddress {
        link: link.name.clone(),
        network: IpNetwork::new(local.or(other)?, message.header.prefix_len).ok()?,
        is_on_lan: link.has_carrier && link.can_multicast && !link.is_point_to_point,
        is_point_to_point: link.is_point_to_point,
    })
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
