//! The keys that every member of a mesh has, and no stranger.

use data_encoding::HEXLOWER;
use ed25519_dalek::VerifyingKey;
use ipnetwork::{IpNetwork, Ipv4Network};
use zeroize::Zeroizing;

use super::lineage::{Fingerprint, Lineage};
use super::{Certificate, InvalidStatement, NodeKey, Revocation, addresses, derive};
use crate::cursor::{Cursor, Malformed};

/// Decides which certificates count.
pub trait Verifier {
    /// Parses a certificate, and checks that the mesh's authority stands behind it.
    fn verify(&self, certificate: &[u8]) -> Result<Certificate, InvalidStatement>;
}

/// An invited member has these too. They can verify certificates, and cannot sign one.
#[derive(Clone, PartialEq)]
pub struct Mesh {
    /// The authority's public key.
    authority: VerifyingKey,
    /// The mesh key, from which every shared key is derived.
    key: Zeroizing<[u8; 32]>,
    lineage: Lineage,
}

impl Mesh {
    /// Without a `lineage`, the mesh is the first of its own.
    pub(super) fn new(authority: VerifyingKey, key: Zeroizing<[u8; 32]>, lineage: Option<Lineage>) -> Self {
        let first_fingerprint = fingerprint_of(&authority);
        let lineage = lineage.unwrap_or(Lineage { generation: 0, first_fingerprint, first_key: key.clone() });
        Self { authority, key, lineage }
    }

    /// Parses a certificate, and checks that it was signed for this mesh.
    pub fn verify(&self, certificate: &[u8]) -> Result<Certificate, InvalidStatement> {
        Certificate::verify(&self.authority, certificate)
    }

    pub fn verify_revocation(&self, revocation: &[u8]) -> Result<Revocation, InvalidStatement> {
        Revocation::verify(&self.authority, revocation)
    }

    /// Whether `certificate` bears the signature of this very generation.
    pub fn has_issued(&self, certificate: &Certificate) -> bool {
        certificate.issuer() == self.authority.as_bytes()
    }

    /// Returns a short text that tells meshes and their generations apart, and is no secret.
    pub fn fingerprint(&self) -> String {
        HEXLOWER.encode(&fingerprint_of(&self.authority))
    }

    /// Returns the fingerprint that the mesh had before any rotation.
    pub fn first_fingerprint(&self) -> String {
        HEXLOWER.encode(&self.lineage.first_fingerprint)
    }

    /// Returns how often the mesh has been rotated.
    pub fn generation(&self) -> u32 {
        self.lineage.generation
    }

    /// Whether both are generations of one mesh. Any member could make that up, so it is only fit for
    /// comparing what the user has given with what the node has stored.
    pub fn is_related_to(&self, other: &Self) -> bool {
        self.lineage.at(0) == other.lineage.at(0)
    }

    /// Whether this is a later generation of `earlier`, as [`Self::is_related_to`] judges that.
    pub fn succeeds(&self, earlier: &Self) -> bool {
        self.is_related_to(earlier) && self.generation() > earlier.generation()
    }

    pub(super) fn authority(&self) -> &VerifyingKey {
        &self.authority
    }

    pub(super) fn key(&self) -> &[u8; 32] {
        &self.key
    }

    pub(super) fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    /// Parses the two keys. The lineage is stored apart from them, since the first release has none.
    pub(super) fn parse(input: &mut Cursor) -> Result<Self, Malformed> {
        let authority = VerifyingKey::from_bytes(&input.array()?).map_err(|_| Malformed)?;
        Ok(Self::new(authority, input.array()?.into(), None))
    }

    pub(super) fn with_lineage(self, lineage: Option<Lineage>) -> Self {
        Self::new(self.authority, self.key, lineage)
    }

    pub(super) fn emit(&self) -> Zeroizing<Vec<u8>> {
        [*self.authority.as_bytes(), *self.key].concat().into()
    }

    /// Returns the key that all members share for one purpose.
    pub fn shared_key(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        derive(&*self.key, purpose.as_bytes())
    }

    pub fn automatic_ipv6_subnet(&self) -> IpNetwork {
        addresses::automatic_ipv6(&self.lasting_key("network"), [0; 8])
    }

    /// Returns the addresses of a node that is given none. They stay the same for as long as it keeps its
    /// key. `moves` counts the address conflicts that it has lost, each of which gives it others.
    pub fn automatic_addresses(&self, subnet: Ipv4Network, key: &NodeKey, moves: u32) -> Vec<IpNetwork> {
        let seed = [&key.public().exchange[..], &moves.to_be_bytes()].concat();
        addresses::automatic(
            subnet,
            &self.lasting_key("network"),
            &derive(&*self.lasting_key("address"), &seed),
        )
    }

    /// Returns a key that no rotation changes.
    fn lasting_key(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        derive(&*self.lineage.first_key, purpose.as_bytes())
    }
}

impl Verifier for Mesh {
    fn verify(&self, certificate: &[u8]) -> Result<Certificate, InvalidStatement> {
        Mesh::verify(self, certificate)
    }
}

fn fingerprint_of(authority: &VerifyingKey) -> Fingerprint {
    std::array::from_fn(|index| authority.as_bytes()[index])
}
