//! What a member holds: the mesh's keys, its own key, and its certificate.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ed25519_dalek::VerifyingKey;
use ipnetwork::IpNetwork;
use zeroize::Zeroizing;

use super::certificate::InvalidCertificate;
use super::{Certificate, NodeKey, Revocation, derive};
use crate::cursor::{Cursor, Malformed};

/// Automatic addresses leave the last sixteenth of 10.44.0.0/16 to invited members, which cannot move.
const AUTOMATIC_HOSTS: u32 = 0xefff;

#[derive(Clone)]
pub struct Identity {
    pub mesh: Mesh,
    pub key: NodeKey,
    pub certificate: Arc<Certificate>,
    /// When this run began, in milliseconds since 1970. It only breaks ties, so a wrong clock does no harm.
    pub started: u64,
}

/// What every member knows and no stranger does.
#[derive(Clone, PartialEq)]
pub struct Mesh {
    authority: VerifyingKey,
    key: Zeroizing<[u8; 32]>,
}

impl Mesh {
    pub(super) fn new(authority: VerifyingKey, key: Zeroizing<[u8; 32]>) -> Self {
        Self { authority, key }
    }

    pub fn verify(&self, certificate: &[u8]) -> Result<Certificate, InvalidCertificate> {
        Certificate::verify(&self.authority, certificate)
    }

    pub fn verify_revocation(&self, revocation: &[u8]) -> Option<Revocation> {
        Revocation::verify(&self.authority, revocation)
    }

    /// Tells meshes apart, and is no secret.
    pub fn fingerprint(&self) -> String {
        data_encoding::HEXLOWER.encode(&self.authority.as_bytes()[..4])
    }

    pub(super) fn parse(input: &mut Cursor) -> Result<Self, Malformed> {
        Ok(Self::new(
            VerifyingKey::from_bytes(&input.array()?).map_err(|_| Malformed)?,
            input.array()?.into(),
        ))
    }

    pub(super) fn emit(&self) -> Zeroizing<Vec<u8>> {
        [*self.authority.as_bytes(), *self.key].concat().into()
    }

    /// A key that all members share, for one purpose.
    pub fn shared_key(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        derive(&*self.key, purpose.as_bytes())
    }

    /// The addresses of a node that names none: the same for as long as it keeps its key and need not move.
    pub fn automatic_addresses(&self, key: &NodeKey, moves: u32) -> Vec<IpNetwork> {
        let seed = [&key.public().exchange[..], &moves.to_be_bytes()].concat();
        let (mesh, node) = (self.shared_key("network"), derive(&*self.shared_key("address"), &seed));
        let host = 1 + u32::from_be_bytes([node[0], node[1], node[2], node[3]]) % AUTOMATIC_HOSTS;
        let v4 = Ipv4Addr::from_bits(Ipv4Addr::new(10, 44, 0, 0).to_bits() + host);
        // RFC 4193: fd, a global id of 40 bits, subnet zero.
        let mut v6 = [0; 16];
        v6[0] = 0xfd;
        v6[1..6].copy_from_slice(&mesh[..5]);
        v6[8..].copy_from_slice(&node[4..12]);
        let networks = [IpNetwork::new(v4.into(), 16), IpNetwork::new(Ipv6Addr::from(v6).into(), 64)];
        networks.into_iter().flatten().collect()
    }
}
