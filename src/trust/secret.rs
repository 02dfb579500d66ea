//! The mesh secret, its text form, and the authority that it seeds.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use data_encoding::BASE32_NOPAD;
use ed25519_dalek::SigningKey;
use zeroize::Zeroizing;

use super::lineage::Lineage;
use super::text::{INVITATION, SECRET as PREFIX};
use super::{
    Certificate, Claims, Identity, Mesh, Name, NodeKey, PublicKey, Revocation, Version, derive, derive_bytes,
};
use crate::cursor::Cursor;

/// A secret's text ends in a checksum, so that a typo is an error and not a new mesh.
const CHECKSUM_SIZE: usize = 3;

#[derive(Clone, PartialEq, Eq)]
pub struct Secret {
    seed: Zeroizing<[u8; 32]>,
    /// Only a secret that a rotation has made has this.
    lineage: Option<Lineage>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidSecret {
    #[error("the secret is empty; make one with `tunhop secret`")]
    Empty,
    #[error("this is not a mesh secret, and a password will not do; make one with `tunhop secret`")]
    Foreign,
    #[error("this is an invitation, not the secret; give it to `tunhop join`")]
    Invitation,
    #[error("the secret is cut short or mistyped; copy all of it again")]
    Damaged,
}

impl Secret {
    pub fn from_random(bytes: [u8; 32]) -> Self {
        Self { seed: bytes.into(), lineage: None }
    }

    /// Returns a secret of this generation of the mesh that `related` belongs to.
    pub(super) fn of_generation(seed: [u8; 32], related: &Mesh, generation: u32) -> Self {
        Self { seed: seed.into(), lineage: Some(related.lineage().at(generation)) }
    }

    pub fn to_text(&self) -> Zeroizing<String> {
        let bytes = Zeroizing::new([&self.content()[..], &self.checksum()].concat());
        format!("{PREFIX}{}", BASE32_NOPAD.encode(&bytes).to_ascii_lowercase()).into()
    }

    /// Returns the keys that all members of this secret's mesh have.
    pub fn mesh(&self) -> Mesh {
        let key = derive(&*self.seed, b"tunhop 1 mesh key");
        Mesh::new(self.authority().verifying_key(), key, self.lineage.clone())
    }

    pub fn certify(&self, key: PublicKey, claims: Claims) -> Arc<Certificate> {
        Arc::new(Certificate::sign(&self.authority(), key, claims))
    }

    /// Certifies a key of our own, which is how a holder of the secret joins.
    pub fn enroll(&self, key: NodeKey, claims: Claims) -> Identity {
        let certificate = self.certify(key.public(), claims);
        Identity { mesh: self.mesh(), certificate, key, started: 0, version: Version::default() }
    }

    pub fn revoke(&self, key: PublicKey, name: &Name) -> Revocation {
        Revocation::sign(&self.authority(), key, name)
    }

    /// Signs any content both as a certificate and as a revocation, as a hostile holder of the secret could.
    #[cfg(any(test, feature = "fuzz"))]
    pub fn sign_anything(&self, content: &[u8]) -> [Vec<u8>; 2] {
        [super::certificate::CONTEXT, super::revocation::CONTEXT]
            .map(|context| super::key::sign(&self.authority(), context, content.into()))
    }

    pub(super) fn seed(&self) -> &[u8; 32] {
        &self.seed
    }

    pub(super) fn authority(&self) -> SigningKey {
        SigningKey::from_bytes(&derive(&*self.seed, b"tunhop 1 authority"))
    }

    fn content(&self) -> Zeroizing<Vec<u8>> {
        let lineage = self.lineage.as_ref().map(Lineage::emit).unwrap_or_default();
        [&self.seed[..], &lineage].concat().into()
    }

    fn checksum(&self) -> [u8; CHECKSUM_SIZE] {
        derive_bytes(&self.content(), b"tunhop 1 check")
    }
}

impl FromStr for Secret {
    type Err = InvalidSecret;

    /// Case, white space and quotes do not matter: mail, chat and shells add them.
    fn from_str(text: &str) -> Result<Self, InvalidSecret> {
        let is_padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\'' | '\u{feff}' | '\u{200b}');
        let text = Zeroizing::new(text.replace(is_padding, "").to_ascii_uppercase());
        if text.is_empty() {
            return Err(InvalidSecret::Empty);
        }
        if text.contains(&INVITATION.to_ascii_uppercase()) {
            return Err(InvalidSecret::Invitation);
        }
        let encoded = text.strip_prefix(&PREFIX.to_ascii_uppercase()).ok_or(InvalidSecret::Foreign)?;
        let bytes =
            Zeroizing::new(BASE32_NOPAD.decode(encoded.as_bytes()).map_err(|_| InvalidSecret::Damaged)?);
        let (content, check) = bytes.split_last_chunk().ok_or(InvalidSecret::Damaged)?;
        let (seed, rest) = content.split_first_chunk().ok_or(InvalidSecret::Damaged)?;
        let lineage = Lineage::parse(&mut Cursor(rest)).map_err(|_| InvalidSecret::Damaged)?;
        let secret = Self { seed: Zeroizing::new(*seed), lineage };
        let is_whole = *secret.content() == content && secret.checksum() == *check;
        if is_whole { Ok(secret) } else { Err(InvalidSecret::Damaged) }
    }
}

/// A secret must never reach a log.
impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Secret")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::secret;
    use crate::trust::redact;

    #[test]
    fn a_secret_survives_padding_and_wrapping_but_not_a_typo() {
        let text = secret().to_text();
        let wrapped = format!(" \"{}\r\n  {}\"\n", &text[..30], text[30..].to_uppercase());
        assert_eq!(wrapped.parse(), Ok(secret()));
        assert_eq!(text.replacen('c', "d", 1).parse::<Secret>(), Err(InvalidSecret::Damaged));
        assert_eq!(text[..56].parse::<Secret>(), Err(InvalidSecret::Damaged));
        assert_eq!("correct horse".parse::<Secret>(), Err(InvalidSecret::Foreign));
    }

    #[test]
    fn messages_never_show_a_secret() {
        let text = secret().to_text();
        assert_eq!(redact(&format!("cannot read /a/{0}: {0}.", *text)), "cannot read /a/<secret>: <secret>.");
        assert_eq!(redact(&format!("“{}”", text.to_uppercase())), "“<secret>”");
    }
}
