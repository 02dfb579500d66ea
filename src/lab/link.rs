//! The two ends of a lab's link, and the faults that a link can have.
//!
//! These types travel as JSON to the `tunhop` in a container's image, so their fields keep their names.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result};
use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

use crate::os::netlink::{self, Mac, Netlink};

/// The faults of a link, which are the same in each direction. The default has none.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Condition {
    pub is_cut: bool,
    /// The share of frames that are lost, from 0 to 1.
    pub loss: f64,
    pub delay: Duration,
}

impl Condition {
    pub fn has_loss_or_delay(&self) -> bool {
        self.loss > 0.0 || !self.delay.is_zero()
    }
}

/// A network interface on a link.
#[derive(Clone, Serialize, Deserialize)]
pub struct Port {
    pub mac: Mac,
    /// The IPv4 address, and then the IPv6 address.
    addresses: [IpNetwork; 2],
}

impl Port {
    pub fn new(mac: Mac, ipv4: IpNetwork, ipv6: IpNetwork) -> Self {
        Self { mac, addresses: [ipv4, ipv6] }
    }

    pub fn ipv4(&self) -> IpNetwork {
        self.addresses[0]
    }

    pub fn ipv6(&self) -> IpNetwork {
        self.addresses[1]
    }
}

/// A link as one of its two nodes sees it.
#[derive(Clone, Serialize, Deserialize)]
pub struct End {
    pub link: usize,
    pub node: usize,
    pub other_node: usize,
    pub own: Port,
    pub other: Port,
}

impl End {
    /// Returns the index of this end's interface. The caller must be on the node's network.
    pub fn find_interface(&self) -> Result<u32> {
        let address = netlink::addresses()?
            .into_iter()
            .find(|address| address.network == self.own.ipv4())
            .context("the link's interface is down or has lost its address")?;
        Ok(netlink::link_index(&address.link)?)
    }

    /// Adds static ARP and NDP entries, so that frames for the other end are addressed to `mac`.
    /// Static entries also keep a large lab within the limit of the kernel's ARP table.
    pub fn pin_neighbor(&self, netlink: &Netlink, interface: u32, mac: Mac) -> io::Result<()> {
        // The link may have no IPv6.
        netlink.pin_neighbor(interface, self.other.ipv6().ip(), mac).ok();
        netlink.pin_neighbor(interface, self.other.ipv4().ip(), mac)
    }
}
