//! Reads a user's file as text, however their editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use zeroize::Zeroizing;

use super::ConfigError;

/// Bytes that are not UTF-8 become U+FFFD. That does no harm in a comment, and is refused in a value.
pub fn read(path: &Path, max_bytes: usize) -> Result<Zeroizing<String>, ConfigError> {
    let fault = |what: &dyn std::fmt::Display| {
        ConfigError::new(format_args!("cannot read {}: {what}", path.display()))
    };
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(path)
        .and_then(|file| file.take(max_bytes as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| fault(&error))?;
    if bytes.len() > max_bytes {
        return Err(fault(&format_args!(
            "it is larger than the limit of {} KiB; is it the right file?",
            max_bytes / 1024
        )));
    }
    // A byte-order mark overrules this guess.
    let guess = match bytes[..] {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let decoded = guess.decode(&bytes).0;
    // Ctrl-Z ends the files of some DOS and Windows tools.
    let text = decoded.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
    if text.contains('\0') {
        return Err(fault(&"it is not text, or is UTF-32; save it as UTF-8"));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n").into())
}
