//! A node's own key: X25519 for handshakes, and Ed25519 to sign its address claim and its routing messages.

use std::fmt;
use std::str::FromStr;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use snow::params::DHChoice;
use snow::resolvers::{CryptoResolver, DefaultResolver};
use snow::types::Dh;
use zeroize::Zeroizing;

use super::derive;
use super::text::{self, PUBLIC_KEY};
use crate::cursor::{Cursor, Malformed};

pub(super) const SIGNATURE_SIZE: usize = Signature::BYTE_SIZE;

/// A private X25519 key, from which the Ed25519 key is derived.
#[derive(Clone, PartialEq)]
pub struct NodeKey(Zeroizing<[u8; 32]>);

/// The public halves of a node's two keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PublicKey {
    pub exchange: [u8; 32],
    signing: [u8; 32],
}

impl NodeKey {
    pub fn from_random(bytes: [u8; 32]) -> Self {
        Self(bytes.into())
    }

    pub fn private(&self) -> &[u8; 32] {
        &self.0
    }

    pub fn public(&self) -> PublicKey {
        let exchange = self.curve().pubkey().try_into().expect("X25519 keys have 32 bytes");
        PublicKey { exchange, signing: self.signer().verifying_key().to_bytes() }
    }

    pub fn signer(&self) -> SigningKey {
        SigningKey::from_bytes(&derive(&*self.0, b"tunhop 1 signing"))
    }

    /// Returns the X25519 secret that this key shares with the owner of `public`.
    pub(super) fn agree(&self, public: &[u8; 32]) -> Zeroizing<[u8; 32]> {
        let mut shared = Zeroizing::new([0; 32]);
        self.curve().dh(public, &mut *shared).expect("X25519 takes any 32 bytes");
        shared
    }

    fn curve(&self) -> Box<dyn Dh> {
        let mut curve = DefaultResolver.resolve_dh(&DHChoice::Curve25519).expect("snow is built with X25519");
        curve.set(&*self.0);
        curve
    }
}

/// The start of a public key, by which a member asks for its ticket. Two members may have the same.
pub type KeyLabel = [u8; 4];

impl PublicKey {
    pub fn label(&self) -> KeyLabel {
        std::array::from_fn(|index| self.exchange[index])
    }

    /// Returns the lowest key that has `label`.
    pub(super) fn lowest_with(label: KeyLabel) -> Self {
        Self {
            exchange: std::array::from_fn(|index| label.get(index).copied().unwrap_or(0)),
            signing: [0; 32],
        }
    }

    pub(super) fn parse(input: &mut Cursor) -> Result<Self, Malformed> {
        Ok(Self { exchange: input.array()?, signing: input.array()? })
    }

    pub(super) fn emit(&self) -> Vec<u8> {
        [self.exchange, self.signing].concat()
    }

    pub fn verifier(&self) -> Option<VerifyingKey> {
        VerifyingKey::from_bytes(&self.signing).ok()
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&text::encode(PUBLIC_KEY, &self.emit()))
    }
}

impl FromStr for PublicKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let key = text::decode(PUBLIC_KEY, text).ok().and_then(|bytes| Self::parse(&mut Cursor(&bytes)).ok());
        key.ok_or("this is not a whole public key; `tunhop key` prints one on the node that is to join")
    }
}

/// Appends a signature. `context` keeps it from standing for any other kind of thing.
pub(super) fn sign(key: &SigningKey, context: &[u8], mut content: Vec<u8>) -> Vec<u8> {
    content.extend(key.sign(&[context, &content].concat()).to_bytes());
    content
}

/// Returns the content that [`sign`] was given, if `key` signed it under `context`.
pub(super) fn verify<'a>(key: &VerifyingKey, context: &[u8], signed: &'a [u8]) -> Option<&'a [u8]> {
    let (content, signature) = signed.split_last_chunk()?;
    key.verify_strict(&[context, content].concat(), &Signature::from_bytes(signature)).ok().map(|()| content)
}
