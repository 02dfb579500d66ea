//! A node's settings, from flags, `TUNHOP_*` variables, the `remembered` values of `tunhop set` and a YAML
//! file, in that order of precedence.
//!
//! There is no schema. A key exists because some code asks `keys::Keys` for it, with its type, default and
//! limits. `lookup` finds the key's text, and the type's [`Setting`] implementation parses it. Whatever the
//! user gave that nobody asked for is then an unknown key (`known_keys`).
//!
//! [`Settings::load`] asks for a node's keys, by way of `host`, `mesh`, `services`, `firewall` and `routing`.
//! `scenario` does the same for the simulator, and `topology` reads the shapes of test meshes.

mod addresses;
mod error;
mod firewall;
mod host;
pub mod inherited;
pub mod joined;
mod keys;
mod known_keys;
mod lookup;
mod mesh;
pub mod other_users;
pub mod paths;
mod peer_proxy;
mod ports;
pub mod remembered;
mod routing;
#[cfg(feature = "sim")]
pub mod scenario;
pub mod secret;
mod services;
mod settings;
mod sources;
#[cfg(test)]
mod tests;
pub mod text;
pub mod topology;
mod values;
mod yaml;

pub use addresses::{Local, MeshAddress, Prefix, Subnet, doubt_about_prefix};
pub use error::{ConfigError, harmless};
pub use firewall::FIREWALL_RULES;
pub use host::{NameService, Readers, TunSettings};
pub use keys::value_at;
pub use peer_proxy::{PeerProxy, ProxyProtocol};
pub use services::Announce;
pub use settings::{Loaded, Settings};
pub use sources::{Flag, Sources, variable_of};
pub use values::Setting;
pub use yaml::to_yaml;
