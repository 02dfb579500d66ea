//! What both back ends say of the host's links, and ask about its routes.

use std::net::IpAddr;

use ipnetwork::IpNetwork;

/// One IP address of this host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkAddress {
    /// The name of the link that has the address.
    pub link: String,
    /// The address, with the length of its subnet.
    pub network: IpNetwork,
    /// Whether the link has a carrier and can multicast to other hosts.
    pub is_on_lan: bool,
    /// Whether the link leads to a single other end, as a VPN's does.
    pub is_point_to_point: bool,
}

/// A packet whose route is asked for.
#[derive(Clone, Copy)]
pub struct Lookup {
    pub destination: IpAddr,
    /// With this, the packet is UDP from that port.
    pub source_port: Option<u16>,
    /// With this, only routes over the link with that index count.
    pub link: Option<u32>,
}

impl Lookup {
    pub fn to(destination: IpAddr) -> Self {
        Self { destination, source_port: None, link: None }
    }
}
