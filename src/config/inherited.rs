//! The settings that an invitation hands down when no node is running to supply them.

use std::collections::BTreeMap;
use std::path::Path;

use ipnetwork::Ipv4Network;

use super::joined::INHERITED;
use super::remembered::Remembered;
use super::{ConfigError, Flag, Settings, Sources};

/// No file lies within this, so nothing is read from a state folder by that name.
const NO_STATE_DIR: &str = "/dev/null";

/// Returns the settings that `flags` give. What they leave open comes from the values that `state_dir`
/// remembers, then from an `earlier_subnet`, and then from the defaults.
pub fn load(
    mut flags: Vec<Flag>,
    state_dir: Option<&Path>,
    earlier_subnet: Option<Ipv4Network>,
) -> Result<Settings, ConfigError> {
    if let Some(Flag { key, .. }) = flags.iter().find(|flag| !INHERITED.contains(&flag.key.as_str())) {
        let keys = INHERITED.join(", ");
        return Err(ConfigError::new(format_args!("--set: an invitation cannot carry `{key}`, only {keys}")));
    }
    let mut values =
        BTreeMap::from_iter(earlier_subnet.map(|subnet| ("subnet".to_owned(), subnet.to_string())));
    if let Some(folder) = state_dir {
        // A node's own addresses show the subnets, unless one is named.
        let has_subnet = flags.iter().any(|flag| flag.key == "subnet");
        let is_of_use = |key: &str| INHERITED.contains(&key) || (key == "addresses" && !has_subnet);
        values.extend(Remembered::read(folder)?.0.into_iter().filter(|(key, _)| is_of_use(key)));
    }
    flags.push(Flag { name: "--state-dir".into(), key: "state_dir".into(), value: NO_STATE_DIR.into() });
    let sources = Sources { flags, remembered: Some(Remembered(values)), ..Sources::default() };
    Ok(Settings::load(&sources)?.settings)
}
