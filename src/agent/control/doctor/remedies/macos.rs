//! The commands that the doctor recommends on macOS.

use ipnetwork::IpNetwork;

pub const ENABLE_IPV6: &str = "to use it, turn IPv6 on in the network settings and restart the node";

pub fn restore_address(tun: &str, _missing: IpNetwork) -> String {
    format!("run `sudo ifconfig {tun} up`, or restart the node")
}

pub fn open_firewall(tun: &str, port: u16) -> String {
    format!(
        "unless that is meant, allow each program in the firewall's options in System Settings, or add \
         `pass in on {tun}` to pf's rules. If other hosts dial this one, allow tunhop or port {port} too"
    )
}
