//! The invitation that `tunhop join` stored, and what it decides of a node's settings.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::keys::Keys;
use super::{ConfigError, Setting, Settings, text};
use crate::trust::Invitation;

pub const MAX_BYTES: usize = 64 << 10;
/// An invitation can set these and nothing else.
pub const INHERITED: [&str; 4] = ["peers", "routing.mode", "routing.metric", "routing.cluster_radius"];

pub fn path(state_dir: &Path) -> PathBuf {
    state_dir.join("invitation")
}

pub fn read(state_dir: &Path) -> Result<Option<Invitation>, ConfigError> {
    let path = path(state_dir);
    // A folder that this user cannot enter is reported by whoever needs to write there.
    let text = path.exists().then(|| text::read(&path, MAX_BYTES)).transpose()?;
    let fault =
        |error| ConfigError::new(format_args!("{}: {error}, with `tunhop join --force`", path.display()));
    text.map(|text| text.parse().map_err(fault)).transpose()
}

pub(super) fn defaults(invitation: &Invitation) -> impl Iterator<Item = (String, String)> {
    invitation.defaults.iter().filter(|(key, _)| INHERITED.contains(&key.as_str())).cloned()
}

/// The certificate overrules the settings. Returns a warning for each that it does.
pub(super) fn reconcile(settings: &mut Settings, keys: &mut Keys) -> Result<Vec<String>, ConfigError> {
    let Some(invitation) = &settings.invitation else { return Ok(Vec::new()) };
    let (certificate, file) = (&invitation.certificate, path(&settings.state_dir));
    if let Some(prefix) = settings.announce.prefixes.iter().find(|&&prefix| !certificate.may_announce(prefix))
    {
        let remedy = format_args!(
            "this node's invitation does not grant {prefix}; ask for one with `--announce {prefix}`"
        );
        return Err(keys.fault("announce.prefixes", remedy));
    }
    if settings.secret.as_ref().is_some_and(|secret| secret.mesh() != invitation.mesh) {
        return Err(ConfigError::new(format_args!(
            "the secret is of one mesh and {} of another; leave the secret out, or delete that file",
            file.display()
        )));
    }
    let claims = certificate.claims.clone();
    let groups: Vec<_> = claims.groups.iter().map(Setting::show).collect();
    let certified =
        [("name", claims.name.show()), ("addresses", json!(claims.addresses)), ("groups", json!(groups))];
    let mut ignored = Vec::from_iter(settings.secret.take().map(|_| "the secret".to_owned()));
    ignored.extend(
        certified
            .into_iter()
            .filter_map(|(key, value)| keys.overrule(key, value).then(|| format!("`{key}`"))),
    );
    (settings.name, settings.addresses, settings.groups) = (claims.name, claims.addresses, claims.groups);
    let warning =
        |what| format!("{what} is ignored: this node is the member that {} describes", file.display());
    Ok(ignored.into_iter().map(warning).collect())
}
