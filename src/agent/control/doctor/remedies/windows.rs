//! The commands that the doctor recommends on Windows.

use ipnetwork::IpNetwork;

pub const ENABLE_IPV6: &str = "to use it, turn IPv6 on in the adapter's properties and restart the node";

pub fn restore_address(tun: &str, _missing: IpNetwork) -> String {
    format!("run `netsh interface set interface {tun} enable` as administrator, or restart the node")
}

pub fn open_firewall(tun: &str, port: u16) -> String {
    format!(
        "unless that is meant, run `New-NetFirewallRule -DisplayName {tun} -InterfaceAlias {tun}` in PowerShell \
         as administrator. If other hosts dial this one, open port {port} too: \
         `New-NetFirewallRule -DisplayName tunhop -Protocol UDP -LocalPort {port}`"
    )
}
