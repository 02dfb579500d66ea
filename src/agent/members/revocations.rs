//! Decides which keys `tunhop revoke` means, and signs their revocations.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, anyhow};

use super::register::Register;
use crate::trust::{Certificate, Name, PublicKey, Revocation, Secret};

/// A revocation holds a name for people to read. That of a key whose owner is unknown has this one.
const UNKNOWN_OWNER: &str = "unknown";

/// What has been signed for one `tunhop revoke`.
pub struct Revoked {
    pub revocations: Vec<Revocation>,
    /// A member of the same name that is still in, because it holds the secret.
    pub secret_holder: Option<Arc<Certificate>>,
}

/// Revokes the key in `target`, or else every invited member that is called so. It is no error to revoke one
/// twice. Returns `None` if no member has that name.
pub fn sign(secret: &Secret, target: &str, register: &Register) -> Result<Option<Revoked>> {
    let key = target.parse::<PublicKey>().ok();
    let is_meant = |member_key: PublicKey, name: &Name| key.map_or(name.is(target), |key| key == member_key);
    let meant = register.all().filter(|member| is_meant(member.key, member.name()));
    let (invited, secret_holders): (Vec<_>, Vec<_>) = meant.partition(|member| member.is_invited());

    if let Some(holder) = secret_holders.first()
        && invited.iter().all(|member| register.is_revoked(member))
    {
        return Err(refusal_of(holder));
    }

    let unknown_owner = UNKNOWN_OWNER.parse()?;
    let mut names = BTreeMap::from_iter(key.map(|key| (key, &unknown_owner)));
    names.extend(register.revoked().filter(|&(key, name)| is_meant(key, name)));
    names.extend(invited.iter().map(|member| (member.key, member.name())));
    let revocations = Vec::from_iter(names.into_iter().map(|(key, name)| secret.revoke(key, name)));
    let secret_holder = secret_holders.into_iter().find(|holder| !register.is_revoked(holder)).cloned();
    Ok((!revocations.is_empty()).then_some(Revoked { revocations, secret_holder }))
}

/// Returns the error for an attempt to revoke a holder of the secret.
pub fn refusal_of(holder: &Certificate) -> anyhow::Error {
    anyhow!(
        "{0} holds the mesh's secret, and a holder of the secret cannot be revoked: it could sign itself a new \
         certificate. `tunhop rotate --without {0}` shuts it out",
        holder.name()
    )
}
