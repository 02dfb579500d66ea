//! What a member holds: the mesh's keys, its own key, and its certificate.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ed25519_dalek::VerifyingKey;
use ipnetwork::IpNetwork;
use snow::params::DHChoice;
use snow::resolvers::{CryptoResolver, DefaultResolver};
use zeroize::Zeroizing;

use super::certificate::InvalidCertificate;
use super::{Certificate, derive};

#[derive(Clone)]
pub struct Identity {
    pub mesh: Mesh,
    pub key: NodeKey,
    pub certificate: Arc<Certificate>,
}

/// What every member knows and no stranger does.
#[derive(Clone)]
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

    /// A key that all members share, for one purpose.
    pub fn shared_key(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        derive(&*self.key, purpose.as_bytes())
    }

    /// The addresses of a node that names none: the same for as long as it keeps its key.
    pub fn automatic_addresses(&self, key: &NodeKey) -> Vec<IpNetwork> {
        let (mesh, node) = (self.shared_key("network"), derive(&*self.shared_key("address"), &key.public()));
        // Neither the network's own address nor its broadcast address.
        let host = 1 + u32::from_be_bytes([node[0], node[1], node[2], node[3]]) % 0xfffe;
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

/// A node's static X25519 key.
#[derive(Clone)]
pub struct NodeKey(Zeroizing<[u8; 32]>);

impl NodeKey {
    pub fn from_random(bytes: [u8; 32]) -> Self {
        Self(bytes.into())
    }

    pub fn private(&self) -> &[u8; 32] {
        &self.0
    }

    pub fn public(&self) -> [u8; 32] {
        let mut curve = DefaultResolver.resolve_dh(&DHChoice::Curve25519).expect("snow is built with X25519");
        curve.set(&*self.0);
        curve.pubkey().try_into().expect("X25519 keys have 32 bytes")
    }
}
