//! Finds the host's interfaces that plain OLSR is to run on, and checks whether it can.

use std::io::ErrorKind;
use std::net::IpAddr;

use anyhow::{Context, Result, bail};
use ipnetwork::IpNetwork;

use crate::agent::host::Fault;
use crate::forward::firewall::Rule;
use crate::os::IpVersion;
use crate::os::links::LinkAddress;
use crate::os::netlink::{self, Netlink};
use crate::os::packet_socket::{self, FrameFilter};
use crate::plain::frame::Mac;

/// One IP version on one of the host's links.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    /// The interface's address, with the length of its subnet's prefix.
    pub network: IpNetwork,
    pub mac: Mac,
    pub mtu: usize,
}

impl Interface {
    pub fn version(&self) -> IpVersion {
        IpVersion::of(self.network.ip())
    }
}

/// Returns an interface for each IP version on each of the named links that is up and has a carrier.
pub fn scan(names: &[String]) -> Vec<Interface> {
    let addresses = netlink::addresses().unwrap_or_default();
    let mut interfaces = Vec::new();
    for name in names {
        interfaces.extend(find(name, IpVersion::V4, &addresses));
        interfaces.extend(find(name, IpVersion::V6, &addresses));
    }
    interfaces
}

/// Describes the link called `name` with its first address of this `version`.
/// IPv6 link-local ones do not count.
fn find(name: &str, version: IpVersion, addresses: &[LinkAddress]) -> Option<Interface> {
    let index = netlink::link_index(name).ok()?;
    let link = Netlink::open().ok()?.link(index).ok().filter(|link| link.has_carrier)?;
    let is_usable = |address: IpAddr| {
        let is_link_local = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
        IpVersion::of(address) == version && !is_link_local
    };
    let address = addresses.iter().find(|address| address.link == name && is_usable(address.network.ip()))?;
    Some(Interface { name: name.into(), index, network: address.network, mac: link.mac?, mtu: link.mtu })
}

/// Fails on what would keep plain OLSR from ever working on the named links.
pub fn check_interfaces(names: &[String]) -> Result<()> {
    for name in names {
        let shown = name.escape_debug();
        let index = netlink::link_index(name).with_context(|| {
            format!("plain_olsr.interfaces: there is no interface {shown}; `ip link` lists them")
        })?;
        match packet_socket::bind(index, FrameFilter::Unicast(IpVersion::V4)) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => bail!(
                "plain OLSR on {shown} needs CAP_NET_RAW. Run as root, or grant it with `sudo setcap cap_net_admin,cap_net_raw+ep \
                 $(which tunhop)`; in Docker, add `--cap-add NET_RAW`"
            ),
            opened => opened.with_context(|| format!("cannot open a packet socket on {shown}"))?,
        };
        if Netlink::open()?.link(index)?.mac.is_none() {
            bail!("plain_olsr.interfaces: {shown} is neither Ethernet nor Wi-Fi; name one that is");
        }
    }
    Ok(())
}

/// Returns what may keep plain OLSR on the named links from working as the user expects.
pub fn doubts(names: &[String], firewall: Option<&[Rule]>) -> Vec<Fault> {
    let usable = scan(names);
    let mut doubts = Vec::new();
    for name in names {
        let shown = name.escape_debug();
        if usable.iter().all(|interface| interface.name != *name) {
            doubts.push(Fault {
                cause: format!("{shown} is down or has no address"),
                remedy: "plain OLSR starts there once it has both".into(),
            });
        }
        let forwarding = format!("net/ipv4/conf/{name}/forwarding");
        if std::fs::read(format!("/proc/sys/{forwarding}")).is_ok_and(|value| value.starts_with(b"1")) {
            doubts.push(Fault {
                cause: format!("the kernel forwards from {shown} too, which can double packets"),
                remedy: format!("run `sudo sysctl {}=0`", forwarding.escape_debug()),
            });
        }
        if firewall.is_some() {
            doubts.push(Fault {
                cause: format!("routers on {shown} reach this host directly, past `firewall`"),
                remedy: "guard that interface with the host's own firewall".into(),
            });
        }
    }
    doubts
}

/// Returns the named links that have an IPv6 subnet. The kernel has a route to their routers, and so would
/// send those an ICMP error for each packet that only the bridge can forward.
pub fn links_needing_blackhole(names: &[String]) -> Vec<String> {
    let has_ipv6_subnet = |interface: &Interface| match interface.network {
        IpNetwork::V4(_) => false,
        IpNetwork::V6(network) => u32::from(network.prefix()) < std::net::Ipv6Addr::BITS,
    };
    scan(names).into_iter().filter(has_ipv6_subnet).map(|interface| interface.name).collect()
}
