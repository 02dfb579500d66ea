//! What one member needs in the next generation: its certificate, and a key that only it can read.

use std::sync::Arc;

use ed25519_dalek::VerifyingKey;
use zeroize::Zeroizing;

use super::item::{CONTEXT, Heading, Kind};
use crate::cursor::{Cursor, with_length};
use crate::trust::statement::Extensions;
use crate::trust::{
    Certificate, Entropy, Identity, InvalidStatement, Mesh, NodeKey, PublicKey, Secret, key, mask,
};

#[derive(Clone)]
pub struct Ticket {
    generation: u32,
    /// The member's certificate, signed by the new authority.
    pub certificate: Arc<Certificate>,
    /// A public X25519 key that was made for this ticket alone.
    ephemeral: [u8; 32],
    /// The new mesh key for an invited member, and the new secret's seed for a holder. The ticket's signature
    /// guards it, so it needs no tag of its own.
    encrypted_key: [u8; 32],
    encoded: Vec<u8>,
}

/// What a member finds in its ticket.
pub struct Passage {
    pub identity: Identity,
    /// Only a holder of the old secret gets the new one.
    pub secret: Option<Secret>,
}

impl Ticket {
    /// Carries the owner of `member` into the generation of `secret`, whose keys are `mesh`.
    pub fn sign(secret: &Secret, mesh: &Mesh, member: &Certificate, entropy: &mut Entropy) -> Self {
        let authority = secret.authority();
        let generation = mesh.generation();
        let certificate = Arc::new(member.reissue(&authority));
        let ephemeral_key = NodeKey::from_random(entropy.array());
        let ephemeral = ephemeral_key.public().exchange;
        let plain = if member.is_invited() { mesh.key() } else { secret.seed() };
        let encrypted_key = cipher(&ephemeral_key.agree(&member.key.exchange), &ephemeral, member.key, plain);

        let mut content = Heading { kind: Kind::Ticket, generation }.emit();
        content.extend(with_length(certificate.encoded()));
        content.extend([ephemeral, encrypted_key].concat());
        let encoded = key::sign(&authority, CONTEXT, content);
        Self { generation, certificate, ephemeral, encrypted_key, encoded }
    }

    /// Returns the key that an unverified ticket is for, so that a known one need not be verified again.
    pub fn key_in(encoded: &[u8]) -> Result<PublicKey, InvalidStatement> {
        let input = &mut Cursor(encoded);
        Heading::parse(input)?;
        let certificate = &mut Cursor(input.long_bytes()?);
        let _version = certificate.u8()?;
        Ok(PublicKey::parse(certificate)?)
    }

    pub fn verify(authority: &VerifyingKey, encoded: &[u8]) -> Result<Self, InvalidStatement> {
        let input = &mut Cursor(key::verify(authority, CONTEXT, encoded).ok_or(InvalidStatement::Forged)?);
        let ticket = Self {
            generation: Heading::parse(input)?.generation,
            certificate: Certificate::verify(authority, input.long_bytes()?)?.into(),
            ephemeral: input.array()?,
            encrypted_key: input.array()?,
            encoded: encoded.to_vec(),
        };
        Extensions::parse(input, &[])?;
        Ok(ticket)
    }

    /// Returns who `own` is under `authority`. It is `None` if the ticket was made for other claims than
    /// those with which an invited member runs, or for the other kind of member.
    pub fn open(&self, authority: &VerifyingKey, own: &Identity) -> Option<Passage> {
        let shared = own.key.agree(&self.ephemeral);
        let plain =
            Zeroizing::new(cipher(&shared, &self.ephemeral, own.certificate.key, &self.encrypted_key));
        if self.certificate.is_invited() {
            let mesh = Mesh::new(*authority, plain, Some(own.mesh.lineage().at(self.generation)));
            let identity = Identity { mesh, certificate: self.certificate.clone(), ..own.clone() };
            return self.certificate.is_alike(&own.certificate).then_some(Passage { identity, secret: None });
        }
        // A holder signs for itself, since its name or addresses may have changed while it was away.
        let secret = Secret::of_generation(*plain, &own.mesh, self.generation);
        let mesh = secret.mesh();
        let is_fit = !own.certificate.is_invited() && mesh.authority() == authority;
        let certificate = own.certificate.reissue(&secret.authority()).into();
        is_fit.then(|| Passage {
            identity: Identity { mesh, certificate, ..own.clone() },
            secret: Some(secret),
        })
    }

    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }
}

/// Encrypts or decrypts a key with the X25519 secret that `ephemeral` and `member` share.
fn cipher(shared: &[u8; 32], ephemeral: &[u8; 32], member: PublicKey, key: &[u8; 32]) -> [u8; 32] {
    mask(shared, &[b"tunhop 1 ticket", &ephemeral[..], &member.exchange].concat(), key)
}
