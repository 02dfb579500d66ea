//! How hosts, socket addresses and prefixes are written.
//!
//! Several keys hold the same Rust type under different rules, so each rule has a wrapper type.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnetwork::{IpNetwork, Ipv4Network};
use serde_json::Value;

use super::values::Setting;
use crate::stack::HostPort;
use crate::trust::subnet_of;

/// The overlay's UDP port, unless the user names another.
const DEFAULT_PORT: u16 = 6980;
const DNS_PORT: u16 = 53;

/// The longest label of a DNS name (RFC 1035 section 2.3.4).
const MAX_LABEL_LENGTH: usize = 63;
/// The longest DNS name as text, with its final dot.
const MAX_HOST_NAME_LENGTH: usize = 254;

const AUTOMATIC_IPV4_LENGTH: u8 = 16;
const AUTOMATIC_IPV6_LENGTH: u8 = 64;
const MIN_SUBNET_LENGTH: u8 = 8;
/// A smaller subnet has no last sixteenth to leave to invited members.
const MAX_AUTOMATIC_LENGTH: u8 = 28;
/// An IPv4 subnet of this length has no network or broadcast address (RFC 3021).
const POINT_TO_POINT_LENGTH: u8 = 31;

/// A bare `HostPort` is a peer, so its port defaults to the overlay's.
impl Setting for HostPort {
    fn parse(text: &str) -> Result<Self, String> {
        let remedy = "write a host and a port from 1 to 65535, \
                      such as vps.example.org:6980, 192.0.2.1:6980 or \"[2001:db8::1]:6980\"";
        parse_host_port(text, Some(DEFAULT_PORT)).ok_or(remedy.into())
    }

    fn show(&self) -> Value {
        self.to_string().into()
    }
}

/// A host with a port that must be given, such as the target of a forward.
pub struct Service(pub HostPort);

impl Setting for Service {
    fn parse(text: &str) -> Result<Self, String> {
        let remedy = "write a host and a port from 1 to 65535, \
                      such as bob:80, example.org:443 or \"[2001:db8::1]:443\"";
        parse_host_port(text, None).map(Self).ok_or(remedy.into())
    }

    fn show(&self) -> Value {
        self.0.show()
    }
}

pub(super) fn parse_host_port(text: &str, default_port: Option<u16>) -> Option<HostPort> {
    // The colons of an IPv6 address do not start a port.
    let is_only_address = is_ipv6_address(text) || text.ends_with(']');
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !is_only_address => (host, port.parse().ok()?),
        _ => (text, default_port?),
    };
    let host = host.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')).unwrap_or(host);
    let is_valid_host = is_ipv6_address(host) || host.parse::<IpAddr>().is_ok() || is_host_name(host);
    if is_valid_host && port != 0 { Some(HostPort { host: host.into(), port }) } else { None }
}

/// Whether `host` is an IPv6 address, with or without a zone such as `%eth0`.
fn is_ipv6_address(host: &str) -> bool {
    let address = host.split_once('%').map_or(host, |(address, _zone)| address);
    address.parse::<Ipv6Addr>().is_ok()
}

fn is_host_name(host: &str) -> bool {
    let is_label = |label: &str| {
        (1..=MAX_LABEL_LENGTH).contains(&label.len())
            && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    // The resolver would take a mistyped address such as 10.1.2 for another address.
    let is_numeric = host.chars().all(|c| c.is_ascii_digit() || c == '.');
    host.len() <= MAX_HOST_NAME_LENGTH && host.trim_end_matches('.').split('.').all(is_label) && !is_numeric
}

/// Where the overlay listens. The user may leave out the address or the port.
pub struct Listen(pub SocketAddr);

impl Default for Listen {
    fn default() -> Self {
        Self((Ipv6Addr::UNSPECIFIED, DEFAULT_PORT).into())
    }
}

impl Setting for Listen {
    fn parse(text: &str) -> Result<Self, String> {
        if let Ok(address) = text.parse() {
            Ok(Self(address))
        } else if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse() {
            Ok(Self((Ipv6Addr::UNSPECIFIED, port).into()))
        } else if let Ok(address) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(Self((address, DEFAULT_PORT).into()))
        } else {
            Err("write an address and a port, such as 0.0.0.0:6980 or \"[::]:6980\"".into())
        }
    }

    fn show(&self) -> Value {
        self.0.to_string().into()
    }
}

/// Where a service such as the proxy listens. A port alone is on the loopback.
pub struct Local(pub SocketAddr);

impl Setting for Local {
    fn parse(text: &str) -> Result<Self, String> {
        let port_alone = text.trim_start_matches("localhost").trim_start_matches(':').parse::<u16>();
        let on_loopback = port_alone.map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
        match text.parse().or(on_loopback) {
            Ok(address) if address.port() != 0 => Ok(Self(address)),
            _ => Err("write an address and a port, such as 127.0.0.1:1080".into()),
        }
    }

    fn show(&self) -> Value {
        self.0.to_string().into()
    }
}

/// The address of a DNS server, whose port may be left out.
pub struct Resolver(pub SocketAddr);

impl Setting for Resolver {
    fn parse(text: &str) -> Result<Self, String> {
        let on_dns_port = text.parse::<IpAddr>().map(|address| (address, DNS_PORT).into());
        text.parse().or(on_dns_port).map(Self).map_err(|_| "write an address, such as 192.0.2.53".into())
    }

    fn show(&self) -> Value {
        self.0.to_string().into()
    }
}

/// A network, with any host bits cleared. Without a length it is a single address.
pub struct Prefix(pub IpNetwork);

impl Setting for Prefix {
    fn parse(text: &str) -> Result<Self, String> {
        parse_network(text, bits_in)
            .map(subnet_of)
            .map(Self)
            .ok_or("write a prefix such as 192.168.1.0/24, 0.0.0.0/0 or \"::/0\"".into())
    }

    fn show(&self) -> Value {
        self.0.to_string().into()
    }
}

/// Returns a warning if `prefix` is one address that looks like a network whose length was forgotten.
pub fn doubt_about_prefix(prefix: IpNetwork) -> Option<String> {
    let address = prefix.ip();
    let meant = match address {
        _ if prefix.prefix() != bits_in(address) => return None,
        _ if address.is_unspecified() => format!("the whole Internet is {address}/0"),
        IpAddr::V4(ipv4) if ipv4.octets()[3] == 0 => format!("a network is written as in {address}/24"),
        IpAddr::V6(ipv6) if ipv6.segments()[4..] == [0; 4] => {
            format!("a network is written as in {address}/64")
        }
        _ => return None,
    };
    Some(format!("{prefix} is a single address; {meant}"))
}

/// The range of the automatic IPv4 addresses.
pub struct Subnet(pub Ipv4Network);

impl Setting for Subnet {
    fn parse(text: &str) -> Result<Self, String> {
        match parse_network(text, automatic_length).map(subnet_of) {
            Some(IpNetwork::V4(subnet)) if is_reserved(subnet.ip().into()) => {
                Err("it is a reserved range; use a private one such as 10.45.0.0/16".into())
            }
            Some(IpNetwork::V4(subnet))
                if (MIN_SUBNET_LENGTH..=MAX_AUTOMATIC_LENGTH).contains(&subnet.prefix()) =>
            {
                Ok(Self(subnet))
            }
            _ => Err(format!(
                "write an IPv4 prefix of a length from {MIN_SUBNET_LENGTH} to {MAX_AUTOMATIC_LENGTH}, such as 10.45.0.0/16"
            )),
        }
    }

    fn show(&self) -> Value {
        self.0.to_string().into()
    }
}

/// A member's address, with the length of the mesh's subnet. That defaults to the automatic addresses'
/// length.
pub struct MeshAddress(pub IpNetwork);

impl Setting for MeshAddress {
    fn parse(text: &str) -> Result<Self, String> {
        let network = parse_network(text, automatic_length)
            .ok_or("write an address with its subnet's length, such as 10.44.0.1/24 or \"fd44::1/64\"")?;
        if is_reserved(network.ip()) {
            return Err("it is a reserved address; use a private one such as 10.44.0.1/24".into());
        }
        let max_length = bits_in(network.ip()) - 1;
        if !(MIN_SUBNET_LENGTH..=max_length).contains(&network.prefix()) {
            return Err(format!(
                "the length must make a subnet that holds the other members too: \
                 from {MIN_SUBNET_LENGTH} to {max_length}"
            ));
        }
        if is_network_or_broadcast_address(network) {
            return Err("it is the first or last address of its subnet; pick one between them".into());
        }
        Ok(Self(network))
    }

    fn show(&self) -> Value {
        self.0.to_string().into()
    }
}

/// Parses `address/length`, more strictly than ipnetwork does, which reads `10.1/16` as an address.
fn parse_network(text: &str, default_length: fn(IpAddr) -> u8) -> Option<IpNetwork> {
    match text.split_once('/') {
        Some((address, length)) => IpNetwork::new(address.parse().ok()?, length.parse().ok()?).ok(),
        None => {
            let address = text.parse().ok()?;
            IpNetwork::new(address, default_length(address)).ok()
        }
    }
}

fn bits_in(address: IpAddr) -> u8 {
    if address.is_ipv4() { Ipv4Addr::BITS as u8 } else { Ipv6Addr::BITS as u8 }
}

fn automatic_length(address: IpAddr) -> u8 {
    if address.is_ipv4() { AUTOMATIC_IPV4_LENGTH } else { AUTOMATIC_IPV6_LENGTH }
}

/// Whether `address` is in a range that cannot hold the address of a member.
fn is_reserved(address: IpAddr) -> bool {
    match address {
        // These are "this network", the loopback, and all from the multicast range up.
        IpAddr::V4(address) => matches!(address.octets()[0], 0 | 127 | 224..),
        // The range ::/16 holds the unspecified, loopback and IPv4-mapped addresses.
        IpAddr::V6(address) => {
            address.segments()[0] == 0 || address.is_multicast() || address.is_unicast_link_local()
        }
    }
}

fn is_network_or_broadcast_address(network: IpNetwork) -> bool {
    network.is_ipv4()
        && network.prefix() < POINT_TO_POINT_LENGTH
        && [network.network(), network.broadcast()].contains(&network.ip())
}
