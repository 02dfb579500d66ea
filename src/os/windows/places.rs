//! The usual places of configuration and state on Windows.
//!
//! A control socket is a pipe that is named after its path, so a runtime folder holds nothing.

use std::env;
use std::path::PathBuf;
use std::ptr::null_mut;

use windows_sys::Win32::System::Com::CoTaskMemFree;
use windows_sys::Win32::UI::Shell::{
    FOLDERID_LocalAppData, FOLDERID_ProgramData, FOLDERID_ProgramFiles, FOLDERID_System, KF_FLAG_DONT_VERIFY,
    SHGetKnownFolderPath,
};
use windows_sys::core::GUID;

use super::win32::from_wide;

pub fn hosts_file() -> PathBuf {
    folder(&FOLDERID_System, r"C:\Windows\System32").join(r"drivers\etc\hosts")
}

/// Returns the file that the system's service reads, if it is there.
pub fn system_config() -> PathBuf {
    system_state_dir().join("tunhop.yaml")
}

/// Returns the place for a copy of the program that only administrators can replace.
pub fn system_program() -> PathBuf {
    folder(&FOLDERID_ProgramFiles, r"C:\Program Files").join(r"tunhop\tunhop.exe")
}

pub fn system_state_dir() -> PathBuf {
    folder(&FOLDERID_ProgramData, r"C:\ProgramData").join("tunhop")
}

/// Returns the state folder of a user who is not elevated. It does not roam, since a key belongs to one host.
pub fn user_state_dir() -> Option<PathBuf> {
    Some(known_folder(&FOLDERID_LocalAppData)?.join("tunhop"))
}

pub fn system_runtime_dir() -> PathBuf {
    system_state_dir()
}

pub fn user_runtime_dir() -> PathBuf {
    user_state_dir().unwrap_or_else(|| env::temp_dir().join("tunhop"))
}

/// Returns the further folders in which this user's own node may have its socket.
pub fn own_runtime_dirs() -> Vec<PathBuf> {
    Vec::new()
}

/// Another account on this host, with its usual places.
pub struct Account {
    pub name: String,
    pub state_dir: PathBuf,
    pub runtime_dirs: [PathBuf; 1],
}

/// Returns the account of an elevated user as it is without elevation.
pub fn other_accounts() -> Vec<Account> {
    let account = || {
        Some(Account {
            name: env::var("USERNAME").ok()?,
            state_dir: user_state_dir()?,
            runtime_dirs: [user_runtime_dir()],
        })
    };
    account().filter(|_| super::host::is_root()).into_iter().collect()
}

fn folder(id: &GUID, usual: &str) -> PathBuf {
    known_folder(id).unwrap_or_else(|| usual.into())
}

/// This asks the system and not the variables, which a user can set for the programs that they elevate.
fn known_folder(id: &GUID) -> Option<PathBuf> {
    let mut text = null_mut();
    // SAFETY: on success the call returns a string that ends in a zero. The pointer is ours to
    // free either way.
    let path = unsafe {
        let has_succeeded =
            SHGetKnownFolderPath(id, KF_FLAG_DONT_VERIFY as u32, null_mut(), &raw mut text) == 0;
        let path = has_succeeded.then(|| PathBuf::from(from_wide(text)));
        CoTaskMemFree(text.cast());
        path
    };
    path.filter(|path| path.is_absolute())
}
