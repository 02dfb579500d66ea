//! Reads a user's file as text, however their editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use zeroize::Zeroizing;

use super::ConfigError;

const BYTE_ORDER_MARK: char = '\u{feff}';
/// The character with which some DOS and Windows tools end a file.
const CTRL_Z: char = '\u{1a}';

/// Reads a file of up to `max_bytes` in UTF-8 or UTF-16, and turns every line ending into `\n`.
///
/// Bytes that are not UTF-8 become U+FFFD. That does no harm in a comment, and is refused in a value.
/// The text is wiped when it is dropped, since it may hold a secret.
pub fn read(path: &Path, max_bytes: usize) -> Result<Zeroizing<String>, ConfigError> {
    read_bytes(path, max_bytes)
        .and_then(|bytes| decode(&bytes))
        .map_err(|what| ConfigError::new(format_args!("cannot read {}: {what}", path.display())))
}

fn read_bytes(path: &Path, max_bytes: usize) -> Result<Zeroizing<Vec<u8>>, String> {
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(path)
        .and_then(|file| file.take(max_bytes as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| error.to_string())?;
    if bytes.len() > max_bytes {
        return Err(format!(
            "it is larger than the limit of {} KiB; is it the right file?",
            max_bytes / 1024
        ));
    }
    Ok(bytes)
}

fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, String> {
    let decoded = Zeroizing::new(to_unicode(bytes));
    let text = decoded.trim_start_matches(BYTE_ORDER_MARK).trim_end_matches([CTRL_Z, '\0']);
    if text.contains('\0') {
        return Err("it is not text, or is UTF-32; save it as UTF-8".into());
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n").into())
}

/// Tells UTF-16 by its byte-order mark, or by the zero byte in its first character, which is nearly always an
/// ASCII one.
fn to_unicode(bytes: &[u8]) -> String {
    let to_unit = match bytes {
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let (pairs, odd_byte) = bytes.as_chunks();
    let characters = char::decode_utf16(pairs.iter().copied().map(to_unit)).map(Result::ok);
    let characters = characters.chain(odd_byte.iter().map(|_| None));
    characters.map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}
