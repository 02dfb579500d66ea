//! Reads the mesh secret from `TUNHOP_SECRET` or from its file.

use std::path::Path;

use zeroize::Zeroizing;

use super::keys::Keys;
use super::{ConfigError, text};
use crate::os::files;
use crate::trust::Secret;

const VARIABLE: &str = "TUNHOP_SECRET";
const MAX_FILE_SIZE: usize = 4096;

/// Returns the secret, if the user gave one. The variable beats `file`, unless a flag named the file.
pub fn read(
    keys: &Keys,
    file: Option<&Path>,
    warnings: &mut Vec<String>,
) -> Result<Option<Secret>, ConfigError> {
    if let Some(text) = keys.sources().variable(VARIABLE)
        && !keys.sources().has_flag_for("secret_file")
    {
        return text.parse().map(Some).map_err(|error| ConfigError::new(format_args!("{VARIABLE}: {error}")));
    }
    let Some(path) = file else { return Ok(None) };
    if files::is_readable_by_all(path) {
        warnings.push(format!("every user can read the secret; run `chmod 600 {}`", path.display()));
    }
    read_file(path).map(Some).map_err(|error| keys.fault("secret_file", error))
}

fn read_file(path: &Path) -> Result<Secret, String> {
    let text = text::read(path, MAX_FILE_SIZE)
        .map_err(|error| format!("{error}; `tunhop secret > FILE` makes a new mesh's secret"))?;
    let is_comment = |line: &str| line.trim_start().starts_with('#');
    let without_comments = Zeroizing::new(text.lines().filter(|line| !is_comment(line)).collect::<String>());
    without_comments.parse().map_err(|error| format!("{}: {error}", path.display()))
}
