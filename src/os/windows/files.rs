//! Private files and folders, by their access lists.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::{AsHandle, AsRawHandle};
use std::path::Path;
use std::ptr::null_mut;

use windows_sys::Win32::Foundation::{GENERIC_READ, GENERIC_WRITE};
use windows_sys::Win32::Storage::FileSystem::{
    CREATE_ALWAYS, CREATE_NEW, CreateDirectoryW, CreateFileW, FILE_ATTRIBUTE_NORMAL,
    FILE_CREATION_DISPOSITION, FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_REPARSE_POINT, FILE_GENERIC_WRITE,
    FILE_READ_ATTRIBUTES, FILE_SHARE_DELETE, FILE_SHARE_READ, FILE_SHARE_WRITE, FILE_TYPE_DISK,
    FILE_WRITE_DATA, GetFileType, OPEN_ALWAYS, READ_CONTROL, ReOpenFile, WRITE_DAC, WRITE_OWNER,
};

use super::places;
use super::security::{Descriptor, Owner, Ownership};
use super::win32::{check, own, wide};

/// Others may read, rename and delete a file that we have open, as they could on Unix.
const SHARE_ALL: u32 = FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE;

/// Windows locks no folder, so a file within it stands for it.
pub const LOCK_FILE: Option<&str> = Some("tunhop.lock");

/// Creates the missing folders of `path` as private ones. A folder that exists keeps its access list.
///
/// The system's state folder does not, since every user may make folders and files where that lies.
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    if !path.is_dir() {
        path.parent().filter(|parent| !parent.as_os_str().is_empty()).map_or(Ok(()), create_private_dir)?;
        let descriptor = Descriptor::private()?;
        // SAFETY: the name ends in a zero, and the descriptor outlives the call.
        let outcome = check(unsafe { CreateDirectoryW(wide(path).as_ptr(), &descriptor.attributes()) });
        outcome.or_else(|error| if path.is_dir() { Ok(()) } else { Err(error) })?;
    }
    if path == places::system_state_dir() { claim(path) } else { Ok(()) }
}

/// Makes a folder private and the administrators', unless another user has made it or anything in it.
fn claim(path: &Path) -> io::Result<()> {
    let claim_one = |path: &Path| {
        let object = open_for_security(path, READ_CONTROL | WRITE_DAC | WRITE_OWNER)?;
        if Owner::of(&object)? == Owner::Other {
            let fault = format!("{} belongs to another user", path.display());
            return Err(io::Error::new(ErrorKind::PermissionDenied, fault));
        }
        Descriptor::private()?.apply_to(&object, Ownership::Taken)
    };
    // Once the folder is private, nothing more can be put into it.
    claim_one(path)?;
    for entry in path.read_dir()? {
        match claim_one(&entry?.path()) {
            // A running node may have replaced the file meanwhile.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            outcome => outcome?,
        }
    }
    Ok(())
}

/// Creates a private file, and fails if `path` exists.
pub fn create_new_private(path: &Path) -> io::Result<File> {
    open_private(path, GENERIC_WRITE, CREATE_NEW)
}

/// Opens a file to append to, which is private if it is new.
pub fn append_to_private(path: &Path) -> io::Result<File> {
    open_private(path, (FILE_GENERIC_WRITE & !FILE_WRITE_DATA) | FILE_READ_ATTRIBUTES, OPEN_ALWAYS)
}

/// Opens an empty file, and makes it private. That of another user cannot be changed, and keeps its list.
pub fn overwrite_private(path: &Path) -> io::Result<File> {
    open_private(path, GENERIC_WRITE, CREATE_ALWAYS).inspect(|file| _ = make_private_if_file(file))
}

/// Returns the file whose lock stands for one on `folder`.
pub fn open_to_lock(folder: &Path) -> io::Result<File> {
    open_private(&folder.join(LOCK_FILE.unwrap_or_default()), GENERIC_READ, OPEN_ALWAYS)
}

fn open_private(path: &Path, access: u32, disposition: FILE_CREATION_DISPOSITION) -> io::Result<File> {
    let descriptor = Descriptor::private()?;
    let name = wide(path);
    let attributes = descriptor.attributes();
    // SAFETY: the name ends in a zero, the descriptor outlives the call, and the handle is new.
    let handle = unsafe {
        own(CreateFileW(
            name.as_ptr(),
            access,
            SHARE_ALL,
            &attributes,
            disposition,
            FILE_ATTRIBUTE_NORMAL,
            null_mut(),
        ))
    };
    handle.map(File::from)
}

/// NTFS journals names by itself.
pub fn sync_folder(_folder: &Path) -> io::Result<()> {
    Ok(())
}

/// If `output` is redirected to a file, hides that file from other users.
pub fn make_private_if_file(output: impl AsHandle) -> io::Result<()> {
    let output = output.as_handle().as_raw_handle();
    // SAFETY: the handle is open.
    if unsafe { GetFileType(output) } != FILE_TYPE_DISK {
        return Ok(());
    }
    // SAFETY: the handle is open, and the result is a new one.
    let file = unsafe { own(ReOpenFile(output, READ_CONTROL | WRITE_DAC, SHARE_ALL, 0)) }?;
    Descriptor::private()?.apply_to(&file, Ownership::Kept)
}

/// Access lists are not examined, so no file draws a warning.
pub fn is_readable_by_all(_path: &Path) -> bool {
    false
}

/// Whether `path` belongs to this user.
pub fn is_own(path: &Path) -> bool {
    open_for_security(path, READ_CONTROL).and_then(|file| Owner::of(&file)).is_ok_and(Owner::is_this_process)
}

/// Opens a file, a folder or a link itself.
fn open_for_security(path: &Path, access: u32) -> io::Result<File> {
    let flags = FILE_FLAG_BACKUP_SEMANTICS | FILE_FLAG_OPEN_REPARSE_POINT;
    OpenOptions::new().access_mode(access).custom_flags(flags).open(path)
}
