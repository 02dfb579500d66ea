//! The `firewall` section, and how its rules are written.
//!
//! A rule has two forms. Flags and variables use the text `FROM=SERVICE@TO`. A file may also use a mapping,
//! which is first expanded into such texts.

use std::ops::RangeInclusive;

use serde_json::{Map, Value, json};

use super::ConfigError;
use super::addresses::Prefix;
use super::keys::Keys;
use super::values::Setting;
use crate::forward::firewall::{Destination, Rule, Sender, Service};
use crate::trust::Group;

pub const FIREWALL_RULES: &str = "firewall.allow";
const MAX_RULES: usize = 4096;
/// The keys of a rule that is written as a mapping.
const FIELDS: [&str; 5] = ["from", "group", "port", "protocol", "to"];
const ALL_PORTS: RangeInclusive<u16> = 0..=u16::MAX;
/// The word that matches everything, which is also what a part that is left out means.
const ANY: &str = "any";

/// Reads the rules. Returns `None` if there is no firewall, which differs from a firewall without rules.
pub fn read(keys: &mut Keys) -> Result<Option<Vec<Rule>>, ConfigError> {
    keys.optional_list(FIREWALL_RULES, MAX_RULES)
}

impl Setting for Rule {
    /// Parses the text form, such as `bob`, `group:ops=22/tcp`, `any=icmp` or `bob=any@192.168.1.0/24`.
    fn parse(text: &str) -> Result<Self, String> {
        let (text, to) = text.split_once('@').unwrap_or((text, ANY));
        // `bob=22,80` is split at its comma, which leaves a port that would pass for a member's name.
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(format!("a port needs a rule of its own, such as bob={text}"));
        }
        let (from, service) = text.split_once('=').unwrap_or((text, ANY));
        Ok(Self {
            from: parse_sender(from)?,
            service: parse_service(&service.to_lowercase())?,
            to: parse_destination(to)?,
        })
    }

    fn show(&self) -> Value {
        json!({
            "from": show_sender(&self.from),
            "port": show_service(&self.service),
            "to": show_destination(&self.to),
        })
    }

    fn texts_of(item: &Value) -> Result<Vec<String>, String> {
        match item.as_object() {
            Some(fields) => expand_mapping(fields),
            None => String::texts_of(item),
        }
    }
}

/// Turns a mapping into rules in text form. Each field may be a list, and there is a rule for each
/// combination.
fn expand_mapping(fields: &Map<String, Value>) -> Result<Vec<String>, String> {
    if let Some(unknown) = fields.keys().find(|key| !FIELDS.contains(&key.as_str())) {
        return Err(format!(
            "unknown key `{unknown}`; a rule has `from` or `group`, `port`, `protocol` and `to`"
        ));
    }
    let senders = senders_in(fields)?;
    let ports = or_any(field_values(fields, "port")?);
    let protocols = field_values(fields, "protocol")?;
    let destinations = or_any(field_values(fields, "to")?);
    if !protocols.is_empty() && ports.iter().any(|port| port.contains('/')) {
        return Err("give the protocol in `port` or in `protocol`, not in both".into());
    }
    let rule_count = senders.len() * ports.len() * protocols.len().max(1) * destinations.len();
    if fields.is_empty() || rule_count > MAX_RULES {
        return Err(format!(
            "a rule needs at least one field, and its lists may make at most {MAX_RULES} rules"
        ));
    }

    let services = if protocols.is_empty() { ports } else { combine(&ports, '/', &protocols) };
    Ok(combine(&combine(&senders, '=', &services), '@', &destinations))
}

/// Joins each of `firsts` with each of `seconds`.
fn combine(firsts: &[String], separator: char, seconds: &[String]) -> Vec<String> {
    let mut combinations = Vec::new();
    for first in firsts {
        combinations.extend(seconds.iter().map(|second| format!("{first}{separator}{second}")));
    }
    combinations
}

fn senders_in(fields: &Map<String, Value>) -> Result<Vec<String>, String> {
    let mut senders = field_values(fields, "from")?;
    let groups = field_values(fields, "group")?;
    if !senders.is_empty() && !groups.is_empty() {
        return Err("a rule has `from` or `group`, not both; write two rules".into());
    }
    senders.extend(groups.iter().map(|group| format!("group:{group}")));
    Ok(or_any(senders))
}

/// Returns the values of one field, and none if the field is left out.
///
/// A field that is there but empty is an error. It must not widen its rule, as one that is left out does.
fn field_values(fields: &Map<String, Value>, name: &str) -> Result<Vec<String>, String> {
    let items = match fields.get(name) {
        None => return Ok(Vec::new()),
        Some(Value::Array(items)) => items.as_slice(),
        Some(item) => std::slice::from_ref(item),
    };
    let fault = || format!("`{name}` needs a value or a list of values; leave it out for all");
    let mut values = Vec::new();
    for item in items {
        values.extend(String::texts_of(item).map_err(|_| fault())?);
    }
    // A separator of the text form would let one field set another.
    if values.is_empty() || values.iter().any(|value| value.contains(['=', '@'])) {
        return Err(fault());
    }
    Ok(values)
}

fn or_any(values: Vec<String>) -> Vec<String> {
    if values.is_empty() { vec![ANY.into()] } else { values }
}

fn parse_sender(text: &str) -> Result<Sender, String> {
    if let Some(group) = text.strip_prefix("group:") {
        Group::parse(group).map(Sender::Group)
    } else if text.eq_ignore_ascii_case(ANY) || text == "*" {
        Ok(Sender::Any)
    } else if text.eq_ignore_ascii_case("plain") {
        Ok(Sender::Plain)
    } else {
        let remedy = "a rule is from a member's name, group:NAME, plain or any";
        text.parse().map(Sender::Member).map_err(|_| remedy.into())
    }
}

/// Parses ports with a protocol, or either alone. Ports without a protocol are TCP's.
fn parse_service(text: &str) -> Result<Service, String> {
    let (ports, protocol) = match text.split_once('/') {
        Some(both) => both,
        None if [ANY, "icmp", "tcp", "udp"].contains(&text) => (ANY, text),
        None => (text, "tcp"),
    };
    match (protocol, parse_ports(ports)) {
        ("tcp", Some(range)) => Ok(Service::Tcp(range)),
        ("udp", Some(range)) => Ok(Service::Udp(range)),
        ("icmp", _) if ports == ANY => Ok(Service::Icmp),
        (ANY, _) if ports == ANY => Ok(Service::Any),
        _ => Err("write a port such as 22/tcp or 6000-6010/udp, or tcp, udp, icmp or any".into()),
    }
}

/// Parses `22`, `6000-6010` or `any`.
fn parse_ports(text: &str) -> Option<RangeInclusive<u16>> {
    if text == ANY {
        return Some(ALL_PORTS);
    }
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let first: u16 = first.parse().ok()?;
    let last: u16 = last.parse().ok()?;
    if 0 < first && first <= last { Some(first..=last) } else { None }
}

fn parse_destination(text: &str) -> Result<Destination, String> {
    match text.to_lowercase().as_str() {
        ANY => Ok(Destination::Any),
        "self" => Ok(Destination::Own),
        _ => match Prefix::parse(text) {
            Ok(Prefix(network)) => Ok(Destination::Within(network)),
            Err(remedy) => Err(remedy + ", self or any"),
        },
    }
}

fn show_sender(sender: &Sender) -> String {
    match sender {
        Sender::Any => ANY.into(),
        Sender::Plain => "plain".into(),
        Sender::Member(name) => name.to_string(),
        Sender::Group(Group(name)) => format!("group:{name}"),
    }
}

fn show_service(service: &Service) -> String {
    match service {
        Service::Any => ANY.into(),
        Service::Icmp => "icmp".into(),
        Service::Tcp(ports) => format!("{}/tcp", show_ports(ports)),
        Service::Udp(ports) => format!("{}/udp", show_ports(ports)),
    }
}

fn show_ports(ports: &RangeInclusive<u16>) -> String {
    if *ports == ALL_PORTS {
        ANY.into()
    } else if ports.start() == ports.end() {
        ports.start().to_string()
    } else {
        format!("{}-{}", ports.start(), ports.end())
    }
}

fn show_destination(destination: &Destination) -> String {
    match destination {
        Destination::Any => ANY.into(),
        Destination::Own => "self".into(),
        Destination::Within(network) => network.to_string(),
    }
}
