//! Who this node is: the member that it was invited as, or the one that it signs for with the secret.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};

use super::state::{self, State};
use crate::config::{ConfigError, Settings};
use crate::trust::{Admission, Claims, Identity, Invitation};

/// In milliseconds. It only ever breaks ties.
pub fn wall_clock() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

pub fn check_credentials(settings: &Settings) -> Result<(), ConfigError> {
    let remedy = "there is no mesh secret and no invitation; set TUNHOP_SECRET or `secret_file`, or run `tunhop join`. \
                  `tunhop secret` makes one for a new mesh";
    (settings.secret.is_some() || settings.invitation.is_some())
        .then_some(())
        .ok_or_else(|| ConfigError::new(remedy))
}

pub fn identify(settings: &Settings, state: &State) -> Result<Identity> {
    let started = wall_clock();
    if let Some(Invitation { mesh, certificate, key, .. }) = settings.invitation.clone() {
        let key = key.map_or_else(|| state::stored_key(&settings.state_dir), |key| Ok(Some(key)))?;
        let key = key.filter(|key| key.public() == certificate.key).with_context(|| {
            let folder = settings.state_dir.display();
            format!("the invitation is for a key that {folder} no longer has; restore node.key, or join anew")
        })?;
        return Ok(Identity { mesh, key, certificate, started });
    }
    let (secret, key) = (settings.secret.as_ref().context("there is no mesh secret")?, state.node_key()?);
    let (mesh, groups) = (secret.mesh(), settings.groups.clone());
    let (addresses, admission) = match settings.addresses.is_empty() {
        true => (mesh.automatic_addresses(&key, state.moves(&mesh)?), Admission::Automatic),
        false => (settings.addresses.clone(), Admission::Configured),
    };
    let claims = Claims { groups, admission, ..Claims::of_secret_holder(settings.name.clone(), addresses) };
    Ok(Identity { started, ..secret.enroll(key, claims) })
}
