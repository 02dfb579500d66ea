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

/// A renewal has a file of its own, so that it can never harm the one that holds the private key.
pub fn renewal_path(state_dir: &Path) -> PathBuf {
    state_dir.join("renewal")
}

/// Returns the stored renewal, if there is one and it is whole.
pub fn stored_renewal(state_dir: &Path) -> Option<Invitation> {
    text::read(&renewal_path(state_dir), MAX_BYTES).ok()?.parse().ok()
}

/// Returns a warning if the stored renewal cannot be read. The node can still run until the earlier end.
pub(super) fn doubt_about_renewal(state_dir: &Path) -> Option<String> {
    let path = renewal_path(state_dir);
    (path.exists() && stored_renewal(state_dir).is_none()).then(|| {
        format!(
            "{} is ignored, since it cannot be read; give the renewal to `tunhop join` again",
            path.display()
        )
    })
}

/// Returns `invitation` with the certificate of the stored renewal, if that is one of it.
pub fn renewed(invitation: Invitation, state_dir: &Path) -> Invitation {
    match stored_renewal(state_dir).filter(|renewal| renewal.renews(&invitation)) {
        Some(Invitation { certificate, .. }) => Invitation { certificate, ..invitation },
        None => invitation,
    }
}

/// Returns the stored invitation, or `None` if the node has not joined by one.
pub fn read(state_dir: &Path) -> Result<Option<Invitation>, ConfigError> {
    let path = path(state_dir);
    // A folder that this user cannot enter is reported by whoever needs to write there.
    if !path.exists() {
        return Ok(None);
    }
    match text::read(&path, MAX_BYTES)?.parse::<Invitation>() {
        Ok(invitation) => Ok(Some(renewed(invitation, state_dir))),
        Err(error) => {
            Err(ConfigError::new(format_args!("{}: {error}, with `tunhop join --force`", path.display())))
        }
    }
}

/// Returns the invitation that a node runs with. The variable beats the stored one, unless a rotation has
/// made that of it.
pub fn in_force(sources: &Sources, state_dir: &Path) -> Result<Option<Invitation>, ConfigError> {
    let Some(text) = sources.variable(VARIABLE) else { return read(state_dir) };
    let invitation = text.parse().map_err(|error| ConfigError::new(format_args!("{VARIABLE}: {error}")))?;
    let rotated = read(state_dir).ok().flatten().filter(|stored| stored.succeeds(&invitation));
    Ok(rotated.or_else(|| Some(renewed(invitation, state_dir))))
}

/// Returns a warning if the variable has kept a stored invitation from being `in_force`.
pub(super) fn doubt_about_stored(in_force: &Invitation, state_dir: &Path) -> Option<String> {
    let stored = read(state_dir).ok()??;
    let is_other = stored.certificate != in_force.certificate && !in_force.succeeds(&stored);
    is_other.then(|| {
        format!("{} is ignored, since {VARIABLE} gives another invitation", path(state_dir).display())
    })
}

/// Names the place of the invitation in force, for a message.
pub(super) fn place(sources: &Sources, state_dir: &Path) -> String {
    sources.variable(VARIABLE).map_or_else(|| path(state_dir).display().to_string(), |_| VARIABLE.into())
}

/// Returns the keys and values that a node inherits from `invitation`.
pub(super) fn inherited_values(invitation: &Invitation) -> impl Iterator<Item = (String, String)> {
    invitation.defaults.iter().filter(|(key, _)| INHERITED.contains(&key.as_str())).cloned()
}
