//! One run's claim to the addresses in its certificate, signed by the node itself.
//!
//! A node that hears of another run with one of its addresses lists that run in its own address claim.
//! Another run's claim that lists us was therefore signed since we started. Only that proves a conflict:
//! without it, the last word of a dead run, or a replay of it, could drive a live node out.

use std::sync::Arc;

use super::{Admission, Certificate, Identity, Mesh, key};
use crate::cursor::{Cursor, Malformed, with_length};

/// The node signs this before the content. The words are part of the wire format, and so cannot follow the
/// type's name.
const CONTEXT: &[u8] = b"tunhop tenure";
/// A claim lists at most this many runs.
const MAX_CONFLICTS: usize = 4;

/// A random number for each run of a node, by which others tell a restart from a rotation of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BootId(pub [u8; 8]);

#[derive(Debug)]
pub struct AddressClaim {
    pub certificate: Arc<Certificate>,
    pub boot: BootId,
    /// When the run began, in milliseconds since 1970.
    pub started: u64,
    /// The other runs that this one has heard of with one of its addresses, newest first.
    conflicts: Vec<BootId>,
    encoded: Vec<u8>,
}

impl AddressClaim {
    pub fn new(identity: &Identity, boot: BootId) -> Self {
        Self::sign(identity, boot, Vec::new())
    }

    /// Returns a new claim of our own that also lists `other`. The oldest entry gives way if the list is
    /// full.
    pub fn with_conflict(&self, identity: &Identity, other: BootId) -> Self {
        let conflicts = [other].into_iter().chain(self.conflicts.iter().copied()).take(MAX_CONFLICTS);
        Self::sign(identity, self.boot, conflicts.collect())
    }

    fn sign(identity: &Identity, boot: BootId, conflicts: Vec<BootId>) -> Self {
        let certificate = &identity.certificate;
        let started = identity.started;
        let mut content = [&boot.0[..], &started.to_be_bytes(), &with_length(certificate.encoded())].concat();
        content.push(conflicts.len() as u8);
        content.extend(conflicts.iter().flat_map(|other| other.0));
        Self {
            certificate: certificate.clone(),
            boot,
            started,
            conflicts,
            encoded: key::sign(&identity.key.signer(), CONTEXT, content),
        }
    }

    /// Parses a claim and verifies its certificate. The node's own signature matters only in a conflict, and
    /// is left to [`Self::is_signed`].
    pub fn parse(mesh: &Mesh, encoded: &[u8]) -> Result<Self, Malformed> {
        let input = &mut Cursor(encoded);
        Ok(Self {
            boot: BootId(input.array()?),
            started: input.u64()?,
            certificate: mesh.verify(input.long_bytes()?).map_err(|_| Malformed)?.into(),
            conflicts: input.counted(MAX_CONFLICTS, |input| input.array().map(BootId))?,
            encoded: encoded.to_vec(),
        })
    }

    pub fn is_signed(&self) -> bool {
        self.certificate.key.verifier().is_some_and(|key| key::verify(&key, CONTEXT, &self.encoded).is_some())
    }

    pub fn lists(&self, other: BootId) -> bool {
        self.conflicts.contains(&other)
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
