//! Reads the host's addresses and routes, and hears of their changes.

pub use super::netlink::{
    Change, Netlink as RoutingTable, Route, Watcher, addresses, link_index, link_name, scan_routes,
};

/// Whether the kernel is set to forward the packets of `link`, or that cannot be told.
pub fn may_forward_packets(link: &str) -> bool {
    let setting =
        |path: &str| std::fs::read_to_string(format!("/proc/sys/net/{path}")).map(|text| text.trim() != "0");
    // A host may lack IPv6, and only recent kernels have the last of these.
    setting(&format!("ipv4/conf/{link}/forwarding")).unwrap_or(true)
        || setting("ipv6/conf/all/forwarding").unwrap_or(false)
        || setting(&format!("ipv6/conf/{link}/force_forwarding")).unwrap_or(false)
}

pub fn is_ipv6_enabled(link: &str) -> bool {
    std::fs::read(format!("/proc/sys/net/ipv6/conf/{link}/disable_ipv6"))
        .is_ok_and(|value| value.starts_with(b"0"))
}

/// Returns how many pings the kernel has taken. The file has a line of names for each protocol, and then one
/// of values.
pub fn echo_requests_received() -> Option<u64> {
    let counters = std::fs::read_to_string("/proc/self/net/snmp").ok()?;
    let mut lines = counters.lines().filter(|line| line.starts_with("Icmp:")).map(str::split_whitespace);
    let (_, count) = lines.next()?.zip(lines.next()?).find(|&(name, _)| name == "InEchos")?;
    count.parse().ok()
}
