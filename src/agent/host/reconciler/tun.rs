//! Keeps the TUN's name, MTU, state and addresses, and the routes that the kernel derives from those.

use std::collections::BTreeSet;
use std::io;

use ipnetwork::IpNetwork;

use super::pass::{Item, Occasion, Pass};
use crate::agent::host::tun::{max_segments, prepare_link};
use crate::agent::host::wanted::TunDuty;
use crate::forward::MTU;
use crate::os::links::Lookup;
use crate::os::netlink::{self, Link, Netlink};
use crate::trust::subnet_of;

#[derive(Default)]
pub struct TunKeeper {
    /// The TUN is followed by its index, since somebody may rename it.
    index: Option<u32>,
    /// The addresses that the last pass wanted.
    addresses: Option<Vec<IpNetwork>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Address {
    link: u32,
    network: IpNetwork,
}

impl TunKeeper {
    /// Mends the TUN, and returns its index if it is there and up. `own_table` is the node's routing table.
    pub fn keep(
        &mut self,
        pass: &mut Pass,
        duty: &TunDuty,
        addresses: &[IpNetwork],
        own_table: Option<u32>,
    ) -> Option<u32> {
        let name = &duty.name;
        let Some((index, link)) = self.find(pass.netlink, name) else {
            pass.fail(format!("{name} is gone"), "restart the node if this lasts");
            return None;
        };
        let is_renamed = link.name != *name;
        if is_renamed {
            pass.record(
                Occasion::Repair,
                format!("give {name} its name back"),
                pass.netlink.rename(index, name),
            );
        }
        if is_renamed || !link.is_up || link.mtu != MTU {
            let outcome = prepare_link(pass.netlink, index);
            let is_up = outcome.is_ok() || link.is_up;
            pass.record(Occasion::Repair, format!("set {name} up with an MTU of {MTU}"), outcome);
            if !is_up {
                return None;
            }
        }
        // The limit is never lowered, since sockets that have connected meanwhile would exceed it.
        let segments = max_segments(index);
        if link.max_segments < segments {
            pass.netlink.set_max_segments(index, segments).ok();
        }
        let is_allowed = |address: &IpNetwork| duty.subnets.contains(&subnet_of(*address));
        let addresses: Vec<_> = addresses.iter().copied().filter(is_allowed).collect();
        self.keep_addresses(pass, index, &addresses);
        for &address in &addresses {
            keep_subnet_route(pass, index, address, own_table);
        }
        self.addresses = Some(addresses);
        Some(index)
    }

    fn find(&mut self, netlink: &Netlink, name: &str) -> Option<(u32, Link)> {
        let describe = |index| Some((index, netlink.link(index).ok()?));
        let found = self.index.and_then(describe).or_else(|| describe(netlink::link_index(name).ok()?))?;
        self.index = Some(found.0);
        Some(found)
    }

    /// Addresses that somebody else has added are left alone.
    fn keep_addresses(&self, pass: &mut Pass, index: u32, addresses: &[IpNetwork]) {
        let on_tun = |networks: &[IpNetwork]| -> BTreeSet<Address> {
            networks.iter().map(|&network| Address { link: index, network }).collect()
        };
        let wanted = on_tun(addresses);
        let before = self.addresses.as_deref().map(on_tun);
        // An old address goes first, since the kernel would remove a second one of its subnet along with it.
        let old: BTreeSet<_> = on_tun(self.addresses.as_deref().unwrap_or_default())
            .into_iter()
            .filter(|old| !wanted.contains(old))
            .collect();
        pass.converge(&old, &BTreeSet::new(), None);

        let name = netlink::link_name(index);
        match netlink::addresses() {
            Ok(all) => {
                let is_present = |network: &IpNetwork| {
                    all.iter().any(|known| known.link == name && known.network == *network)
                };
                let present: Vec<_> = addresses.iter().copied().filter(is_present).collect();
                pass.converge(&on_tun(&present), &wanted, before.as_ref());
            }
            Err(error) => pass.fail_to("read the addresses", &error),
        }
    }
}

/// Puts the route to the subnet of `address` back into the main table, if that has none into the TUN.
fn keep_subnet_route(pass: &mut Pass, index: u32, address: IpNetwork, own_table: Option<u32>) {
    let subnet = subnet_of(address);
    let Some(neighbor) = subnet.iter().take(3).filter(|&host| host != address.ip()).last() else { return };
    let found = pass.netlink.route_for(Lookup { link: Some(index), ..Lookup::to(neighbor) });
    if found
        .is_some_and(|route| route.destination.prefix() >= subnet.prefix() && Some(route.table) != own_table)
    {
        return;
    }
    // A failure means that the route is there and another hides it, or that the address could not be added.
    if pass.netlink.add_subnet_route(index, address).is_ok() {
        pass.record(Occasion::Repair, format!("add the kernel route to {subnet} in the main table"), Ok(()));
    }
}

impl Item for Address {
    fn describe(&self) -> String {
        format!("the address {} on {}", self.network, netlink::link_name(self.link))
    }

    fn is_ipv6(&self) -> bool {
        self.network.is_ipv6()
    }

    fn add(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.add_address(self.link, self.network)
    }

    fn delete(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.remove_address(self.link, self.network)
    }
}
