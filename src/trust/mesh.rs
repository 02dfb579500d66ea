//! The keys that every member of a mesh has, and no stranger.

use ed25519_dalek::VerifyingKey;
use ipnetwork::{IpNetwork, Ipv4Network};
use zeroize::Zeroizing;

use super::{Certificate, InvalidStatement, NodeKey, Revocation, addresses, derive};
use crate::cursor::{Cursor, Malformed};

const FINGERPRINT_SIZE: usize = 4;

/// An invited member has these too. They can verify certificates, and cannot sign one.
#[derive(Clone, PartialEq)]
pub struct Mesh {
    /// The authority's public key.
    authority: VerifyingKey,
    /// The mesh key, from which every shared key is derived.
    key: Zeroizing<[u8; 32]>,
}

impl Mesh {
    pub(super) fn new(authority: VerifyingKey, key: Zeroizing<[u8; 32]>) -> Self {
        Self { authority, key }
    }

    /// Parses a certificate, and checks that it was signed for this mesh.
    pub fn verify(&self, certificate: &[u8]) -> Result<Certificate, InvalidStatement> {
        Certificate::verify(&self.authority, certificate)
    }

    pub fn verify_revocation(&self, revocation: &[u8]) -> Result<Revocation, InvalidStatement> {
        Revocation::verify(&self.authority, revocation)
    }

    /// Returns a short text that tells meshes apart, and is no secret.
    pub fn fingerprint(&self) -> String {
        data_encoding::HEXLOWER.encode(&self.authority.as_bytes()[..FINGERPRINT_SIZE])
    }

    pub(super) fn parse(input: &mut Cursor) -> Result<Self, Malformed> {
        let authority = VerifyingKey::from_bytes(&input.array()?).map_err(|_| Malformed)?;
        Ok(Self::new(authority, input.array()?.into()))
    }

    pub(super) fn emit(&self) -> Zeroizing<Vec<u8>> {
        [*self.authority.as_bytes(), *self.key].concat().into()
    }

    /// Returns the key that all members share for one purpose.
    pub fn shared_key(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        derive(&*self.key, purpose.as_bytes())
    }

    pub fn automatic_ipv6_subnet(&self) -> IpNetwork {
        addresses::automatic_ipv6(&self.shared_key("network"), [0; 8])
    }

    /// Returns the addresses of a node that is given none. They stay the same for as long as it keeps its
    /// key. `moves` counts the address conflicts that it has lost, each of which gives it others.
    pub fn automatic_addresses(&self, subnet: Ipv4Network, key: &NodeKey, moves: u32) -> Vec<IpNetwork> {
        let seed = [&key.public().exchange[..], &moves.to_be_bytes()].concat();
        addresses::automatic(
            subnet,
            &self.shared_key("network"),
            &derive(&*self.shared_key("address"), &seed),
        )
    }
}
