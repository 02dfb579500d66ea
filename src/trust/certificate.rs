//! A certificate binds a node's key to its name, its addresses, its groups and the prefixes it may announce.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ed25519_dalek::{SigningKey, VerifyingKey};
use ipnetwork::IpNetwork;

use super::{Group, Name, NodeId, PublicKey, key};
use crate::cursor::{Cursor, Malformed, address_size, put_address};

const VERSION: u8 = 1;
/// The authority signs this before the content, so that the signature can stand for nothing else.
pub(super) const CONTEXT: &[u8] = b"tunhop certificate";
/// With these limits a certificate always fits one handshake frame.
pub const MAX_ADDRESSES: usize = 8;
pub const MAX_GRANTS: usize = 16;
pub const MAX_GROUPS: usize = 8;

/// How a member got its addresses. In a conflict, the member whose variant comes first here keeps them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Admission {
    /// It holds the secret, and its user chose its addresses.
    Configured,
    /// It holds the secret, and derived its addresses from its key.
    Automatic,
    /// It was invited. The serial number is above that of every invitation that its inviter knew of.
    Invited(u64),
}

impl Admission {
    const CONFIGURED: u8 = 0;
    const AUTOMATIC: u8 = 1;
    const INVITED: u8 = 2;

    /// Any kind that a later version adds is read as an invitation, which has the fewest rights.
    fn parse(input: &mut Cursor) -> Result<Self, Malformed> {
        Ok(match input.u8()? {
            Self::CONFIGURED => Self::Configured,
            Self::AUTOMATIC => Self::Automatic,
            _ => Self::Invited(input.u64()?),
        })
    }

    fn emit(self) -> Vec<u8> {
        match self {
            Self::Configured => vec![Self::CONFIGURED],
            Self::Automatic => vec![Self::AUTOMATIC],
            Self::Invited(serial) => [&[Self::INVITED][..], &serial.to_be_bytes()].concat(),
        }
    }
}

/// What the authority says of a member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claims {
    pub name: Name,
    /// There is at least one. Each has the prefix length of the subnet that the mesh uses.
    pub addresses: Vec<IpNetwork>,
    /// The node may announce these prefixes and any within them.
    pub grants: Vec<IpNetwork>,
    pub groups: Vec<Group>,
    pub admission: Admission,
}

/// Returns both default routes, which as grants allow any prefix.
pub fn everything() -> Vec<IpNetwork> {
    [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()]
        .into_iter()
        .flat_map(|any| IpNetwork::new(any, 0))
        .collect()
}

/// Returns whether `inner` lies within `outer`.
pub fn covers(outer: IpNetwork, inner: IpNetwork) -> bool {
    outer.contains(inner.ip()) && outer.prefix() <= inner.prefix()
}

/// Returns whether two prefixes have an address in common.
pub fn overlap(a: IpNetwork, b: IpNetwork) -> bool {
    covers(a, b) || covers(b, a)
}

/// Returns the prefix that an address with a length is in.
pub fn subnet_of(address: IpNetwork) -> IpNetwork {
    IpNetwork::new(address.network(), address.prefix()).expect("the length is that of a valid prefix")
}

impl Claims {
    /// A holder of the secret could sign itself any grant, so it has them all.
    pub fn of_secret_holder(name: Name, addresses: Vec<IpNetwork>) -> Self {
        Self { name, addresses, grants: everything(), groups: Vec::new(), admission: Admission::Configured }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidCertificate {
    #[error("the certificate is damaged")]
    Malformed(#[from] Malformed),
    #[error("the certificate has format {0}, which needs a newer tunhop")]
    Version(u8),
    #[error("the certificate was not signed for this mesh")]
    Signature,
}

/// A certificate whose signature has been checked, or made here.
#[derive(Debug, PartialEq, Eq)]
pub struct Certificate {
    pub id: NodeId,
    pub key: PublicKey,
    pub claims: Claims,
    encoded: Vec<u8>,
}

impl Certificate {
    pub(super) fn sign(authority: &SigningKey, key: PublicKey, claims: Claims) -> Self {
        let mut encoded = [vec![VERSION], key.emit(), claims.name.emit()].concat();
        for networks in [&claims.addresses, &claims.grants] {
            encoded.push(networks.len() as u8);
            for network in networks {
                encoded.extend([address_size(network.ip()), network.prefix()]);
                put_address(&mut encoded, network.ip());
            }
        }
        encoded.push(claims.groups.len() as u8);
        encoded.extend(claims.groups.iter().flat_map(|Group(name)| name.emit()));
        encoded.extend(claims.admission.emit());
        Self {
            id: NodeId::of(&claims.addresses),
            key,
            claims,
            encoded: key::sign(authority, CONTEXT, encoded),
        }
    }

    pub(super) fn verify(authority: &VerifyingKey, encoded: &[u8]) -> Result<Self, InvalidCertificate> {
        match Cursor(encoded).u8()? {
            VERSION => {}
            other => return Err(InvalidCertificate::Version(other)),
        }
        let input =
            &mut Cursor(key::verify(authority, CONTEXT, encoded).ok_or(InvalidCertificate::Signature)?);
        let _version = input.u8()?;
        let key = PublicKey::parse(input)?;
        let claims = Claims {
            name: Name::parse(input)?,
            addresses: input.counted(MAX_ADDRESSES, parse_network)?,
            grants: input.counted(MAX_GRANTS, parse_network)?,
            groups: input.counted(MAX_GROUPS, |input| Name::parse(input).map(Group))?,
            admission: Admission::parse(input)?,
        };
        if claims.addresses.is_empty() {
            return Err(Malformed.into());
        }
        // What is left is for later versions of tunhop to define.
        Ok(Self { id: NodeId::of(&claims.addresses), key, claims, encoded: encoded.to_vec() })
    }

    pub fn is_invited(&self) -> bool {
        matches!(self.claims.admission, Admission::Invited(_))
    }

    /// Returns an address that both members have. Two with the same stand-in id are in conflict too.
    pub fn shared_address(&self, other: &Self) -> Option<IpAddr> {
        let shared = self.addresses().find(|&ours| other.addresses().any(|theirs| theirs == ours));
        shared.or((self.id == other.id).then(|| self.shown_address()))
    }

    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }

    pub fn name(&self) -> &Name {
        &self.claims.name
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.claims.addresses.iter().map(IpNetwork::ip)
    }

    /// Returns the address by which people know the node: its id, unless that is a stand-in.
    pub fn shown_address(&self) -> IpAddr {
        let ipv4 = self.addresses().find(IpAddr::is_ipv4);
        ipv4.or(self.addresses().next()).unwrap_or(self.id.address())
    }

    pub fn may_announce(&self, network: IpNetwork) -> bool {
        self.claims.grants.iter().any(|&grant| covers(grant, network))
    }
}

fn parse_network(input: &mut Cursor) -> Result<IpNetwork, Malformed> {
    let [width, prefix] = input.array()?;
    IpNetwork::new(input.address(width.into())?, prefix).map_err(|_| Malformed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{identity, secret};
    use crate::trust::{NodeKey, Secret};

    #[test]
    fn a_certificate_verifies_only_whole_and_in_its_own_mesh() {
        let member = identity(&secret(), 7);
        let encoded = member.certificate.encoded();
        assert_eq!(member.mesh.verify(encoded).as_ref(), Ok(&*member.certificate));
        assert_eq!(Secret::from_random([2; 32]).mesh().verify(encoded), Err(InvalidCertificate::Signature));
        for index in 0..encoded.len() {
            let mut altered = encoded.to_vec();
            altered[index] ^= 4;
            assert!(member.mesh.verify(&altered).is_err());
            assert!(member.mesh.verify(&encoded[..index]).is_err());
        }
    }

    #[test]
    fn a_grant_covers_what_lies_within_it() {
        let addresses = vec!["fd44::9/64".parse().unwrap()];
        let claims = Claims {
            grants: vec!["10.1.0.0/16".parse().unwrap()],
            ..Claims::of_secret_holder("a".parse().unwrap(), addresses)
        };
        let certificate = secret().enroll(NodeKey::from_random([3; 32]), claims).certificate;
        let allowed = ["10.1.0.0/16", "10.1.9.0/24", "10.1.0.0/15", "10.2.0.0/16", "::/0"];
        assert_eq!(
            allowed.map(|text| certificate.may_announce(text.parse().unwrap())),
            [true, true, false, false, false]
        );
        assert!(certificate.id.0.octets()[0] >= 240);
        assert!(certificate.shown_address().is_ipv6());
    }
}
