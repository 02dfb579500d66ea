//! How the entries of `expose` and `forwards` are written.

use serde_json::{Value, json};

use super::addresses::{Local, Service};
use super::values::Setting;
use crate::stack::{Forward, Port, Protocol};

const PROTOCOLS: [(&str, Protocol); 2] = [("tcp", Protocol::Tcp), ("udp", Protocol::Udp)];
const DEFAULT_PROTOCOL: &str = "tcp";
const FORWARD_FIELDS: [&str; 3] = ["listen", "to", "protocol"];

impl Setting for Port {
    /// Parses a port such as `22` or `53/udp`.
    fn parse(text: &str) -> Result<Self, String> {
        let (number, protocol) = split_protocol(text)?;
        match number.parse() {
            Ok(number @ 1..) => Ok(Self(number, protocol)),
            _ => Err("write a port such as 22/tcp".into()),
        }
    }

    fn show(&self) -> Value {
        let &Self(number, protocol) = self;
        format!("{number}/{}", name_of(protocol)).into()
    }
}

impl Setting for Forward {
    /// Parses the form for flags and variables: `127.0.0.1:8080=bob:80/tcp`.
    fn parse(text: &str) -> Result<Self, String> {
        let (ends, protocol) = split_protocol(text)?;
        let (listen, to) =
            ends.split_once('=').ok_or("write {listen: 127.0.0.1:8080, to: \"bob:80\"}, or 8080=bob:80")?;
        let Local(listen) = Local::parse(listen)?;
        let Service(to) = Service::parse(to)?;
        Ok(Self { listen, to, protocol })
    }

    fn show(&self) -> Value {
        json!({"listen": self.listen, "to": self.to.to_string(), "protocol": name_of(self.protocol)})
    }

    /// Turns a file's mapping of `listen`, `to` and `protocol` into the form for flags.
    fn texts_of(item: &Value) -> Result<Vec<String>, String> {
        let Some(fields) = item.as_object() else { return String::texts_of(item) };
        if let Some(unknown) = fields.keys().find(|key| !FORWARD_FIELDS.contains(&key.as_str())) {
            return Err(format!("unknown key `{unknown}`; a forward has `listen`, `to` and `protocol`"));
        }
        let field = |name: &str| {
            item[name]
                .as_str()
                .ok_or(format!("a forward needs one value for `{name}`, in quotes if it has brackets"))
        };
        let protocol = if item["protocol"].is_null() { DEFAULT_PROTOCOL } else { field("protocol")? };
        let listen = field("listen")?;
        let to = field("to")?;
        Ok(vec![format!("{listen}={to}/{protocol}")])
    }
}

fn name_of(protocol: Protocol) -> &'static str {
    PROTOCOLS.iter().find(|&&(_, known)| known == protocol).map_or("", |&(name, _)| name)
}

/// Takes `/tcp` or `/udp` off the end of `text`, and returns the rest with the protocol.
fn split_protocol(text: &str) -> Result<(&str, Protocol), String> {
    let (rest, name) = text.rsplit_once('/').unwrap_or((text, DEFAULT_PROTOCOL));
    match PROTOCOLS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
        Some(&(_, protocol)) => Ok((rest, protocol)),
        None => Err("the protocol is tcp or udp".into()),
    }
}
