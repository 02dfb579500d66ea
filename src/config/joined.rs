//! The invitation in `TUNHOP_INVITATION`, or the one that `tunhop join` stored in the state folder.

use std::path::{Path, PathBuf};

use super::{ConfigError, Sources, text};
use crate::trust::Invitation;

pub const VARIABLE: &str = "TUNHOP_INVITATION";

/// The longest text that is read as an invitation.
pub const MAX_BYTES: usize = 64 << 10;
/// The only keys for which an invitation can give a value.
pub const INHERITED: [&str; 5] =
    ["peers", "routing.mode", "routing.metric", "routing.cluster_radius", "subnet"];

/// The keys on which an invitation has the last word.
pub const DECIDED: [&str; 4] = ["name", "addresses", "groups", "subnet"];

pub fn path(state_dir: &Path) -> PathBuf {
    state_dir.join("invitation")
}

/// Returns the stored invitation, or `None` if the node has not joined by one.
pub fn read(state_dir: &Path) -> Result<Option<Invitation>, ConfigError> {
    let path = path(state_dir);
    // A folder that this user cannot enter is reported by whoever needs to write there.
    if !path.exists() {
        return Ok(None);
    }
    match text::read(&path, MAX_BYTES)?.parse::<Invitation>() {
        Ok(invitation) => Ok(Some(invitation)),
        Err(error) => {
            Err(ConfigError::new(format_args!("{}: {error}, with `tunhop join --force`", path.display())))
        }
    }
}

/// Returns the invitation that a node runs with. The variable beats the stored one.
pub(super) fn in_force(sources: &Sources, state_dir: &Path) -> Result<Option<Invitation>, ConfigError> {
    match sources.variable(VARIABLE) {
        Some(text) => {
            text.parse().map(Some).map_err(|error| ConfigError::new(format_args!("{VARIABLE}: {error}")))
        }
        None => read(state_dir),
    }
}

/// Names the place of the invitation in force, for a message.
pub(super) fn place(sources: &Sources, state_dir: &Path) -> String {
    sources.variable(VARIABLE).map_or_else(|| path(state_dir).display().to_string(), |_| VARIABLE.into())
}

/// Returns the keys and values that a node inherits from `invitation`.
pub(super) fn inherited_values(invitation: &Invitation) -> impl Iterator<Item = (String, String)> {
    invitation.defaults.iter().filter(|(key, _)| INHERITED.contains(&key.as_str())).cloned()
}
