//! Bytes as one word that survives mail and chat: a prefix, then base32 of a length, the bytes and a
//! checksum.

use data_encoding::BASE32_NOPAD;
use zeroize::Zeroizing;

use super::derive_bytes;

// In each prefix, the digit is the format's version, and the last letter says what the word holds.
pub const SECRET: &str = "tunhop1s";
pub const INVITATION: &str = "tunhop1i";
pub const PUBLIC_KEY: &str = "tunhop1p";
pub const REVOCATION: &str = "tunhop1r";
pub const ROTATION_ITEM: &str = "tunhop1t";

const LENGTH_SIZE: usize = 2;
const CHECKSUM_SIZE: usize = 4;
/// Base32 spells this many bytes with a whole number of letters, so they can be decoded alone.
const BASE32_BLOCK: usize = 5;
/// At most this many occurrences of a prefix in one text are tried.
const MAX_STARTS: usize = 8;

/// Why no word could be decoded.
#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    /// The text does not have the prefix.
    Absent,
    CutShort,
    Damaged,
}

fn checksum(prefix: &str, content: &[u8]) -> [u8; CHECKSUM_SIZE] {
    derive_bytes(prefix.as_bytes(), content)
}

pub fn encode(prefix: &str, content: &[u8]) -> Zeroizing<String> {
    let whole =
        Zeroizing::new([&(content.len() as u16).to_be_bytes(), content, &checksum(prefix, content)].concat());
    format!("{prefix}{}", BASE32_NOPAD.encode(&whole).to_ascii_lowercase()).into()
}

/// Finds the word among other text, whatever its case and whatever punctuation or white space was put into
/// it.
pub fn decode(prefix: &str, text: &str) -> Result<Zeroizing<Vec<u8>>, Fault> {
    let letters = letters_of(text);
    // The text before the word may spell its prefix too.
    let mut outcome = Err(Fault::Absent);
    for (at, _) in letters.match_indices(&prefix.to_ascii_uppercase()).take(MAX_STARTS) {
        outcome = outcome.or_else(|_| decode_start(prefix, &letters[at + prefix.len()..]));
    }
    outcome
}

/// Decodes what follows each occurrence of `prefix`, as [`decode`] does. Base32 has no digit 1, so no word
/// can hold a prefix.
pub fn decode_each(prefix: &str, text: &str) -> Vec<Result<Zeroizing<Vec<u8>>, Fault>> {
    let letters = letters_of(text);
    letters.split(&prefix.to_ascii_uppercase()).skip(1).map(|rest| decode_start(prefix, rest)).collect()
}

fn letters_of(text: &str) -> Zeroizing<String> {
    let letters = text.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_uppercase());
    letters.collect::<String>().into()
}

/// Decodes the word at the start of `rest`, which is what follows a prefix.
fn decode_start(prefix: &str, rest: &str) -> Result<Zeroizing<Vec<u8>>, Fault> {
    let first = |size: usize| {
        let encoded = rest.get(..BASE32_NOPAD.encode_len(size)).ok_or(Fault::CutShort)?;
        BASE32_NOPAD.decode(encoded.as_bytes()).map(Zeroizing::new).map_err(|_| Fault::Damaged)
    };
    let length = first(BASE32_BLOCK).map(|start| usize::from(u16::from_be_bytes([start[0], start[1]])))?;
    let whole = first(LENGTH_SIZE + length + CHECKSUM_SIZE)?;
    let (content, sum) = whole[LENGTH_SIZE..].split_at(length);
    if sum == checksum(prefix, content) { Ok(content.to_vec().into()) } else { Err(Fault::Damaged) }
}

/// Hides the secrets and invitations in a message that quotes what a user typed in the wrong place.
pub fn redact(text: &str) -> String {
    mask_words(&mask_words(text, SECRET, "<secret>"), INVITATION, "<invitation>")
}

/// Replaces each word that starts with `prefix`, in either case, since [`decode`] takes both.
fn mask_words(text: &str, prefix: &str, mask: &str) -> String {
    let is_prefix = |window: &[u8]| window.eq_ignore_ascii_case(prefix.as_bytes());
    let mut shown = String::new();
    let mut rest = text;
    while let Some(start) = rest.as_bytes().windows(prefix.len()).position(is_prefix) {
        shown += &rest[..start];
        shown += mask;
        rest = rest[start..].trim_start_matches(|character: char| character.is_ascii_alphanumeric());
    }
    shown + rest
}
