//! The keys of the userspace stack's services: the gateway (`announce`), the proxy, DNS and port forwards.

use std::time::Duration;

use ipnetwork::IpNetwork;

use super::ConfigError;
use super::addresses::{Local, Prefix, Resolver, Service};
use super::keys::Keys;
use crate::node::MAX_PREFIXES;
use crate::stack::{self, GatewaySettings, HostPort};

/// The limit for each of `forwards` and `expose`.
const MAX_PORTS: usize = 1024;
const MAX_RESOLVERS: usize = 3;
const DEFAULT_FLOWS_PER_MEMBER: u64 = 4096;
const MAX_FLOWS_PER_MEMBER: u64 = 32_768;

/// The least that RFC 5382 allows a NAT for an idle TCP connection.
const DEFAULT_TCP_TIMEOUT: Duration = Duration::from_secs(7440);
/// The least that RFC 4787 allows a NAT for an idle UDP flow.
const DEFAULT_UDP_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_TIMEOUT: Duration = Duration::from_hours(168);

/// What this node offers as a gateway.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Announce {
    pub prefixes: Vec<IpNetwork>,
    /// A service to probe. The prefixes are withdrawn while it does not answer.
    pub health_check: Option<HostPort>,
}

pub fn announce(keys: &mut Keys) -> Result<Announce, ConfigError> {
    let prefixes = keys.list("announce.prefixes", MAX_PREFIXES)?;
    Ok(Announce {
        prefixes: prefixes.into_iter().map(|Prefix(prefix)| prefix).collect(),
        health_check: keys.optional("announce.health_check")?.map(|Service(service)| service),
    })
}

pub fn stack(keys: &mut Keys) -> Result<stack::Settings, ConfigError> {
    Ok(stack::Settings {
        gateway: gateway(keys)?,
        proxy: keys.optional("proxy")?.map(|Local(address)| address),
        dns: keys.optional("dns")?.map(|Local(address)| address),
        forwards: keys.list("forwards", MAX_PORTS)?,
        expose: keys.list("expose", MAX_PORTS)?,
    })
}

fn gateway(keys: &mut Keys) -> Result<GatewaySettings, ConfigError> {
    let tcp_timeout = idle_timeout(keys, "announce.tcp_timeout", DEFAULT_TCP_TIMEOUT)?;
    let udp_timeout = idle_timeout(keys, "announce.udp_timeout", DEFAULT_UDP_TIMEOUT)?;
    let in_userspace = keys.choice("announce.via", &[("userspace", true), ("kernel", false)])?;
    let resolvers = keys.list("announce.resolvers", MAX_RESOLVERS)?;
    let flows_per_member =
        keys.within("announce.flows_per_member", DEFAULT_FLOWS_PER_MEMBER, 1..=MAX_FLOWS_PER_MEMBER)?;
    Ok(GatewaySettings {
        in_userspace,
        resolvers: resolvers.into_iter().map(|Resolver(address)| address).collect(),
        flows_per_member: flows_per_member as usize,
        tcp_timeout,
        udp_timeout,
    })
}

fn idle_timeout(keys: &mut Keys, key: &'static str, default: Duration) -> Result<Duration, ConfigError> {
    let is_valid = |timeout: &Duration| (1..=MAX_TIMEOUT.as_secs()).contains(&timeout.as_secs());
    keys.checked(key, default, is_valid, "from 1s to 168h")
}
