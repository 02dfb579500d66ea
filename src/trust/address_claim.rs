//! One run's claim to the addresses in its certificate, signed by the node itself.
//!
//! A node that hears of another run with one of its addresses lists that run in its own address claim.
//! Another run's claim that lists us was therefore signed since we started. Only that proves a conflict:
//! without it, the last word of a dead run, or a replay of it, could drive a live node out.

use std::sync::Arc;

use super::key::{self, SIGNATURE_SIZE};
use super::statement::{Extensions, put_extension};
use super::{
    Admission, Capabilities, Capability, Certificate, Identity, InvalidStatement, Mesh, Verifier, Version,
};
use crate::cursor::{Cursor, Malformed, with_length};

/// The node signs this before the content. The words are part of the wire format, and so cannot follow the
/// type's name.
const CONTEXT: &[u8] = b"tunhop tenure";
/// A claim lists at most this many runs.
const MAX_CONFLICTS: usize = 4;
/// The boot id and the time of the start come before the certificate.
const CERTIFICATE_OFFSET: usize = size_of::<BootId>() + size_of::<u64>();

// These are the types of the extensions.
const VERSION: u8 = 1;
const CAPABILITIES: u8 = 2;

/// A random number for each run of a node, by which others tell a restart from a rotation of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BootId(pub [u8; 8]);

#[derive(Debug)]
pub struct AddressClaim {
    pub certificate: Arc<Certificate>,
    pub boot: BootId,
    /// When the run began, in milliseconds since 1970.
    pub started: u64,
    pub version: Version,
    pub capabilities: Capabilities,
    /// The other runs that this one has heard of with one of its addresses, newest first.
    conflicts: Vec<BootId>,
    encoded: Vec<u8>,
}

impl AddressClaim {
    pub fn new(identity: &Identity, boot: BootId) -> Self {
        Self::sign(identity, boot, Vec::new(), Capabilities::CURRENT)
    }

    /// Returns a claim without capabilities, as a node of the first release makes.
    #[cfg(test)]
    pub fn of_first_release(identity: &Identity, boot: BootId) -> Self {
        Self::sign(identity, boot, Vec::new(), Capabilities::default())
    }

    /// Returns a new claim of our own that also lists `other`. The oldest entry gives way if the list is
    /// full.
    pub fn with_conflict(&self, identity: &Identity, other: BootId) -> Self {
        let conflicts = [other].into_iter().chain(self.conflicts.iter().copied()).take(MAX_CONFLICTS);
        Self::sign(identity, self.boot, conflicts.collect(), self.capabilities)
    }

    /// Returns the same claim with the certificate that a rotation has given `identity`.
    pub fn rotated(&self, identity: &Identity) -> Self {
        Self::sign(identity, self.boot, self.conflicts.clone(), self.capabilities)
    }

    fn sign(identity: &Identity, boot: BootId, conflicts: Vec<BootId>, capabilities: Capabilities) -> Self {
        let certificate = &identity.certificate;
        let started = identity.started;
        let mut content = [&boot.0[..], &started.to_be_bytes(), &with_length(certificate.encoded())].concat();
        content.push(conflicts.len() as u8);
        content.extend(conflicts.iter().flat_map(|other| other.0));
        put_extension(&mut content, VERSION, &identity.version.0);
        put_extension(&mut content, CAPABILITIES, &capabilities.emit());
        Self {
            certificate: certificate.clone(),
            boot,
            started,
            version: identity.version,
            capabilities,
            conflicts,
            encoded: key::sign(&identity.key.signer(), CONTEXT, content),
        }
    }

    /// Parses a claim and verifies its certificate. A handshake proves who presents it, so the node's own
    /// signature is left to [`Self::is_signed`], for a claim that has come by way of others.
    pub fn parse(verifier: &impl Verifier, encoded: &[u8]) -> Result<Self, InvalidStatement> {
        let (content, _signature) = encoded.split_last_chunk::<SIGNATURE_SIZE>().ok_or(Malformed)?;
        let input = &mut Cursor(content);
        let boot = BootId(input.array()?);
        let started = input.u64()?;
        let certificate = verifier.verify(input.long_bytes()?)?.into();
        let conflicts = input.counted(MAX_CONFLICTS, |input| input.array().map(BootId))?;
        let extensions = Extensions::parse(input, &[VERSION, CAPABILITIES])?;
        let version = extensions.get(VERSION).map(|mut value| value.array().map(Version)).transpose()?;
        let capabilities = extensions.get(CAPABILITIES).map(|value| Capabilities::parse(value.0));
        Ok(Self {
            certificate,
            boot,
            started,
            version: version.unwrap_or(Version::FIRST),
            capabilities: capabilities.unwrap_or_default(),
            conflicts,
            encoded: encoded.to_vec(),
        })
    }

    pub fn is_signed(&self) -> bool {
        self.certificate.key.verifier().is_some_and(|key| key::verify(&key, CONTEXT, &self.encoded).is_some())
    }

    /// Whether the node made this claim with a certificate of `mesh`, and not of a generation before it.
    pub fn is_of(&self, mesh: &Mesh) -> bool {
        let mut input = Cursor(&self.encoded[CERTIFICATE_OFFSET..]);
        mesh.has_issued(&self.certificate) && input.long_bytes() == Ok(self.certificate.encoded())
    }

    pub fn lists(&self, other: BootId) -> bool {
        self.conflicts.contains(&other)
    }

    pub fn signs_routing(&self) -> bool {
        self.capabilities.has(Capability::SignedRouting)
    }

    /// Whether this claim was made after `other`. A claim that lists another's run proves that, and otherwise
    /// the clocks must do. If those agree too, the one that signs its routing is taken for the later.
    pub fn follows(&self, other: &Self) -> bool {
        let is_later = (self.started, self.signs_routing()) > (other.started, other.signs_routing());
        self.lists(other.boot) || (is_later && !other.lists(self.boot))
    }

    /// Of two runs with one address or name, the one with the lower rank keeps it. What the authority said
    /// comes first, so an invited member cannot get ahead by lying about when it started.
    pub fn rank(&self) -> (Admission, u64, BootId) {
        (self.certificate.claims.admission, self.started, self.boot)
    }

    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{identity, secret};

    const OUR_EXTENSIONS: [u8; 8] = [1, 3, 4, 5, 6, 2, 1, 0x0f];

    /// Parses a claim of version 4.5.6, whose extensions have been replaced.
    fn parse_with(extensions: &[u8]) -> Result<AddressClaim, InvalidStatement> {
        let member = Identity { version: Version([4, 5, 6]), ..identity(&secret(), 1) };
        let claim = AddressClaim::new(&member, BootId([1; 8]));
        let (content, _signature) = claim.encoded().split_last_chunk::<SIGNATURE_SIZE>().unwrap();
        let fixed_fields = content.strip_suffix(&OUR_EXTENSIONS).unwrap();
        let encoded = key::sign(&member.key.signer(), CONTEXT, [fixed_fields, extensions].concat());
        AddressClaim::parse(&member.mesh, &encoded)
    }

    #[test]
    fn a_claim_tells_the_version_and_capabilities_and_one_without_is_the_first_releases() {
        let ours = parse_with(&OUR_EXTENSIONS).unwrap();
        assert_eq!(ours.version.to_string(), "4.5.6");
        assert!(ours.capabilities.has(Capability::CertificateLimits));
        let released = parse_with(&[]).unwrap();
        assert_eq!(released.version, Version::FIRST);
        assert!(!released.capabilities.has(Capability::CertificateLimits));
    }

    #[test]
    fn a_later_versions_claim_is_refused_only_for_a_critical_extension() {
        let later = parse_with(&[2, 2, 0xff, 0xff, 9, 1, 0]).unwrap();
        assert!(later.capabilities.has(Capability::CertificateLimits));
        assert!(later.is_signed());
        assert_eq!(parse_with(&[0x89, 0]).unwrap_err(), InvalidStatement::TooNew);
    }
}
