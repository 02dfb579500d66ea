//! What a holder of the secret knows of the certificates and revocations that have been signed.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};

use crate::trust::{Certificate, Name, PublicKey, Revocation};

const MAX_INVITED: usize = 16_384;

/// A running node fills this from the mesh and its state folder, and a command without one from its ledger.
pub struct Register<'a> {
    members: Vec<&'a Arc<Certificate>>,
    revoked: BTreeMap<PublicKey, &'a Name>,
}

impl<'a> Register<'a> {
    pub fn new(
        members: impl Iterator<Item = &'a Arc<Certificate>>,
        revocations: impl Iterator<Item = &'a Revocation>,
    ) -> Self {
        Self {
            members: members.collect(),
            revoked: revocations.map(|revocation| (revocation.key, &revocation.name)).collect(),
        }
    }

    /// Returns every member's certificate, revoked ones included.
    pub fn all(&self) -> impl Iterator<Item = &'a Arc<Certificate>> {
        self.members.iter().copied()
    }

    pub fn unrevoked(&self) -> impl Iterator<Item = &'a Arc<Certificate>> {
        self.all().filter(|member| !self.is_revoked(member))
    }

    pub fn is_revoked(&self, member: &Certificate) -> bool {
        self.revoked.contains_key(&member.key)
    }

    pub fn revoked(&self) -> impl Iterator<Item = (PublicKey, &'a Name)> {
        self.revoked.iter().map(|(&key, &name)| (key, name))
    }

    /// Returns the name of the member that has `key`, or that had it until it was revoked.
    pub fn owner_of(&self, key: PublicKey) -> Option<&'a Name> {
        let unrevoked = || self.all().find(|member| member.key == key).map(|member| member.name());
        self.revoked.get(&key).copied().or_else(unrevoked)
    }
}

/// Enters a certificate in a list of invited members, in place of one that it renews. Returns whether the
/// list has changed.
pub fn enter(invited: &mut Vec<Arc<Certificate>>, member: Arc<Certificate>) -> Result<bool> {
    if invited.iter().any(|known| *known == member || known.renews(&member)) {
        return Ok(false);
    }
    match invited.iter_mut().find(|known| member.renews(known)) {
        Some(known) => *known = member,
        None => {
            ensure!(invited.len() < MAX_INVITED, "a mesh has at most {MAX_INVITED} invitations");
            invited.push(member);
        }
    }
    Ok(true)
}
