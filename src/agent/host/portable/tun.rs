//! Configures the TUN's link through tun-rs: its MTU, its state and its addresses.

use anyhow::{Context, Result};
use ipnetwork::IpNetwork;
use tracing::warn;

use crate::agent::host::wanted::Ipv6Need;
use crate::forward::MTU;
use crate::os::tun::Tun;

/// Sets the MTU of `tun`, brings it up, and gives it `addresses`.
pub fn configure_or_check_tun(
    Tun { name, writer, .. }: &Tun,
    addresses: &[IpNetwork],
    ipv6: Ipv6Need,
) -> Result<()> {
    writer.set_up(MTU).with_context(|| format!("cannot set up {name}"))?;
    for &address in addresses {
        match writer.add_address(address) {
            Err(error) if ipv6.can_do_without(address) => {
                warn!("{name} gets no IPv6 address ({error}); is IPv6 disabled on this host?")
            }
            outcome => outcome.with_context(|| {
                format!(
                    "cannot add {address} to {name}; remove it from `addresses`, or enable its IP version"
                )
            })?,
        }
    }
    Ok(())
}
