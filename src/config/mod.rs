//! A node's settings, from flags, `TUNHOP_*` variables and a YAML file, in that order of precedence.

#[macro_use]
mod values;

mod firewall;
pub mod joined;
mod keys;
mod netjson;
pub mod paths;
mod routing;
pub mod scenario;
mod services;
mod settings;
#[cfg(test)]
mod tests;
mod text;
pub mod topology;
mod yaml;

use std::fmt::Display;

pub use keys::{Flag, Sources, variable_of};
pub use services::{Announce, Local};
pub use settings::{Settings, TunSettings};
pub use values::{MeshAddress, Prefix, Setting};
pub use yaml::to_yaml;

/// A fault in what the user gave, with its place and remedy. It makes a command exit with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    pub fn new(message: impl Display) -> Self {
        Self(harmless(&message.to_string()))
    }
}

/// `text` without secrets, and without characters that a terminal would obey.
pub fn harmless(text: &str) -> String {
    let is_obeyed = |c: char| {
        (c.is_control() && c != '\n') || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    crate::trust::redact(text)
        .chars()
        .map(|c| if is_obeyed(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}
