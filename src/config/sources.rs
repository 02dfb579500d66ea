//! The places in which a user can set a key: flags, environment variables, `tunhop set` and a file.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::remembered::Remembered;

/// Keys that have a second variable, which is named after their flag.
pub const VARIABLE_ALIASES: [(&str, &str); 5] = [
    ("peers", "TUNHOP_PEER"),
    ("addresses", "TUNHOP_ADDRESS"),
    ("announce.prefixes", "TUNHOP_ANNOUNCE"),
    ("forwards", "TUNHOP_FORWARD"),
    ("gateways.exit", "TUNHOP_EXIT"),
];

/// A key that is set on the command line.
#[derive(Clone, Debug)]
pub struct Flag {
    /// The flag as the user wrote it, such as `--peer`.
    pub name: String,
    /// The key that it sets, such as `peers`.
    pub key: String,
    pub value: String,
}

/// All that the user gave. The agent keeps it, so that it can read the file again on a reload.
#[derive(Clone, Default)]
pub struct Sources {
    pub flags: Vec<Flag>,
    /// Environment variables, by name.
    pub variables: BTreeMap<String, String>,
    /// These stand in for the values in the state folder, so that a change can be tried before it is stored.
    pub remembered: Option<Remembered>,
    /// The YAML file.
    pub file: Option<PathBuf>,
}

impl Sources {
    /// Returns the value of an environment variable. A blank one counts as unset.
    pub(super) fn variable(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(String::as_str).filter(|value| !value.trim().is_empty())
    }

    /// Takes the flags and variables for `key` away, and returns their names.
    pub fn remove_values_of(&mut self, key: &str) -> Vec<String> {
        let mut names: Vec<_> =
            self.flags.extract_if(.., |flag| flag.key == key).map(|flag| flag.name).collect();
        for name in variables_of(key) {
            if self.variables.remove(&name).is_some_and(|value| !value.trim().is_empty()) {
                names.push(name);
            }
        }
        names.dedup();
        names
    }

    /// Whether a flag sets `key`.
    pub(super) fn has_flag_for(&self, key: &str) -> bool {
        self.flags.iter().any(|flag| flag.key == key)
    }
}

/// Yields the variables that set `key`, in order of precedence.
pub(super) fn variables_of(key: &str) -> impl Iterator<Item = String> {
    let alias = VARIABLE_ALIASES.iter().find(|&&(aliased, _)| aliased == key).map(|&(_, name)| name.into());
    std::iter::once(variable_of(key)).chain(alias)
}

/// Returns the variable that sets `key`, such as `TUNHOP_TUN_NAME` for `tun.name`.
pub fn variable_of(key: &str) -> String {
    format!("TUNHOP_{}", key.replace('.', "_").to_uppercase())
}
