//! The commands that the doctor recommends on Linux.

use ipnetwork::IpNetwork;

pub const ENABLE_IPV6: &str =
    "to use it, run `sudo sysctl net.ipv6.conf.default.disable_ipv6=0` and restart the node";

pub fn restore_address(tun: &str, missing: IpNetwork) -> String {
    format!("run `sudo ip link set {tun} up` and `sudo ip address add {missing} dev {tun}`")
}

pub fn open_firewall(tun: &str, port: u16) -> String {
    format!(
        "unless that is meant, run `sudo ufw allow in on {tun}`, or \
         `sudo firewall-cmd --permanent --zone=trusted --add-interface={tun} && sudo firewall-cmd --reload`, \
         or put `iifname {tun} accept` first in nftables' input chain. If other hosts dial this one, open \
         port {port} too: `sudo ufw allow {port}`, or `th dport {port} accept`"
    )
}
