//! How each type of value is written.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use ipnetwork::IpNetwork;
use serde_json::Value;

use crate::node::Exit;
use crate::stack::HostPort;
use crate::trust::{Group, Name};

pub const DEFAULT_PORT: u16 = 6980;

pub trait Setting: Sized {
    /// The error says what to write instead.
    fn parse(text: &str) -> Result<Self, String>;

    /// As `tunhop check` prints it, in a form that reads back the same.
    fn show(&self) -> Value;

    /// The values in one item of a list.
    fn texts_of(item: &Value) -> Result<Vec<String>, String> {
        let text = item.as_str().ok_or(
            "write each entry as one value, with no space after a colon, in quotes if it has brackets",
        )?;
        Ok(text.split([',', ' ', '\n', '\t']).filter(|part| !part.is_empty()).map(str::to_owned).collect())
    }
}

/// Implements `Setting` from a parsing expression and a showing expression.
macro_rules! setting {
    ($type:ty, |$text:ident| $parse:expr, |$value:ident| $show:expr) => {
        impl Setting for $type {
            fn parse($text: &str) -> Result<Self, String> {
                $parse
            }

            fn show(&self) -> Value {
                let $value = self;
                $show.into()
            }
        }
    };
}

setting!(String, |text| if text.is_empty() { Err("it is empty".into()) } else { Ok(text.into()) }, |text| {
    text.as_str()
});
setting!(u64, |text| text.parse().map_err(|_| "write a whole number".into()), |number| *number);
setting!(f64, |text| text.parse().map_err(|_| "write a number such as 0.5".into()), |number| *number);
setting!(Name, |text| text.parse::<Name>().map_err(|error| error.to_string()), |name| name.as_str());
setting!(Group, |text| text.parse().map_err(str::to_owned), |group| group.0.as_str());
setting!(bool, |text| parse_flag(text), |flag| *flag);
setting!(
    Duration,
    |text| parse_duration(text).ok_or("write a time such as 500ms, 2s or 1m".into()),
    |span| format!("{}s", span.as_secs_f64())
);
setting!(HostPort, |text| parse_host_port(text, Some(DEFAULT_PORT)), |peer| peer.to_string());
setting!(MeshAddress, |text| parse_mesh_address(text).map(Self), |address| address.0.to_string());
setting!(Prefix, |text| parse_prefix(text).map(Self), |prefix| prefix.0.to_string());
setting!(Listen, |text| parse_listen(text).map(Self), |listen| listen.0.to_string());
setting!(Exit, |text| parse_exit(text), |exit| match exit {
    Exit::None => "none",
    Exit::Auto => "auto",
    Exit::Named(name) => name.as_str(),
});

/// An address of this node, with the length of the mesh's subnet.
pub struct MeshAddress(pub IpNetwork);
/// A network without host bits.
pub struct Prefix(pub IpNetwork);
pub struct Listen(pub SocketAddr);

pub fn parse_host_port(text: &str, default_port: Option<u16>) -> Result<HostPort, String> {
    let is_ipv6 =
        |host: &str| host.split('%').next().is_some_and(|address| address.parse::<Ipv6Addr>().is_ok());
    let is_name = |host: &str| {
        let is_label = |label: &str| {
            (1..64).contains(&label.len())
                && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        // The resolver would take a mistyped address such as 10.1.2 for another one.
        host.len() <= 254
            && host.trim_end_matches('.').split('.').all(is_label)
            && !host.chars().all(|c| c.is_ascii_digit() || c == '.')
    };
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !is_ipv6(text) && !text.ends_with(']') => (host, port.parse().ok()),
        _ => (text, default_port),
    };
    let host = host.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')).unwrap_or(host);
    match port {
            Some(port @ 1..) if is_ipv6(host) || host.parse::<IpAddr>().is_ok() || is_name(host) => Ok(HostPort { host: host.into(), port }),
            _ => Err("write a host and a port from 1 to 65535, such as vps.example.org:6980, 192.0.2.1:6980 or \"[2001:db8::1]:6980\"".into()),
        }
}

fn parse_flag(text: &str) -> Result<bool, String> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("write true or false".into()),
    }
}

/// A bare number is seconds, as in the RFC.
fn parse_duration(text: &str) -> Option<Duration> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let (_, seconds) = [("", 1.0), ("s", 1.0), ("ms", 0.001), ("m", 60.0), ("min", 60.0), ("h", 3600.0)]
        .into_iter()
        .find(|&(name, _)| name == unit)?;
    Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * seconds).ok()
}

/// Stricter than ipnetwork's own parser, which reads `10.1/16` as an address.
fn parse_network(text: &str, default_length: impl Fn(IpAddr) -> u8) -> Option<IpNetwork> {
    let (address, length) =
        text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
    let address = address.parse().ok()?;
    IpNetwork::new(address, length.map_or(Some(default_length(address)), |length| length.parse().ok())?).ok()
}

fn parse_prefix(text: &str) -> Result<IpNetwork, String> {
    let network = parse_network(text, |address| if address.is_ipv4() { 32 } else { 128 });
    let network = network.and_then(|network| IpNetwork::new(network.network(), network.prefix()).ok());
    network.ok_or("write a prefix such as 192.168.1.0/24, 0.0.0.0/0 or \"::/0\"".into())
}

/// Without a length, it has that of the automatic addresses.
fn parse_mesh_address(text: &str) -> Result<IpNetwork, String> {
    let network = parse_network(text, |address| if address.is_ipv4() { 16 } else { 64 });
    let network =
        network.ok_or("write an address with its subnet's length, such as 10.44.0.1/24 or \"fd44::1/64\"")?;
    let (address, length) = (network.ip(), network.prefix());
    let (is_special, width) = match address {
        IpAddr::V4(address) => (matches!(address.octets()[0], 0 | 127 | 224..), 32),
        IpAddr::V6(address) => {
            (address.segments()[0] == 0 || address.is_multicast() || address.is_unicast_link_local(), 128)
        }
    };
    if is_special {
        Err("it is a reserved address; use a private one such as 10.44.0.1/24".into())
    } else if !(8..width).contains(&length) {
        Err(format!(
            "the length must make a subnet that holds the other members too: from 8 to {}",
            width - 1
        ))
    } else if address.is_ipv4() && length < 31 && [network.network(), network.broadcast()].contains(&address)
    {
        Err("it is the first or last address of its subnet; pick one between them".into())
    } else {
        Ok(network)
    }
}

fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    let port_alone =
        text.strip_prefix(':').unwrap_or(text).parse().ok().map(|port| (Ipv6Addr::UNSPECIFIED, port).into());
    let address_alone =
        text.trim_matches(['[', ']']).parse::<IpAddr>().ok().map(|address| (address, DEFAULT_PORT).into());
    text.parse()
        .ok()
        .or(port_alone)
        .or(address_alone)
        .ok_or("write an address and a port, such as 0.0.0.0:6980 or \"[::]:6980\"".into())
}

fn parse_exit(text: &str) -> Result<Exit, String> {
    match text.to_lowercase().as_str() {
        "none" => Ok(Exit::None),
        "auto" => Ok(Exit::Auto),
        _ => text.parse().map(Exit::Named).map_err(|_| "write none, auto or a node's name".into()),
    }
}
