//! Has a datagram from the address of one of several uplinks leave by that uplink.
//!
//! Linux routes by destination alone. It would send every datagram by the uplink with the lowest metric, with
//! a source address that the network there does not accept.

use std::net::IpAddr;

use ipnetwork::IpNetwork;

use crate::agent::host::Attachment;
use crate::os::network;
use crate::overlay::Endpoint;

/// This is empty on a host with one uplink.
#[derive(Default)]
pub struct SourceRouting {
    /// Each uplink's addresses, with its index.
    uplinks: Vec<(IpAddr, u32)>,
    /// The networks that the host is on, each with the index of its link.
    networks: Vec<(IpNetwork, u32)>,
}

impl SourceRouting {
    pub fn of(attachment: &Attachment) -> Self {
        let uplinks: Vec<_> = attachment.competing_routes().map(|route| (route.source, route.link)).collect();
        let addresses = attachment.addresses.iter().filter(|_| !uplinks.is_empty());
        let networks =
            addresses.filter_map(|own| Some((own.network, network::link_index(&own.link).ok()?))).collect();
        Self { uplinks, networks }
    }

    /// Returns the link to leave by, unless the kernel is to pick it.
    pub fn link_for(&self, endpoint: &Endpoint) -> Option<u32> {
        let &(_, uplink) = self.uplinks.iter().find(|&&(source, _)| Some(source) == endpoint.local)?;
        let mut on_link =
            self.networks.iter().filter(|(network, _)| network.contains(endpoint.remote.ip())).peekable();
        // A neighbour on another of the host's links may well write to this one's address.
        (on_link.peek().is_none() || on_link.any(|&(_, link)| link == uplink)).then_some(uplink)
    }
}
