//! The DNS servers that the host is set to ask.

use std::net::IpAddr;

const RESOLV_CONF: &str = "/etc/resolv.conf";
/// systemd-resolved and NetworkManager list the servers behind their local ones in these.
const UPSTREAM_LISTS: [&str; 2] =
    ["/run/systemd/resolve/resolv.conf", "/run/NetworkManager/no-stub-resolv.conf"];

/// Returns the servers that programs ask, in order.
pub fn servers() -> Vec<IpAddr> {
    listed_in(RESOLV_CONF)
}

/// Returns the servers on other hosts, with those that a local one asks in its turn.
pub fn remote_servers() -> Vec<IpAddr> {
    let lists = UPSTREAM_LISTS.into_iter().chain([RESOLV_CONF]);
    lists.flat_map(listed_in).filter(|server| !server.is_loopback()).collect()
}

fn listed_in(path: &str) -> Vec<IpAddr> {
    let (config, _errors) = resolv_conf::Config::parse_with_errors(&std::fs::read(path).unwrap_or_default());
    config.nameservers.into_iter().map(IpAddr::from).collect()
}
