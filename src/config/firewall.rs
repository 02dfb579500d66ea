//! The `firewall` section.

use std::ops::RangeInclusive;

use serde_json::{Value, json};

use super::ConfigError;
use super::keys::Keys;
use super::values::{Prefix, Setting};
use crate::forward::firewall::{Destination, Rule, Sender, Service};
use crate::trust::Group;

const MAX_RULES: usize = 4096;
const FIELDS: [&str; 5] = ["from", "group", "port", "protocol", "to"];
const ALL_PORTS: RangeInclusive<u16> = 0..=u16::MAX;

pub fn read(keys: &mut Keys) -> Result<Option<Vec<Rule>>, ConfigError> {
    keys.optional_list("firewall.allow", MAX_RULES)
}

impl Setting for Rule {
    /// The form for flags and variables: `bob`, `group:ops=22/tcp`, `any=icmp`, `bob=any@192.168.1.0/24`.
    fn parse(text: &str) -> Result<Self, String> {
        let (text, to) = text.split_once('@').unwrap_or((text, "any"));
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(format!("a port needs a rule of its own, such as bob={text}"));
        }
        let (from, service) = text.split_once('=').unwrap_or((text, "any"));
        Ok(Self { from: sender(from)?, service: service_of(&service.to_lowercase())?, to: destination(to)? })
    }

    fn show(&self) -> Value {
        let ports = |ports: &RangeInclusive<u16>, protocol| match (*ports.start(), *ports.end()) {
            _ if *ports == ALL_PORTS => format!("any/{protocol}"),
            (first, last) if first == last => format!("{first}/{protocol}"),
            (first, last) => format!("{first}-{last}/{protocol}"),
        };
        json!({
            "from": match &self.from {
                Sender::Any => "any".into(),
                Sender::Plain => "plain".into(),
                Sender::Member(name) => name.to_string(),
                Sender::Group(Group(name)) => format!("group:{name}"),
            },
            "port": match &self.service {
                Service::Any => "any".into(),
                Service::Icmp => "icmp".into(),
                Service::Tcp(range) => ports(range, "tcp"),
                Service::Udp(range) => ports(range, "udp"),
            },
            "to": match self.to {
                Destination::Any => "any".into(),
                Destination::Own => "self".into(),
                Destination::Within(network) => network.to_string(),
            },
        })
    }

    /// A field may be a list, which gives a rule for each of its values.
    fn texts_of(item: &Value) -> Result<Vec<String>, String> {
        let Some(fields) = item.as_object() else { return String::texts_of(item) };
        if let Some(unknown) = fields.keys().find(|key| !FIELDS.contains(&key.as_str())) {
            return Err(format!(
                "unknown key `{unknown}`; a rule has `from` or `group`, `port`, `protocol` and `to`"
            ));
        }
        let [from, groups, ports, protocols, to] = FIELDS.map(|name| values(name, fields.get(name)));
        let senders: Vec<_> =
            from?.into_iter().chain(groups?.iter().map(|group| format!("group:{group}"))).collect();
        if fields.contains_key("from") && fields.contains_key("group") {
            return Err("a rule has `from` or `group`, not both; write two rules".into());
        }
        let or_any = |values: Vec<String>| if values.is_empty() { vec!["any".into()] } else { values };
        let (ports, protocols, to) = (or_any(ports?), protocols?, or_any(to?));
        if !protocols.is_empty() && ports.iter().any(|port| port.contains('/')) {
            return Err("give the protocol in `port` or in `protocol`, not in both".into());
        }
        let with_protocols = |port: &String| match protocols.is_empty() {
            true => vec![port.clone()],
            false => protocols.iter().map(|protocol| format!("{port}/{protocol}")).collect(),
        };
        let senders = or_any(senders);
        if fields.is_empty() || senders.len() * ports.len() * protocols.len().max(1) * to.len() > MAX_RULES {
            return Err(format!(
                "a rule needs at least one field, and its lists may make at most {MAX_RULES} rules"
            ));
        }
        let services: Vec<_> = ports.iter().flat_map(with_protocols).collect();
        let pairs =
            senders.iter().flat_map(|from| services.iter().map(move |service| format!("{from}={service}")));
        Ok(pairs.flat_map(|pair| to.iter().map(move |to| format!("{pair}@{to}"))).collect())
    }
}

/// A field that is there and empty must not widen its rule, as one that is left out does.
fn values(name: &str, field: Option<&Value>) -> Result<Vec<String>, String> {
    let Some(field) = field else { return Ok(Vec::new()) };
    let items = field.as_array().map_or(std::slice::from_ref(field), Vec::as_slice);
    let texts =
        items.iter().map(String::texts_of).collect::<Result<Vec<_>, _>>().unwrap_or_default().concat();
    if texts.is_empty() || texts.iter().any(|text| text.contains(['=', '@'])) {
        return Err(format!("`{name}` needs a value or a list of values; leave it out for all"));
    }
    Ok(texts)
}

fn sender(text: &str) -> Result<Sender, String> {
    match text.strip_prefix("group:") {
        Some(group) => group.parse().map(Sender::Group).map_err(str::to_owned),
        None if text.eq_ignore_ascii_case("any") || text == "*" => Ok(Sender::Any),
        None if text.eq_ignore_ascii_case("plain") => Ok(Sender::Plain),
        None => text
            .parse()
            .map(Sender::Member)
            .map_err(|_| "a rule is from a member's name, group:NAME, plain or any".into()),
    }
}

/// A port without a protocol is TCP's.
fn service_of(text: &str) -> Result<Service, String> {
    let (ports, protocol) = match text.split_once('/') {
        Some(both) => both,
        None if ["any", "icmp", "tcp", "udp"].contains(&text) => ("any", text),
        None => (text, "tcp"),
    };
    let (first, last) = ports.split_once('-').unwrap_or((ports, ports));
    let range = first.parse().ok().zip(last.parse().ok()).map(|(first, last)| first..=last);
    let range = if ports == "any" {
        Some(ALL_PORTS)
    } else {
        range.filter(|range| !range.is_empty() && *range.start() > 0)
    };
    match (protocol, range) {
        ("tcp", Some(range)) => Ok(Service::Tcp(range)),
        ("udp", Some(range)) => Ok(Service::Udp(range)),
        ("icmp", _) if ports == "any" => Ok(Service::Icmp),
        ("any", _) if ports == "any" => Ok(Service::Any),
        _ => Err("write a port such as 22/tcp or 6000-6010/udp, or tcp, udp, icmp or any".into()),
    }
}

fn destination(text: &str) -> Result<Destination, String> {
    match text.to_lowercase().as_str() {
        "any" => Ok(Destination::Any),
        "self" => Ok(Destination::Own),
        _ => Prefix::parse(text)
            .map(|Prefix(network)| Destination::Within(network))
            .map_err(|remedy| remedy + ", self or any"),
    }
}
