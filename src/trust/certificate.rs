//! A certificate binds a node's key to its name, its addresses, its groups and the prefixes it may announce.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ed25519_dalek::{SigningKey, VerifyingKey};
use ipnetwork::IpNetwork;

use super::key::SIGNATURE_SIZE;
use super::statement::{CRITICAL, Extensions, put_extension};
use super::{Group, InvalidStatement, Name, NodeId, PublicKey, WallClock, key};
use crate::cursor::{Cursor, Malformed, address_size, put_address};

const VERSION: u8 = 1;
/// The authority signs this before the content, so that the signature can stand for nothing else.
pub(super) const CONTEXT: &[u8] = b"tunhop certificate";
/// With these limits a certificate always fits one handshake frame.
pub const MAX_ADDRESSES: usize = 8;
pub const MAX_GRANTS: usize = 16;
pub const MAX_GROUPS: usize = 8;

// These are the types of the extensions. Each takes a right away, so none may be skipped.
const EXACT_DEFAULT_ROUTES: u8 = CRITICAL | 1;
const EXPIRY: u8 = CRITICAL | 2;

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
    /// A default route among the grants covers only itself, so that an exit cannot take over a subnet.
    pub has_exact_default_routes: bool,
    pub groups: Vec<Group>,
    pub admission: Admission,
    /// The Unix time from which the certificate is void, if it ever is.
    pub expires: Option<u64>,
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
        Self {
            name,
            addresses,
            grants: everything(),
            has_exact_default_routes: false,
            groups: Vec::new(),
            admission: Admission::Configured,
            expires: None,
        }
    }
}

/// A certificate whose signature has been checked, or made here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    pub id: NodeId,
    pub key: PublicKey,
    pub claims: Claims,
    /// The public key of the authority that signed it.
    issuer: [u8; 32],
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
        if claims.has_exact_default_routes {
            put_extension(&mut encoded, EXACT_DEFAULT_ROUTES, &[]);
        }
        if let Some(expires) = claims.expires {
            put_extension(&mut encoded, EXPIRY, &expires.to_be_bytes());
        }
        Self {
            id: NodeId::of(&claims.addresses),
            key,
            claims,
            issuer: authority.verifying_key().to_bytes(),
            encoded: key::sign(authority, CONTEXT, encoded),
        }
    }

    pub(super) fn verify(authority: &VerifyingKey, encoded: &[u8]) -> Result<Self, InvalidStatement> {
        if Cursor(encoded).u8()? != VERSION {
            return Err(InvalidStatement::TooNew);
        }
        key::verify(authority, CONTEXT, encoded).ok_or(InvalidStatement::Forged)?;
        Self::parse_unverified(authority.to_bytes(), encoded)
    }

    /// Signs the very same content again, so that extensions which this version skips are kept.
    pub(super) fn reissue(&self, authority: &SigningKey) -> Self {
        let content = self.encoded[..self.encoded.len() - SIGNATURE_SIZE].to_vec();
        let issuer = authority.verifying_key().to_bytes();
        Self { issuer, encoded: key::sign(authority, CONTEXT, content), ..self.clone() }
    }

    pub(super) fn parse_unverified(issuer: [u8; 32], encoded: &[u8]) -> Result<Self, InvalidStatement> {
        let (content, _signature) = encoded.split_last_chunk::<SIGNATURE_SIZE>().ok_or(Malformed)?;
        let input = &mut Cursor(content);
        if input.u8()? != VERSION {
            return Err(InvalidStatement::TooNew);
        }
        let key = PublicKey::parse(input)?;
        let name = Name::parse(input)?;
        let addresses = input.counted(MAX_ADDRESSES, parse_network)?;
        let grants = input.counted(MAX_GRANTS, parse_network)?;
        let groups = input.counted(MAX_GROUPS, |input| Name::parse(input).map(Group))?;
        let admission = Admission::parse(input)?;
        let extensions = Extensions::parse(input, &[EXACT_DEFAULT_ROUTES, EXPIRY])?;
        if addresses.is_empty() {
            return Err(InvalidStatement::Malformed);
        }
        let claims = Claims {
            name,
            addresses,
            grants,
            has_exact_default_routes: extensions.get(EXACT_DEFAULT_ROUTES).is_some(),
            groups,
            admission,
            expires: extensions.get(EXPIRY).map(|mut value| value.u64()).transpose()?,
        };
        Ok(Self { id: NodeId::of(&claims.addresses), key, claims, issuer, encoded: encoded.to_vec() })
    }

    pub fn has_expired(&self, clock: WallClock) -> bool {
        self.claims.expires.is_some_and(|expires| clock.has_reached(expires))
    }

    /// Whether this differs from `earlier` only in that it lasts longer.
    pub fn renews(&self, earlier: &Self) -> bool {
        let end = |certificate: &Self| certificate.claims.expires.unwrap_or(u64::MAX);
        self.is_alike(earlier) && end(self) > end(earlier)
    }

    /// Whether both say the same of one key, apart from when they end and who has signed them.
    pub fn is_alike(&self, other: &Self) -> bool {
        self.key == other.key
            && self.claims == Claims { expires: self.claims.expires, ..other.claims.clone() }
    }

    pub(super) fn issuer(&self) -> &[u8; 32] {
        &self.issuer
    }

    /// Whether it has limits that only nodes with [`super::Capability::CertificateLimits`] enforce.
    pub fn has_limits(&self) -> bool {
        self.claims.has_exact_default_routes || self.claims.expires.is_some()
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
        let is_exact = |grant: IpNetwork| self.claims.has_exact_default_routes && grant.prefix() == 0;
        let allows =
            |&grant: &IpNetwork| covers(grant, network) && (network.prefix() == 0 || !is_exact(grant));
        self.claims.grants.iter().any(allows)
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
        assert_eq!(Secret::from_random([2; 32]).mesh().verify(encoded), Err(InvalidStatement::Forged));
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

    fn with_limits(expires: Option<u64>) -> std::sync::Arc<Certificate> {
        let member = identity(&secret(), 7).certificate;
        let grants = ["0.0.0.0/0", "::/0", "10.1.0.0/16"].map(|text| text.parse().unwrap()).into();
        let claims = Claims { grants, has_exact_default_routes: true, expires, ..member.claims.clone() };
        secret().certify(member.key, claims)
    }

    #[test]
    fn an_exits_grant_covers_the_default_routes_and_nothing_within_them() {
        let exit = with_limits(None);
        let allowed = ["0.0.0.0/0", "::/0", "10.1.9.0/24", "192.168.1.0/25", "0.0.0.0/1", "fd00::/8"];
        assert_eq!(
            allowed.map(|text| exit.may_announce(text.parse().unwrap())),
            [true, true, true, false, false, false]
        );
    }

    #[test]
    fn the_limits_have_the_bytes_that_the_protocol_gives() {
        let certificate = with_limits(Some(0x0102));
        let (content, _signature) = certificate.encoded().split_last_chunk::<64>().unwrap();
        assert!(content.ends_with(&[0x81, 0, 0x82, 8, 0, 0, 0, 0, 0, 0, 1, 2]));
        assert_eq!(secret().mesh().verify(certificate.encoded()).as_ref(), Ok(&*certificate));
    }

    #[test]
    fn a_later_versions_certificate_is_refused_only_for_a_critical_extension() {
        let member = identity(&secret(), 7).certificate;
        let (content, _signature) = member.encoded().split_last_chunk::<64>().unwrap();
        let verify_with = |extension: &[u8]| {
            let [certificate, _] = secret().sign_anything(&[content, extension].concat());
            secret().mesh().verify(&certificate).map(|certificate| certificate.claims)
        };
        assert_eq!(verify_with(&[0x7f, 1, 9]), Ok(member.claims.clone()));
        assert_eq!(verify_with(&[0xff, 1, 9]), Err(InvalidStatement::TooNew));
    }

    #[test]
    fn a_renewal_lasts_longer_and_changes_nothing_else() {
        let first = with_limits(Some(100));
        assert!(with_limits(Some(101)).renews(&first));
        assert!(with_limits(None).renews(&first));
        assert!(!with_limits(Some(100)).renews(&first));
        assert!(!first.renews(&with_limits(None)));
        assert!(!identity(&secret(), 7).certificate.renews(&first));
        let other_key = identity(&secret(), 8).certificate.key;
        assert!(!secret().certify(other_key, with_limits(None).claims.clone()).renews(&first));
    }
}
