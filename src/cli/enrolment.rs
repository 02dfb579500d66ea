//! What `init` and `join` share: the settings that they remember, and their account of the new member.

use std::path::Path;

use anyhow::Result;
use clap::Args;
use ipnetwork::IpNetwork;
use serde_json::json;

use super::options::state_dir_flag;
use super::output::{self, list};
use crate::agent::identify;
use crate::agent::state::State;
use crate::config::remembered::{Change, Remembered};
use crate::config::{ConfigError, Setting, Settings, Sources, Subnet, harmless, paths};
use crate::os::{host, places};
use crate::stack::HostPort;
use crate::trust::Name;

#[derive(Args)]
pub struct FirstSettings {
    /// This node's name, unless an invitation gives it [default: the host name]
    #[arg(long)]
    name: Option<Name>,
    /// Where automatic IPv4 addresses come from; the same on every member [default: 10.44.0.0/16]
    #[arg(long, value_name = "CIDR", value_parser = checked::<Subnet>)]
    subnet: Option<String>,
    /// A member to link to, with its port if that is not 6980; repeatable
    #[arg(long, value_name = "HOST", value_delimiter = ',', value_parser = checked::<HostPort>)]
    peer: Vec<String>,
}

fn checked<T: Setting>(text: &str) -> Result<String, String> {
    T::parse(text).map(|_| text.into())
}

impl FirstSettings {
    /// Fails if a flag is given for what an invitation decides.
    pub fn check_for_invitation(&self) -> Result<(), ConfigError> {
        if self.name.is_some() || self.subnet.is_some() {
            return Err(ConfigError::new(
                "an invitation decides the name and the subnet; leave --name and --subnet out",
            ));
        }
        Ok(())
    }

    pub fn check_for_renewal(&self) -> Result<(), ConfigError> {
        if !self.peer.is_empty() {
            return Err(ConfigError::new(
                "a renewal changes no peer; leave --peer out, and use `tunhop set peers=HOST`",
            ));
        }
        Ok(())
    }

    pub fn store(&self, state: &State) -> Result<()> {
        let peers = Some(self.peer.join(",")).filter(|peers| !peers.is_empty());
        let values = [
            ("name", self.name.as_ref().map(Name::to_string)),
            ("subnet", self.subnet.clone()),
            ("peers", peers),
        ];
        let given = values.into_iter().filter(|(_, value)| value.is_some());
        state
            .change_settings(&Vec::from_iter(given.map(|(key, value)| Change { key: key.into(), value })))?;
        Ok(())
    }
}

/// The package's configuration names a secret of its own, which the service would use in place of the state
/// folder's.
pub fn warn_of_packaged_secret(folder: &Path) {
    let secret = places::system_config().with_file_name("mesh.secret");
    if folder == places::system_state_dir() && !secret.starts_with(folder) && secret.exists() {
        output::note(format_args!(
            "warning: {} still lets the service into its mesh; delete it unless that is meant",
            secret.display()
        ));
    }
}

/// The node that a state folder holds.
pub struct Member {
    pub settings: Settings,
    addresses: Vec<IpNetwork>,
}

impl Member {
    pub fn read(folder: &Path, state: &State) -> Result<Self> {
        let sources = Sources { flags: vec![state_dir_flag(folder)], ..Sources::default() };
        // The node has joined, even if what was set for its former self does not suit it.
        let loaded = Settings::load(&sources).or_else(|error| {
            output::note(format_args!("warning: the node will not start until this is mended: {error}"));
            Settings::load(&Sources { remembered: Some(Remembered::default()), ..sources })
        })?;
        warn_of_packaged_secret(folder);
        for warning in &loaded.warnings {
            output::note(format_args!("warning: {}", harmless(warning)));
        }
        let addresses = identify(&loaded.settings, state)?.certificate.claims.addresses.clone();
        Ok(Self { settings: loaded.settings, addresses })
    }

    pub fn print_json(&self) -> Result<()> {
        let Settings { name, state_dir, .. } = &self.settings;
        output::json(&json!({"name": name.as_str(), "addresses": self.addresses, "state_dir": state_dir}))
    }

    /// Prints who it is, after `what` has happened, and how to start it.
    pub fn print(&self, what: &str) -> Result<()> {
        let Settings { name, state_dir, .. } = &self.settings;
        output::line(format_args!("{what} as {name}, with {}.", list(&self.addresses)))?;
        if Some(state_dir) != paths::state_dir().as_ref() {
            return output::line(format_args!(
                "Start it with `tunhop up --state-dir {}`.",
                paths::as_argument(state_dir)
            ));
        }
        let (sudo, flags) = if host::is_root() { ("sudo ", "") } else { ("", " --no-tun") };
        if !host::is_root() {
            output::note(
                "Without sudo the node gets no TUN, so only its proxy and forwards, and on Linux `tunhop exec`, \
                 reach the mesh. For the whole host, repeat this command with sudo.",
            );
        }
        output::line(host::reword(format!(
            "Start it with `{sudo}tunhop service install{flags}`, or for now with `{sudo}tunhop up --detach{flags}`."
        )))
    }
}
