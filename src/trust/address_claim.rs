//! One run's claim to the addresses in its certificate, signed by the node itself.
//!
//! A node that hears of another run with one of its addresses lists that run in its own address claim.
//! A rival's address claim that lists us was therefore signed since we started. Only that proves a conflict:
//! without it, the last word of a dead run, or a replay of it, could drive a live node out.

use std::sync::Arc;

use super::{Admission, Certificate, Identity, Mesh, key};
use crate::cursor::{Cursor, Malformed, with_length};

const CONTEXT: &[u8] = b"tunhop tenure";
const MAX_RIVALS: usize = 4;

/// Random for each run of a node, so that others can tell a restart from a rotation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BootId(pub [u8; 8]);

#[derive(Debug)]
pub struct AddressClaim {
    pub certificate: Arc<Certificate>,
    pub boot: BootId,
    pub started: u64,
    rivals: Vec<BootId>,
    encoded: Vec<u8>,
}

impl AddressClaim {
    pub fn new(identity: &Identity, boot: BootId) -> Self {
        Self::sign(identity, boot, Vec::new())
    }

    /// Ours again, with `rival` listed. The oldest gives way if need be.
    pub fn listing(&self, identity: &Identity, rival: BootId) -> Self {
        let rivals = [rival].into_iter().chain(self.rivals.iter().copied()).take(MAX_RIVALS);
        Self::sign(identity, self.boot, rivals.collect())
    }

    fn sign(identity: &Identity, boot: BootId, rivals: Vec<BootId>) -> Self {
        let Identity { ref certificate, ref key, started, .. } = *identity;
        let mut content = [&boot.0[..], &started.to_be_bytes(), &with_length(certificate.encoded())].concat();
        content.push(rivals.len() as u8);
        content.extend(rivals.iter().flat_map(|rival| rival.0));
        Self {
            certificate: certificate.clone(),
            boot,
            started,
            rivals,
            encoded: key::sign(&key.signer(), CONTEXT, content),
        }
    }

    /// Verifies the certificate. The node's own signature matters only in a conflict, so `is_signed` checks that.
    pub fn parse(mesh: &Mesh, encoded: &[u8]) -> Result<Self, Malformed> {
        let input = &mut Cursor(encoded);
        Ok(Self {
            boot: BootId(input.array()?),
            started: input.u64()?,
            certificate: mesh.verify(input.long_bytes()?).map_err(|_| Malformed)?.into(),
            rivals: input.counted(MAX_RIVALS, |input| input.array().map(BootId))?,
            encoded: encoded.to_vec(),
        })
    }

    pub fn is_signed(&self) -> bool {
        self.certificate.key.verifier().is_some_and(|key| key::verify(&key, CONTEXT, &self.encoded).is_some())
    }

    pub fn lists(&self, rival: BootId) -> bool {
        self.rivals.contains(&rival)
    }

    /// Of two with one address or name, the lower keeps it. What an invited member says of itself comes
    /// after what the authority said, so it cannot get ahead of anyone.
    pub fn rank(&self) -> (Admission, u64, BootId) {
        (self.certificate.claims.admission, self.started, self.boot)
    }

    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }
}
