//! Configures the TUN's link on the host: its MTU, its state and its addresses.

use std::io;

use anyhow::{Context, Result, bail};
use ipnetwork::IpNetwork;
use tracing::warn;

use super::wanted::Ipv6Need;
use crate::forward::{MAX_SEGMENTS, MTU};
use crate::os::netlink::{self, Netlink};
use crate::os::network;
use crate::os::tun::Tun;

/// Sets the MTU of the TUN called `name`, brings it up, and gives it `addresses`.
pub fn configure_tun(name: &str, addresses: &[IpNetwork], ipv6: Ipv6Need) -> Result<()> {
    let netlink = Netlink::open()?;
    let index = netlink::link_index(name)?;
    prepare_link(&netlink, index)?;
    for &address in addresses {
        match netlink.add_address(index, address) {
            Err(error) if ipv6.can_do_without(address) => {
                warn!("{name} gets no IPv6 address ({error}); is IPv6 disabled on this host?")
            }
            outcome => outcome.with_context(|| {
                format!("cannot add {address}; remove it from `addresses`, or enable its IP version")
            })?,
        }
    }
    Ok(())
}

/// Sets the MTU of the TUN with `index`, and brings it up.
pub fn prepare_link(netlink: &Netlink, index: u32) -> io::Result<()> {
    netlink.set_mtu(index, MTU)?;
    // Forwarding needs neither of these two, and not every kernel has them.
    netlink.set_max_segments(index, max_segments(index)).ok();
    netlink.disable_link_local(index).ok();
    netlink.set_up(index)
}

/// Returns the most segments that an offloaded packet for the TUN with `index` should have.
///
/// The host's own sockets keep to the limit, and each of their packets then leaves in one UDP send, which is
/// about 7% faster. But a longer packet that the kernel forwards would be cut into single segments.
pub fn max_segments(index: u32) -> usize {
    if network::may_forward_packets(&netlink::link_name(index)) {
        netlink::UNLIMITED_SEGMENTS
    } else {
        MAX_SEGMENTS
    }
}

/// Configures the TUN or, without the privilege for that, checks that somebody else has.
///
/// A user may attach to a persistent TUN that is theirs, but only root can configure it.
pub fn configure_or_check_tun(Tun { name, .. }: &Tun, addresses: &[IpNetwork], ipv6: Ipv6Need) -> Result<()> {
    match configure_tun(name, addresses, ipv6) {
        Err(error) if error.downcast_ref().is_some_and(netlink::is_not_permitted) => {
            check_configured(name, addresses, ipv6)
        }
        outcome => outcome.with_context(|| format!("cannot set up {name}")),
    }
}

/// Fails, with the commands that root must run, if the TUN lacks an address that it needs.
fn check_configured(name: &str, addresses: &[IpNetwork], ipv6: Ipv6Need) -> Result<()> {
    let present = netlink::addresses()?;
    let is_present = |address| present.iter().any(|known| known.link == name && known.network == address);
    let missing: Vec<_> = addresses.iter().copied().filter(|&address| !is_present(address)).collect();
    if missing.iter().any(|&address| !ipv6.can_do_without(address)) {
        let commands: String =
            missing.iter().map(|address| format!("\n  sudo ip address add {address} dev {name}")).collect();
        bail!(
            "{name} is not set up, which needs CAP_NET_ADMIN. Run once:{commands}\n  sudo ip link set {name} mtu {MTU} up"
        );
    }
    for address in missing {
        warn!("{name} lacks {address}; `sudo ip address add {address} dev {name}` adds it");
    }
    Ok(())
}
