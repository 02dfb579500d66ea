//! The DNS servers that the host is set to ask.

use std::net::IpAddr;

use ipconfig::OperStatus;

/// Windows gives every link that has no IPv6 server three addresses of this long-withdrawn range (RFC 3879).
const SITE_LOCAL: u16 = 0xfec0;

/// Returns the servers of the links that are up, those of the preferred link first.
pub fn servers() -> Vec<IpAddr> {
    let mut adapters = ipconfig::get_adapters().unwrap_or_default();
    adapters.retain(|adapter| adapter.oper_status() == OperStatus::IfOperStatusUp);
    adapters.sort_by_key(ipconfig::Adapter::ipv4_metric);
    let mut servers = Vec::new();
    for &server in adapters.iter().flat_map(ipconfig::Adapter::dns_servers) {
        let is_placeholder = matches!(server, IpAddr::V6(server) if server.segments()[0] == SITE_LOCAL);
        if !is_placeholder && !servers.contains(&server) {
            servers.push(server);
        }
    }
    servers
}

/// Returns the servers on other hosts.
pub fn remote_servers() -> Vec<IpAddr> {
    servers().into_iter().filter(|server| !server.is_loopback()).collect()
}
