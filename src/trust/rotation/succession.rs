//! The statement by which one generation's authority hands over to the next.
//!
//! Both sign it. The old signature lets a member follow forwards. The new one lets a member that has joined
//! since follow backwards, to the keys under which those who were away still knock.

use ed25519_dalek::VerifyingKey;

use super::item::{CONTEXT, Heading, Kind};
use crate::cursor::{Cursor, Malformed};
use crate::trust::statement::Extensions;
use crate::trust::{InvalidStatement, Mesh, Secret, key, mask};

/// A rotation carries at most this many members.
pub const MAX_TICKETS: usize = 16_384;

const FORMER_KEY: &[u8] = b"former key";

#[derive(Clone)]
pub struct Succession {
    /// The generation that it begins.
    pub generation: u32,
    pub from: VerifyingKey,
    pub to: VerifyingKey,
    /// The old mesh key, encrypted under the new one.
    former_key: [u8; 32],
    /// How many tickets the rotation has, by which a node knows that it has them all.
    pub tickets: usize,
    encoded: Vec<u8>,
}

impl Succession {
    pub fn sign(old: &Secret, new: &Secret, tickets: usize) -> Self {
        let before = old.mesh();
        let after = new.mesh();
        let generation = after.generation();
        let former_key = mask(after.key(), FORMER_KEY, before.key());
        let mut content = Heading { kind: Kind::Succession, generation }.emit();
        content.extend([before.authority().to_bytes(), after.authority().to_bytes(), former_key].concat());
        content.extend((tickets as u16).to_be_bytes());
        let encoded = key::sign(&old.authority(), CONTEXT, key::sign(&new.authority(), CONTEXT, content));
        Self { generation, from: *before.authority(), to: *after.authority(), former_key, tickets, encoded }
    }

    /// Parses a succession, and verifies it if `is_wanted` finds a known authority at one of its ends.
    pub fn verify_if(
        encoded: &[u8],
        is_wanted: impl FnOnce(&Self) -> bool,
    ) -> Result<Option<Self>, InvalidStatement> {
        let authority = |input: &mut Cursor| VerifyingKey::from_bytes(&input.array()?).map_err(|_| Malformed);
        let (content, _signatures) =
            encoded.split_last_chunk::<{ 2 * key::SIGNATURE_SIZE }>().ok_or(Malformed)?;
        let input = &mut Cursor(content);
        let succession = Self {
            generation: Heading::parse(input)?.generation,
            from: authority(input)?,
            to: authority(input)?,
            former_key: input.array()?,
            tickets: input.u16()?.into(),
            encoded: encoded.to_vec(),
        };
        Extensions::parse(input, &[])?;
        if succession.generation == 0 || succession.tickets > MAX_TICKETS {
            return Err(InvalidStatement::Malformed);
        }
        if !is_wanted(&succession) {
            return Ok(None);
        }
        let signed_by_new =
            key::verify(&succession.from, CONTEXT, encoded).ok_or(InvalidStatement::Forged)?;
        key::verify(&succession.to, CONTEXT, signed_by_new).ok_or(InvalidStatement::Forged)?;
        Ok(Some(succession))
    }

    /// Returns the keys of the generation that it ends, given those of the one that it begins.
    pub fn former_mesh(&self, after: &Mesh) -> Mesh {
        let key = mask(after.key(), FORMER_KEY, &self.former_key).into();
        Mesh::new(self.from, key, Some(after.lineage().at(self.generation - 1)))
    }

    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }
}
