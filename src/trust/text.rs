//! Bytes as one word that survives mail and chat: a prefix, then base32 of a length, the bytes and a checksum.

use data_encoding::BASE32_NOPAD;
use zeroize::Zeroizing;

use super::derive;

/// Each names its format's version, and its last letter what it holds.
pub const SECRET: &str = "tunhop1s";
pub const INVITATION: &str = "tunhop1i";
pub const PUBLIC_KEY: &str = "tunhop1p";
const CHECK_SIZE: usize = 4;
const MAX_STARTS: usize = 8;

#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    Absent,
    CutShort,
    Damaged,
}

fn check(prefix: &str, content: &[u8]) -> [u8; CHECK_SIZE] {
    let digest = derive(prefix.as_bytes(), content);
    std::array::from_fn(|index| digest[index])
}

pub fn encode(prefix: &str, content: &[u8]) -> Zeroizing<String> {
    let whole =
        Zeroizing::new([&(content.len() as u16).to_be_bytes(), content, &check(prefix, content)].concat());
    format!("{prefix}{}", BASE32_NOPAD.encode(&whole).to_ascii_lowercase()).into()
}

/// Finds the word among other text, whatever its case and whatever punctuation or white space was put into it.
pub fn decode(prefix: &str, text: &str) -> Result<Zeroizing<Vec<u8>>, Fault> {
    let letters = text.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_uppercase());
    let letters: Zeroizing<String> = letters.collect::<String>().into();
    // The text before the word may spell its prefix too.
    let mut outcome = Err(Fault::Absent);
    for (at, _) in letters.match_indices(&prefix.to_ascii_uppercase()).take(MAX_STARTS) {
        outcome = outcome.or_else(|_| decode_start(prefix, &letters[at + prefix.len()..]));
    }
    outcome
}

fn decode_start(prefix: &str, rest: &str) -> Result<Zeroizing<Vec<u8>>, Fault> {
    let first = |size: usize| {
        let encoded = rest.get(..BASE32_NOPAD.encode_len(size)).ok_or(Fault::CutShort)?;
        BASE32_NOPAD.decode(encoded.as_bytes()).map(Zeroizing::new).map_err(|_| Fault::Damaged)
    };
    // Five bytes are a whole number of letters.
    let length = first(5).map(|start| usize::from(u16::from_be_bytes([start[0], start[1]])))?;
    let whole = first(2 + length + CHECK_SIZE)?;
    let (content, sum) = whole[2..].split_at(length);
    if sum == check(prefix, content) { Ok(content.to_vec().into()) } else { Err(Fault::Damaged) }
}

/// Hides the secrets and invitations in a message that quotes what a user typed in the wrong place.
pub fn redact(text: &str) -> String {
    [(SECRET, "<secret>"), (INVITATION, "<invitation>")].iter().fold(
        text.into(),
        |text: String, (prefix, mask)| {
            let mut pieces = text.split(prefix);
            let start = pieces.next().unwrap_or_default().to_owned();
            pieces.fold(start, |shown, piece| {
                shown + mask + piece.trim_start_matches(|c: char| c.is_ascii_alphanumeric())
            })
        },
    )
}
