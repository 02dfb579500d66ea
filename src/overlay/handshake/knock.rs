//! The body of a knock: random bytes, and the label of the sender's key under a mask.
//!
//! Only a node that is some rotations ahead reads the label. By it, that node stays silent toward those who
//! were left out.

use super::cookie::KNOCK_SIZE;
use crate::trust::{Entropy, Identity, KeyLabel, Mesh, mask};

const NONCE_SIZE: usize = KNOCK_SIZE - size_of::<KeyLabel>();

/// Each body is new, since the responder ignores one that it has seen.
pub fn body(own: &Identity, entropy: &mut Entropy) -> Vec<u8> {
    let nonce = entropy.array::<NONCE_SIZE>();
    [&nonce[..], &mask_label(&own.mesh, &nonce, &own.certificate.key.label())].concat()
}

pub fn label_in(mesh: &Mesh, body: &[u8]) -> Option<KeyLabel> {
    let (nonce, rest) = body.split_first_chunk::<NONCE_SIZE>()?;
    Some(mask_label(mesh, nonce, rest.first_chunk()?))
}

/// Masks a label or unmasks it. Without that, someone on the wire could follow a member from place to place.
pub fn mask_label(mesh: &Mesh, nonce: &[u8], label: &KeyLabel) -> KeyLabel {
    mask(&*mesh.shared_key("label"), nonce, label)
}
