//! Private files and folders, and atomic writes: a crash leaves either the old content or the new.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

pub use super::family::files::*;

/// Atomically replaces `path` with a private file, or creates it.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    write_atomically(path, content, |draft| fs::rename(draft, path))
}

/// Atomically creates a private file, and fails if `path` exists.
pub fn create_new(path: &Path, content: &[u8]) -> io::Result<()> {
    write_atomically(path, content, |draft| fs::hard_link(draft, path))
}

/// Atomically replaces `path` with a file of this `mode`, or creates it.
#[cfg(unix)]
pub fn replace_with_mode(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    write_atomically(path, content, |draft| {
        set_mode(draft, mode)?;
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
    let mut file = create_new_private(&draft)?;
    let finish = || {
        file.write_all(content)?;
        file.sync_all()?;
        // Windows replaces no file that is open for writing.
        drop(file);
        put_in_place(&draft)
    };
    let outcome = finish();
    fs::remove_file(&draft).ok();
    outcome?;
    // The new name is durable only once its folder is.
    sync_folder(folder_of(path))
}

/// Returns the folder that holds the file at `path`.
pub fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}
