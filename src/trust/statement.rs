//! What the signed statements have in common: why one is refused, and the extensions that end one.
//!
//! An extension is a type, a length and a value. A reader skips one that it does not know, unless the type
//! marks it as critical, as X.509 does (RFC 5280 section 4.2). So a later version can add both hints and
//! restrictions.

use crate::cursor::{Cursor, Malformed};

/// This bit of its type marks an extension that must be understood.
pub(super) const CRITICAL: u8 = 0x80;

/// Why a certificate, an address claim, a revocation or an item of a rotation is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidStatement {
    #[error("it is damaged")]
    Malformed,
    #[error("it needs a newer tunhop")]
    TooNew,
    #[error("it was not signed for this mesh")]
    Forged,
}

impl From<Malformed> for InvalidStatement {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// The extensions of one statement, each with its type.
#[derive(Debug)]
pub(super) struct Extensions<'a>(Vec<(u8, &'a [u8])>);

impl<'a> Extensions<'a> {
    /// Reads all that is left of `input`. It fails at a critical type that is not among those `known`.
    pub fn parse(input: &mut Cursor<'a>, known: &[u8]) -> Result<Self, InvalidStatement> {
        let all = input.repeat(|input| Ok((input.u8()?, input.short_bytes()?)))?;
        // Two readers could pick different ones of a type that came twice.
        if !all.is_sorted_by(|(kind, _), (next, _)| kind < next) {
            return Err(InvalidStatement::Malformed);
        }
        if all.iter().any(|(kind, _)| kind & CRITICAL != 0 && !known.contains(kind)) {
            return Err(InvalidStatement::TooNew);
        }
        Ok(Self(all))
    }

    pub fn get(&self, wanted: u8) -> Option<Cursor<'a>> {
        self.0.iter().find(|&&(kind, _)| kind == wanted).map(|&(_, value)| Cursor(value))
    }
}

/// Appends an extension. Those of one statement must be appended in the rising order of their types.
pub(super) fn put_extension(out: &mut Vec<u8>, kind: u8, value: &[u8]) {
    out.extend([kind, value.len() as u8]);
    out.extend(value);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(bytes: &[u8]) -> Result<Extensions<'_>, InvalidStatement> {
        Extensions::parse(&mut Cursor(bytes), &[0x81])
    }

    #[test]
    fn an_unknown_extension_is_skipped_unless_it_is_critical() {
        assert_eq!(parse(&[0x7f, 2, 9, 9, 0x81, 1, 5]).unwrap().get(0x81).unwrap().0, [5]);
        assert_eq!(parse(&[0x81, 1, 5, 0x82, 0]).unwrap_err(), InvalidStatement::TooNew);
    }

    #[test]
    fn extensions_that_repeat_or_are_cut_short_are_refused() {
        for bytes in [&[0x81, 0, 0x81, 0][..], &[2, 0, 1, 0], &[1, 2, 9], &[1]] {
            assert_eq!(parse(bytes).unwrap_err(), InvalidStatement::Malformed, "{bytes:?}");
        }
    }
}
