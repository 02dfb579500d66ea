//! The authority's signed statement that a key is no longer a member's. It never expires.

use ed25519_dalek::{SigningKey, VerifyingKey};

use super::{Certificate, Name, PublicKey, key};
use crate::cursor::Cursor;

const VERSION: u8 = 1;
pub(super) const CONTEXT: &[u8] = b"tunhop revocation";
pub const MAX_REVOCATIONS: usize = 16_384;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Revocation {
    pub key: PublicKey,
    /// This is only for people to read, since the name may be given to another key.
    pub name: Name,
    encoded: Vec<u8>,
}

impl Revocation {
    pub(super) fn sign(authority: &SigningKey, member: &Certificate) -> Self {
        let content = [vec![VERSION], member.key.emit(), member.name().emit()].concat();
        Self { key: member.key, name: member.name().clone(), encoded: key::sign(authority, CONTEXT, content) }
    }

    /// Bytes after the name are for later versions.
    pub(super) fn verify(authority: &VerifyingKey, encoded: &[u8]) -> Option<Self> {
        let key = Self::key_in(encoded)?;
        let input = &mut Cursor(key::verify(authority, CONTEXT, encoded)?);
        let _version_and_key = input.bytes(1 + key.emit().len()).ok()?;
        Some(Self { key, name: Name::parse(input).ok()?, encoded: encoded.to_vec() })
    }

    /// Returns the key that an unverified revocation names, so that a known one need not be verified again.
    pub fn key_in(encoded: &[u8]) -> Option<PublicKey> {
        PublicKey::parse(&mut Cursor(encoded.strip_prefix(&[VERSION])?)).ok()
    }

    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }
}
