//! The authority's signed statement that a key is no longer a member's. It holds until the next rotation.

use ed25519_dalek::{SigningKey, VerifyingKey};

use super::text::{self, Fault, REVOCATION};
use super::{InvalidStatement, Name, PublicKey, key};
use crate::cursor::Cursor;

const VERSION: u8 = 1;
pub(super) const CONTEXT: &[u8] = b"tunhop revocation";
pub const MAX_REVOCATIONS: usize = 16_384;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Revocation {
    pub key: PublicKey,
    /// This is only for people to read, since the name may be given to another key.
    pub name: Name,
    encoded: Vec<u8>,
}

impl Revocation {
    pub(super) fn sign(authority: &SigningKey, key: PublicKey, name: &Name) -> Self {
        let content = [vec![VERSION], key.emit(), name.emit()].concat();
        Self { key, name: name.clone(), encoded: key::sign(authority, CONTEXT, content) }
    }

    /// Bytes after the name are for later versions.
    pub(super) fn verify(authority: &VerifyingKey, encoded: &[u8]) -> Result<Self, InvalidStatement> {
        if Cursor(encoded).u8()? != VERSION {
            return Err(InvalidStatement::TooNew);
        }
        let input = &mut Cursor(key::verify(authority, CONTEXT, encoded).ok_or(InvalidStatement::Forged)?);
        let _version = input.u8()?;
        Ok(Self { key: PublicKey::parse(input)?, name: Name::parse(input)?, encoded: encoded.to_vec() })
    }

    /// Returns the key that an unverified revocation names, so that a known one need not be verified again.
    pub fn key_in(encoded: &[u8]) -> Option<PublicKey> {
        PublicKey::parse(&mut Cursor(encoded.strip_prefix(&[VERSION])?)).ok()
    }

    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }

    /// Returns the word that `tunhop revoke --apply` takes.
    pub fn to_text(&self) -> String {
        text::encode(REVOCATION, &self.encoded).to_string()
    }
}

/// The bytes of a revocation that has yet to be verified, or what is wrong with its word.
pub type DecodedRevocation = Result<Vec<u8>, &'static str>;

/// Decodes every revocation whose word is in `text`.
pub fn revocations_in(text: &str) -> Vec<DecodedRevocation> {
    let words = text::decode_each(REVOCATION, text);
    let explain = |fault| match fault {
        Fault::CutShort => "a revocation is cut short; copy all of it again",
        Fault::Absent | Fault::Damaged => "a revocation is damaged; copy all of it again, with no other text",
    };
    words.into_iter().map(|word| word.map(|bytes| bytes.to_vec()).map_err(explain)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::revocation;

    #[test]
    fn every_revocation_in_a_mail_is_found_and_one_that_is_damaged_hides_no_other() {
        let [first, second] = [1, 2].map(revocation);
        let [first_word, second_word] = [&first, &second].map(Revocation::to_text);
        let mail =
            format!("Please apply:\r\n> {}\r\n> {}\n\n{second_word}.", &first_word[..70], &first_word[70..]);
        assert_eq!(revocations_in(&mail), [&first, &second].map(|found| Ok(found.encoded().to_vec())));

        let first_is_cut = format!("{}\n{second_word}", &first_word[..200]);
        let [cut, whole] = revocations_in(&first_is_cut).try_into().unwrap();
        assert!(cut.unwrap_err().contains("cut short"));
        assert_eq!(whole.unwrap(), second.encoded());
        assert!(revocations_in("bob").is_empty());
    }
}
