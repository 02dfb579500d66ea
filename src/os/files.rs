//! Private files and folders, and atomic writes: a crash leaves either the old content or the new.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use super::host;

const PRIVATE_FILE: u32 = 0o600;
const PRIVATE_DIR: u32 = 0o700;
const PUBLIC_DIR: u32 = 0o755;
const PUBLIC_SOCKET: u32 = 0o666;
const READABLE_BY_OTHERS: u32 = 0o004;

/// Creates the missing folders of `path` as private ones. A folder that exists keeps its mode.
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(PRIVATE_DIR).create(path)
}

/// Works like `create_private_dir`, but fails if another user owns the folder.
///
/// In a place such as /tmp, another user could have made it first.
pub fn create_own_dir(path: &Path) -> io::Result<()> {
    create_private_dir(path)?;
    if fs::symlink_metadata(path)?.uid() != host::user_id() {
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, "it belongs to another user"));
    }
    Ok(())
}

/// Creates a private folder, and fails if `path` exists.
pub fn create_new_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().mode(PRIVATE_DIR).create(path)
}

/// Returns options that open a file for writing, and make it private if they create it.
pub fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).mode(PRIVATE_FILE);
    options
}

/// Atomically replaces `path` with a private file, or creates it.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    write_atomically(path, content, |draft| fs::rename(draft, path))
}

/// Atomically creates a private file, and fails if `path` exists.
pub fn create_new(path: &Path, content: &[u8]) -> io::Result<()> {
    write_atomically(path, content, |draft| fs::hard_link(draft, path))
}

/// Atomically replaces `path` with a file of this `mode`, or creates it.
pub fn replace_with_mode(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    write_atomically(path, content, |draft| {
        fs::set_permissions(draft, Permissions::from_mode(mode))?;
        fs::rename(draft, path)
    })
}

/// Writes `content` to a draft beside `path`, and calls `put_in_place` with the draft once it is on the disk.
fn write_atomically(
    path: &Path,
    content: &[u8],
    put_in_place: impl FnOnce(&Path) -> io::Result<()>,
) -> io::Result<()> {
    let draft = path.with_added_extension("tunhop-draft");
    // A crash may have left an earlier draft.
    fs::remove_file(&draft).ok();
    let mut file = private().create_new(true).open(&draft)?;
    let finish = || {
        file.write_all(content)?;
        file.sync_all()?;
        put_in_place(&draft)
    };
    let outcome = finish();
    fs::remove_file(&draft).ok();
    outcome?;
    // The new name is durable only once its folder is.
    File::open(folder_of(path))?.sync_all()
}

/// Returns the folder that holds the file at `path`.
pub fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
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

/// Makes `path` readable and writable by its owner only.
pub fn make_private(path: &Path) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(PRIVATE_FILE))
}

/// Lets every user enter and list `folder`.
pub fn make_folder_public(folder: &Path) -> io::Result<()> {
    fs::set_permissions(folder, Permissions::from_mode(PUBLIC_DIR))
}

/// Lets every user who can reach `socket` connect to it.
pub fn make_socket_public(socket: &Path) -> io::Result<()> {
    fs::set_permissions(socket, Permissions::from_mode(PUBLIC_SOCKET))
}

/// Whether `path` is a regular file that every user may read.
pub fn is_readable_by_all(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|metadata| metadata.is_file() && metadata.mode() & READABLE_BY_OTHERS != 0)
}
