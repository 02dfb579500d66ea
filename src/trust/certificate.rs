//! A certificate binds a node's key to its name, its addresses, its groups and the prefixes it may announce.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ed25519_dalek::{SigningKey, VerifyingKey};
use ipnetwork::IpNetwork;

use super::{Group, Name, PublicKey, derive, key};
use crate::cursor::{Cursor, Malformed, put_address};

const VERSION: u8 = 1;
pub(super) const CONTEXT: &[u8] = b"tunhop certificate";
/// With these limits a certificate always fits one handshake frame.
pub const MAX_ADDRESSES: usize = 8;
pub const MAX_GRANTS: usize = 16;
pub const MAX_GROUPS: usize = 8;

/// A member's OLSR main address, which also names it in relay headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub Ipv4Addr);

impl NodeId {
    /// A node's first IPv4 address. One that has only IPv6 gets a stand-in from the reserved
    /// 240.0.0.0/4, so that it can share a mesh with the others.
    fn of(addresses: &[IpNetwork]) -> Self {
        let configured = addresses.iter().find_map(|address| Self::from_address(address.ip()));
        configured.unwrap_or_else(|| {
            let mut octets = Vec::new();
            addresses.iter().take(1).for_each(|address| put_address(&mut octets, address.ip()));
            let hash = derive(b"tunhop 1 node id", &octets);
            Self(Ipv4Addr::new(0xf0 | hash[0], hash[1], hash[2], hash[3]))
        })
    }

    pub fn from_address(address: IpAddr) -> Option<Self> {
        match address {
            IpAddr::V4(address) => Some(Self(address)),
            IpAddr::V6(_) => None,
        }
    }

    pub fn address(self) -> IpAddr {
        self.0.into()
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// How a member got its addresses. In a conflict the earlier of these keeps them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Admission {
    /// It holds the secret, and so does `Automatic`.
    Configured,
    Automatic,
    /// With a number that is higher than that of every earlier invitation that the inviter knew of.
    Invited(u64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claims {
    pub name: Name,
    /// At least one, each with the length of the mesh's subnet.
    pub addresses: Vec<IpNetwork>,
    /// The node may announce these prefixes and any within them.
    pub grants: Vec<IpNetwork>,
    pub groups: Vec<Group>,
    pub admission: Admission,
}

/// Both default routes.
pub fn everything() -> Vec<IpNetwork> {
    [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()]
        .into_iter()
        .flat_map(|any| IpNetwork::new(any, 0))
        .collect()
}

pub fn covers(outer: IpNetwork, inner: IpNetwork) -> bool {
    outer.contains(inner.ip()) && outer.prefix() <= inner.prefix()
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
                encoded.extend([if network.is_ipv4() { 4 } else { 16 }, network.prefix()]);
                put_address(&mut encoded, network.ip());
            }
        }
        encoded.push(claims.groups.len() as u8);
        encoded.extend(claims.groups.iter().flat_map(|Group(name)| name.emit()));
        encoded.extend(match claims.admission {
            Admission::Configured => vec![0],
            Admission::Automatic => vec![1],
            Admission::Invited(serial) => [&[2][..], &serial.to_be_bytes()].concat(),
        });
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
        let (_version, key) = (input.u8()?, PublicKey::parse(input)?);
        let claims = Claims {
            name: Name::parse(input)?,
            addresses: input.counted(MAX_ADDRESSES, network)?,
            grants: input.counted(MAX_GRANTS, network)?,
            groups: input.counted(MAX_GROUPS, |input| Name::parse(input).map(Group))?,
            admission: match input.u8()? {
                0 => Admission::Configured,
                1 => Admission::Automatic,
                _ => Admission::Invited(input.u64()?),
            },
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

    /// An address that both have. Stand-in ids count.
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

    /// The address by which people know the node: its main address, unless that is a stand-in.
    pub fn shown_address(&self) -> IpAddr {
        self.addresses().min_by_key(IpAddr::is_ipv6).unwrap_or(self.id.address())
    }

    pub fn may_announce(&self, network: IpNetwork) -> bool {
        self.claims.grants.iter().any(|&grant| covers(grant, network))
    }
}

fn network(input: &mut Cursor) -> Result<IpNetwork, Malformed> {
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
            assert!(member.mesh.verify(&altered).is_err() && member.mesh.verify(&encoded[..index]).is_err());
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
        assert!(certificate.id.0.octets()[0] >= 240 && certificate.shown_address().is_ipv6());
    }
}
