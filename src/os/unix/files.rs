//! Private files and folders, by their modes.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use super::host;

const PRIVATE_FILE: u32 = 0o600;
const PRIVATE_DIR: u32 = 0o700;
const READABLE_BY_OTHERS: u32 = 0o004;
const WRITABLE_BY_OTHERS: u32 = 0o022;

/// A folder is locked itself, with no file in it.
pub const LOCK_FILE: Option<&str> = None;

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

/// Creates a private file, and fails if `path` exists.
pub fn create_new_private(path: &Path) -> io::Result<File> {
    private().create_new(true).open(path)
}

/// Opens a file to append to, which is private if it is new.
pub fn append_to_private(path: &Path) -> io::Result<File> {
    private().append(true).open(path)
}

/// Opens an empty file, and makes it private. That of another user cannot be changed, and keeps its mode.
pub fn overwrite_private(path: &Path) -> io::Result<File> {
    private().truncate(true).open(path).inspect(|file| _ = make_private_if_file(file))
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).mode(PRIVATE_FILE);
    options
}

/// Returns the file whose lock stands for one on `folder`.
pub fn open_to_lock(folder: &Path) -> io::Result<File> {
    File::open(folder)
}

/// Waits until the names in `folder` are on the disk.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

pub fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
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

/// Whether `path` is a regular file that every user may read.
pub fn is_readable_by_all(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|metadata| metadata.is_file() && metadata.mode() & READABLE_BY_OTHERS != 0)
}

/// Whether `path` belongs to this user.
pub fn is_own(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.uid() == host::user_id())
}

/// Whether only root can change or replace the file at `path`.
pub fn is_roots_alone(path: &Path) -> bool {
    let is_roots =
        |file: fs::Metadata| file.uid() == host::ROOT_USER_ID && file.mode() & WRITABLE_BY_OTHERS == 0;
    path.ancestors().all(|step| step.metadata().is_ok_and(is_roots))
}
