//! The keys of gateways, and of the ways to use them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use ipnetwork::IpNetwork;
use serde_json::{Value, json};

use super::ConfigError;
use super::keys::Keys;
use super::values::{Prefix, Setting, parse_host_port};
use crate::node::MAX_PREFIXES;
use crate::stack::{self, Forward, GatewaySettings, HostPort, Port, Protocol};

const MAX_PORTS: usize = 1024;
const PROTOCOLS: [(&str, Protocol); 2] = [("tcp", Protocol::Tcp), ("udp", Protocol::Udp)];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Announce {
    pub prefixes: Vec<IpNetwork>,
    pub health_check: Option<HostPort>,
}

pub fn announce(keys: &mut Keys) -> Result<Announce, ConfigError> {
    Ok(Announce {
        prefixes: keys
            .list("announce.prefixes", MAX_PREFIXES)?
            .into_iter()
            .map(|Prefix(prefix)| prefix)
            .collect(),
        health_check: keys.optional("announce.health_check")?.map(|Service(service)| service),
    })
}

pub fn stack(keys: &mut Keys) -> Result<stack::Settings, ConfigError> {
    let mut timeout = |key, seconds| {
        keys.checked(
            key,
            Duration::from_secs(seconds),
            |span| (1..=604_800).contains(&span.as_secs()),
            "from 1s to 168h",
        )
    };
    // RFC 5382 and RFC 4787 ask for at least these.
    let (tcp_timeout, udp_timeout) =
        (timeout("announce.tcp_timeout", 7440)?, timeout("announce.udp_timeout", 120)?);
    let gateway = GatewaySettings {
        in_userspace: keys.choice("announce.via", &[("userspace", true), ("kernel", false)])?,
        resolvers: keys.list("announce.resolvers", 3)?.into_iter().map(|Resolver(address)| address).collect(),
        flows_per_member: keys.checked(
            "announce.flows_per_member",
            4096,
            |count: &u64| (1..=32_768).contains(count),
            "from 1 to 32768",
        )? as usize,
        tcp_timeout,
        udp_timeout,
    };
    Ok(stack::Settings {
        gateway,
        proxy: keys.optional("proxy")?.map(|Local(address)| address),
        dns: keys.optional("dns")?.map(|Local(address)| address),
        forwards: keys.list("forwards", MAX_PORTS)?,
        expose: keys.list("expose", MAX_PORTS)?,
    })
}

/// A host with a port that must be given.
struct Service(HostPort);
struct Resolver(SocketAddr);
/// Where to listen. A port alone is on the loopback.
pub struct Local(pub SocketAddr);

setting!(Service, |text| parse_host_port(text, None).map(Self), |service| service.0.to_string());
setting!(Resolver, |text| parse_resolver(text).map(Self), |resolver| resolver.0.to_string());
setting!(Local, |text| parse_local(text).map(Self), |local| local.0.to_string());
setting!(Port, |text| parse_port(text), |port| format!("{}/{}", port.0, name_of(port.1)));

fn parse_resolver(text: &str) -> Result<SocketAddr, String> {
    let without_port = text.parse::<IpAddr>().map(|address| (address, 53).into());
    text.parse().or(without_port).map_err(|_| "write an address, such as 192.0.2.53".into())
}

fn parse_local(text: &str) -> Result<SocketAddr, String> {
    let on_loopback = text
        .trim_start_matches("localhost")
        .trim_start_matches(':')
        .parse()
        .ok()
        .map(|port| (Ipv4Addr::LOCALHOST, port).into());
    let address = text.parse::<SocketAddr>().ok().or(on_loopback).filter(|address| address.port() != 0);
    address.ok_or("write an address and a port, such as 127.0.0.1:1080".into())
}

fn name_of(protocol: Protocol) -> &'static str {
    PROTOCOLS.iter().find(|&&(_, known)| known == protocol).map_or("", |&(name, _)| name)
}

/// Takes `/tcp` or `/udp` off the end. TCP is the default.
fn split_protocol(text: &str) -> Result<(&str, Protocol), String> {
    let (rest, name) = text.rsplit_once('/').unwrap_or((text, "tcp"));
    let known = PROTOCOLS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
    known.map(|&(_, protocol)| (rest, protocol)).ok_or("the protocol is tcp or udp".into())
}

fn parse_port(text: &str) -> Result<Port, String> {
    let (number, protocol) = split_protocol(text)?;
    number
        .parse()
        .ok()
        .filter(|&number| number != 0)
        .map(|number| Port(number, protocol))
        .ok_or("write a port such as 22/tcp".into())
}

impl Setting for Forward {
    /// The form for flags and variables: `127.0.0.1:8080=bob:80/tcp`.
    fn parse(text: &str) -> Result<Self, String> {
        let (rest, protocol) = split_protocol(text)?;
        let (listen, to) =
            rest.split_once('=').ok_or("write {listen: 127.0.0.1:8080, to: \"bob:80\"}, or 8080=bob:80")?;
        Ok(Self { listen: parse_local(listen)?, to: parse_host_port(to, None)?, protocol })
    }

    fn show(&self) -> Value {
        json!({"listen": self.listen, "to": self.to.to_string(), "protocol": name_of(self.protocol)})
    }

    fn texts_of(item: &Value) -> Result<Vec<String>, String> {
        let Some(fields) = item.as_object() else { return String::texts_of(item) };
        if let Some(unknown) = fields.keys().find(|key| !["listen", "to", "protocol"].contains(&key.as_str()))
        {
            return Err(format!("unknown key `{unknown}`; a forward has `listen`, `to` and `protocol`"));
        }
        let field = |name: &str| {
            item[name]
                .as_str()
                .ok_or(format!("a forward needs one value for `{name}`, in quotes if it has brackets"))
        };
        let protocol = if item["protocol"].is_null() { "tcp" } else { field("protocol")? };
        Ok(vec![format!("{}={}/{protocol}", field("listen")?, field("to")?)])
    }
}
