//! Files that only their owner may read, written so that a crash leaves the old or the new.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

const PRIVATE_FILE: u32 = 0o600;

/// Creates what is missing of `path`. A folder that exists keeps its mode.
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// As `create_private_dir`, for a place such as /tmp where another user could have made it first.
pub fn create_own_dir(path: &Path) -> io::Result<()> {
    create_private_dir(path)?;
    if fs::symlink_metadata(path)?.uid() != super::host::user_id() {
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, "it belongs to another user"));
    }
    Ok(())
}

/// Options for writing that create a file private.
pub fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).mode(PRIVATE_FILE);
    options
}

/// Replaces `path`, or creates it.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    publish(path, content, |draft| fs::rename(draft, path))
}

/// Fails if `path` exists.
pub fn create_new(path: &Path, content: &[u8]) -> io::Result<()> {
    publish(path, content, |draft| fs::hard_link(draft, path))
}

fn publish(
    path: &Path,
    content: &[u8],
    put_in_place: impl FnOnce(&Path) -> io::Result<()>,
) -> io::Result<()> {
    let draft: PathBuf = path.with_added_extension("tunhop-draft");
    // One may be left from a crash.
    fs::remove_file(&draft).ok();
    let mut file = private().create_new(true).open(&draft)?;
    let outcome = file.write_all(content).and_then(|()| file.sync_all()).and_then(|()| put_in_place(&draft));
    fs::remove_file(&draft).ok();
    outcome?;
    File::open(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))?
        .sync_all()
}

/// If `output` is redirected to a file, hides that file from other users.
pub fn make_private_if_file(output: impl AsFd) -> io::Result<()> {
    let file = File::from(output.as_fd().try_clone_to_owned()?);
    if file.metadata()?.is_file() {
        file.set_permissions(Permissions::from_mode(PRIVATE_FILE))
    } else {
        Ok(())
    }
}

pub fn make_private(path: &Path) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(PRIVATE_FILE))
}

pub fn is_readable_by_all(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|metadata| metadata.is_file() && metadata.mode() & 0o004 != 0)
}
