//! Makes a network namespace for each node of a plan, and a veth pair for each link.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};

use crate::config::Setting;
use crate::lab::link::End;
use crate::lab::plan::{Plan, numbered_name};
use crate::os::netlink::{self, Netlink, VethEnd};
use crate::os::tun::DEVICE_PATH;
use crate::os::{namespace, process};

/// Builds the plan's network, and returns each node's namespace. The calling process leaves the host's
/// network.
pub fn create_hosts_and_links(plan: &Plan) -> Result<Vec<File>> {
    process::raise_descriptor_limit();
    leave_host_network()?;
    check_tun_device(plan)?;
    let hosts: Vec<File> = plan.nodes().map(|_| create_host()).collect::<io::Result<_>>()?;
    for link in plan.links() {
        create_link(&hosts, plan.ends(link))?;
    }
    Ok(hosts)
}

/// Enters a new network namespace. A user who is not root first needs a user namespace to be root in.
fn leave_host_network() -> Result<()> {
    if namespace::new_network().is_err() {
        namespace::new_users(0, 0).context(namespace::NOT_ALLOWED)?;
        namespace::new_network().context(namespace::NOT_ALLOWED)?;
    }
    Ok(())
}

/// Fails if the agents will need a TUN and will not be able to open one.
fn check_tun_device(plan: &Plan) -> Result<()> {
    let turns_tun_off =
        |(key, value): &(String, String)| key == "tun.enabled" && bool::parse(value) == Ok(false);
    let needs_tun = !plan.settings(0).iter().any(turns_tun_off);
    let has_tun = File::options().read(true).write(true).open(DEVICE_PATH).is_ok();
    ensure!(
        has_tun || !needs_tun,
        "cannot open {DEVICE_PATH}. Run it with sudo, or run `sudo modprobe tun && sudo chmod 0666 {DEVICE_PATH}`"
    );
    Ok(())
}

fn create_host() -> io::Result<File> {
    let host = namespace::new_network()?;
    Netlink::open()?.set_up(netlink::link_index("lo")?)?;
    // A new namespace inherits forwarding from the machine. This fails in containers whose /proc/sys is
    // read-only.
    namespace::set_network_option("ipv4/ip_forward", "0").ok();
    Ok(host)
}

fn create_link(hosts: &[File], ends: [End; 2]) -> io::Result<()> {
    let names = ends.each_ref().map(|end| format!("to-{}", numbered_name(end.other_node)));
    let veth_end = |side: usize| VethEnd {
        name: &names[side],
        mac: ends[side].own.mac,
        namespace: hosts[ends[side].node].as_fd(),
    };
    Netlink::open()?.add_veth([veth_end(0), veth_end(1)])?;

    let mut interfaces = Vec::new();
    for (end, name) in ends.iter().zip(&names) {
        interfaces.push(bring_up(&hosts[end.node], name, end)?);
    }
    // Both ends must be up first, because an interface forgets its neighbours while its link has no carrier.
    for (end, interface) in ends.iter().zip(&interfaces) {
        end.pin_neighbor(&interface.netlink, interface.index, end.other.mac)?;
    }
    Ok(())
}

/// An interface, with a netlink socket in its namespace.
struct Interface {
    netlink: Netlink,
    index: u32,
}

/// Enters `host`, sets its interface `name` up, and gives it the addresses of `end`.
fn bring_up(host: &File, name: &str, end: &End) -> io::Result<Interface> {
    namespace::enter_network(host)?;
    let netlink = Netlink::open()?;
    let index = netlink::link_index(name)?;
    netlink.disable_link_local(index).ok();
    netlink.set_up(index)?;
    netlink.add_address(index, end.own.ipv4())?;
    // The kernel may have no IPv6.
    netlink.add_address(index, end.own.ipv6()).ok();
    Ok(Interface { netlink, index })
}
