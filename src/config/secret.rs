//! Reads the mesh secret from `TUNHOP_SECRET`, from its file, or from the state folder.

use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use super::keys::Keys;
use super::{ConfigError, joined, text};
use crate::os::files;
use crate::trust::{InvalidSecret, Mesh, Secret};

const VARIABLE: &str = "TUNHOP_SECRET";
const MAX_FILE_SIZE: usize = 4096;

pub fn stored_path(state_dir: &Path) -> PathBuf {
    state_dir.join("mesh.secret")
}

/// Returns the secret that `tunhop init` or `tunhop join` has stored, if one has.
pub fn stored(state_dir: &Path) -> Result<Option<Secret>, ConfigError> {
    let path = stored_path(state_dir);
    path.exists().then(|| read_file(&path).map_err(ConfigError::new)).transpose()
}

/// Returns the mesh that the folder has joined, by an invitation or by the secret.
pub fn stored_mesh(state_dir: &Path) -> Option<Mesh> {
    let of_invitation = joined::read(state_dir).ok().flatten().map(|invitation| invitation.mesh);
    of_invitation.or_else(|| Some(stored(state_dir).ok()??.mesh()))
}

/// Returns the secret, if the user gave one. The variable beats `file`, unless a flag named the file.
pub(super) fn read(
    keys: &Keys,
    file: Option<&Path>,
    warnings: &mut Vec<String>,
) -> Result<Option<Secret>, ConfigError> {
    if let Some(text) = keys.sources().variable(VARIABLE)
        && !keys.sources().has_flag_for("secret_file")
    {
        let fault = |error| match error {
            InvalidSecret::Invitation => {
                format!("{VARIABLE}: this is an invitation, not the secret; put it in {}", joined::VARIABLE)
            }
            error => format!("{VARIABLE}: {error}"),
        };
        return text.parse().map(Some).map_err(|error| ConfigError::new(fault(error)));
    }
    let Some(path) = file else { return Ok(None) };
    warnings.extend(doubt_about_file(path));
    read_file(path).map(Some).map_err(|error| keys.fault("secret_file", error))
}

/// Returns a warning if the secret's file is not private.
pub fn doubt_about_file(path: &Path) -> Option<String> {
    files::is_readable_by_all(path)
        .then(|| format!("every user can read the secret; run `chmod 600 {}`", path.display()))
}

pub fn read_file(path: &Path) -> Result<Secret, String> {
    let text = text::read(path, MAX_FILE_SIZE)
        .map_err(|error| format!("{error}; `tunhop secret > FILE` makes a new mesh's secret"))?;
    parse_file(&text).map_err(|error| format!("{}: {error}", path.display()))
}

/// Parses the text of a secret's file, which may have lines of comment.
pub fn parse_file(text: &str) -> Result<Secret, InvalidSecret> {
    let is_comment = |line: &str| line.trim_start().starts_with('#');
    Zeroizing::new(text.lines().filter(|line| !is_comment(line)).collect::<String>()).parse()
}
