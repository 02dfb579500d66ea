//! What stays the same when a mesh moves to a new secret, and the count of those moves.

use zeroize::Zeroizing;

use crate::cursor::{Cursor, Malformed};

/// The first bytes of an authority's public key.
pub(super) type Fingerprint = [u8; 4];

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Lineage {
    /// How often the mesh has been rotated.
    pub generation: u32,
    pub first_fingerprint: Fingerprint,
    /// The first mesh key. Automatic addresses are derived from it in every generation, and nothing else is.
    pub first_key: Zeroizing<[u8; 32]>,
}

impl Lineage {
    /// Parses the end of a secret or an invitation. That of a mesh that was never rotated is empty.
    pub fn parse(input: &mut Cursor) -> Result<Option<Self>, Malformed> {
        if input.is_empty() {
            return Ok(None);
        }
        let lineage = Self {
            generation: input.u32()?,
            first_fingerprint: input.array()?,
            first_key: input.array()?.into(),
        };
        Ok(Some(lineage).filter(|lineage| lineage.generation > 0))
    }

    pub fn emit(&self) -> Zeroizing<Vec<u8>> {
        if self.generation == 0 {
            return Zeroizing::default();
        }
        [&self.generation.to_be_bytes()[..], &self.first_fingerprint, &*self.first_key].concat().into()
    }

    pub fn at(&self, generation: u32) -> Self {
        Self { generation, ..self.clone() }
    }
}
