//! The usual places of configuration and state on Windows.
//!
//! A control socket is a pipe that is named after its path, so a runtime folder holds nothing.

use std::env;
use std::path::PathBuf;

pub fn hosts_file() -> PathBuf {
    folder("SystemRoot", r"C:\Windows").join(r"System32\drivers\etc\hosts")
}

/// Returns the file that the system's service reads, if it is there.
pub fn system_config() -> PathBuf {
    system_state_dir().join("tunhop.yaml")
}

/// Returns the place for a copy of the program that only administrators can replace.
pub fn system_program() -> PathBuf {
    folder("ProgramFiles", r"C:\Program Files").join(r"tunhop\tunhop.exe")
}

pub fn system_state_dir() -> PathBuf {
    folder("ProgramData", r"C:\ProgramData").join("tunhop")
}

/// Returns the state folder of a user who is not elevated. It does not roam, since a key belongs to one host.
pub fn user_state_dir() -> Option<PathBuf> {
    Some(PathBuf::from(env::var_os("LOCALAPPDATA")?).join("tunhop"))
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

fn folder(variable: &str, usual: &str) -> PathBuf {
    env::var_os(variable).map_or_else(|| usual.into(), PathBuf::from)
}
