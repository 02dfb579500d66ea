//! Establishes who this node is: the member that it was invited as, or one that it signs for with the secret.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail};

use super::state::{self, State};
use crate::config::{ConfigError, Settings, other_users, paths};
use crate::node::Node;
use crate::trust::{Admission, Certificate, Claims, Identity, Invitation, Mesh, Secret, Version};

/// Returns the milliseconds since the Unix epoch.
pub(super) fn wall_clock_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

/// Returns the seconds since the Unix epoch.
pub fn unix_time() -> u64 {
    Duration::from_millis(wall_clock_ms()).as_secs()
}

/// Fails unless the settings hold a way into a mesh.
pub fn check_credentials(settings: &Settings) -> Result<(), ConfigError> {
    if settings.secret.is_none() && settings.invitation.is_none() {
        let is_default = paths::state_dir().as_ref() == Some(&settings.state_dir);
        let remedy = other_users::hint_at_state().filter(|_| is_default).unwrap_or_else(|| {
            "start a mesh with `tunhop init`, or enter one with `tunhop join`. \
             A container takes TUNHOP_INVITATION, or TUNHOP_SECRET from `tunhop secret`"
                .into()
        });
        let folder = settings.state_dir.display();
        return Err(ConfigError::new(format_args!(
            "this user has joined no mesh: {folder} has no secret and no invitation; {remedy}"
        )));
    }
    Ok(())
}

/// Returns this node's key and certificate, from its invitation if it has one, and otherwise from the secret.
pub fn identify(settings: &Settings, state: &State) -> Result<Identity> {
    identify_after(settings, state, |mesh| state.lists().moves(mesh))
}

/// Returns the identity that a holder of the secret has once its automatic addresses have moved this often.
pub fn moved_identity(settings: &Settings, state: &State, moves: u32) -> Result<Identity> {
    identify_after(settings, state, |_| Ok(moves))
}

fn identify_after(
    settings: &Settings,
    state: &State,
    moves: impl FnOnce(&Mesh) -> Result<u32>,
) -> Result<Identity> {
    let started = wall_clock_ms();
    if let Some(Invitation { mesh, certificate, key, .. }) = settings.invitation.clone() {
        // An invitation that was made for an existing key does not carry that key.
        let key = match key {
            Some(key) => Some(key),
            None => state::stored_key(&settings.state_dir)?,
        };
        let key = key.filter(|key| key.public() == certificate.key).with_context(|| {
            let folder = settings.state_dir.display();
            format!("the invitation is for a key that {folder} no longer has; restore node.key, or join anew")
        })?;
        return Ok(Identity { mesh, key, certificate, started, version: Version::CURRENT });
    }
    let secret = settings.secret.as_ref().context("there is no mesh secret")?;
    let key = state.node_key()?;
    let mesh = secret.mesh();
    let (addresses, admission) = if settings.addresses.is_empty() {
        (mesh.automatic_addresses(settings.subnet, &key, moves(&mesh)?), Admission::Automatic)
    } else {
        (settings.addresses.clone(), Admission::Configured)
    };
    let claims = Claims {
        groups: settings.groups.clone(),
        admission,
        ..Claims::of_secret_holder(settings.name.clone(), addresses)
    };
    Ok(Identity { started, version: Version::CURRENT, ..secret.enroll(key, claims) })
}

/// Returns the mesh's secret, or an error that says that only its holders can do `action`.
pub fn secret_for<'a>(settings: &'a Settings, action: &str) -> Result<&'a Secret> {
    settings.secret.as_ref().with_context(|| {
        format!(
            "only a node that holds the mesh's secret can {action}, and this one was invited; run \
             this on one that does, or name the secret with --secret-file"
        )
    })
}

/// Fails if no member listens to this node any more, so that nothing that it signs or hands on would count.
pub fn check_membership(node: &Node) -> Result<()> {
    let cause = match node.own() {
        own if node.is_revoked(own) || own.has_expired(node.status().clock()) => "is revoked or has expired",
        _ if node.rotations().is_left_out() => "was left out of a rotation",
        _ => return Ok(()),
    };
    bail!("this node {cause}, so no member listens to it; do this on another")
}

/// Returns a member's addresses as the log shows them.
pub fn shown_addresses(member: &Certificate) -> String {
    member.claims.addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" and ")
}
