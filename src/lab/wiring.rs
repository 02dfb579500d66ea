//! Builds a lab's hosts and links.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use super::plan::{End, Plan};
use crate::os::namespace;
use crate::os::netlink::{self, Netlink, VethEnd};

/// Returns each node's namespace.
pub fn build(plan: &Plan) -> io::Result<Vec<File>> {
    let hosts: Vec<File> = (0..plan.len()).map(|_| new_host()).collect::<io::Result<_>>()?;
    for ends in (0..plan.topology.links.len()).map(|link| plan.ends(link)) {
        let veth_ends = ends.each_ref().map(|end| VethEnd {
            name: &end.interface,
            mac: end.own.mac,
            namespace: hosts[end.node].as_fd(),
        });
        Netlink::open()?.add_veth(veth_ends)?;
        for end in &ends {
            namespace::enter_network(&hosts[end.node])?;
            let (netlink, index) = (Netlink::open()?, netlink::link_index(&end.interface)?);
            netlink.forgo_link_local(index).ok();
            netlink.set_up(index)?;
            end.own.addresses.iter().try_for_each(|&address| {
                unless_ipv6(address.is_ipv6(), netlink.add_address(index, address))
            })?;
        }
        // Only now: an interface forgets its neighbours while its link has no carrier.
        for end in &ends {
            namespace::enter_network(&hosts[end.node])?;
            aim(end, false)?;
        }
    }
    Ok(hosts)
}

/// In the namespace of `end`: sends its frames to the other end's MAC address or, to cut the link,
/// to one that nobody has. Fixed entries also keep a large lab within the kernel's ARP table.
pub fn aim(end: &End, is_cut: bool) -> io::Result<()> {
    let (netlink, index, mut mac) = (Netlink::open()?, netlink::link_index(&end.interface)?, end.other.mac);
    mac[2] = is_cut.into();
    end.other.addresses.iter().try_for_each(|address| {
        unless_ipv6(address.is_ipv6(), netlink.pin_neighbor(index, address.ip(), mac))
    })
}

fn new_host() -> io::Result<File> {
    let host = namespace::new_network()?;
    Netlink::open()?.set_up(netlink::link_index("lo")?)?;
    // A new namespace inherits this from the machine. /proc/sys is read-only in some containers.
    namespace::set_network_option("ipv4/ip_forward", "0").ok();
    Ok(host)
}

/// A lab also works where the kernel has no IPv6.
fn unless_ipv6(is_ipv6: bool, outcome: io::Result<()>) -> io::Result<()> {
    if is_ipv6 { Ok(()) } else { outcome }
}
