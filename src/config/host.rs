//! The keys for what a node takes of its host: a folder, a control socket, threads, a TUN device and names.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::keys::Keys;
use super::{ConfigError, paths};
use crate::os::host;
use crate::os::local_socket::MAX_PATH as MAX_SOCKET_PATH;

/// IFNAMSIZ, less the terminator.
const MAX_DEVICE_NAME: usize = 15;
const MAX_THREADS: u64 = 64;
const MAX_DEFAULT_THREADS: usize = 8;

/// The `tun` section of a node that has a TUN device.
#[derive(Clone, Debug, PartialEq)]
pub struct TunSettings {
    pub name: String,
    /// Whether to ask the device for checksum and segmentation offload.
    pub offload: bool,
}

/// How the host's programs find members by name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum NameService {
    /// It is systemd-resolved where programs ask that, and otherwise /etc/hosts.
    Auto,
    Resolved,
    Hosts,
    #[default]
    Off,
}

/// Who may ask the node the questions that change nothing, beside its own user and root.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Readers {
    All,
    Owner,
}

pub fn readers(keys: &mut Keys) -> Result<Readers, ConfigError> {
    keys.choice("readers", &[("all", Readers::All), ("owner", Readers::Owner)])
}

/// Reads `names`. `auto` acts only for the host's main node, which has a TUN and the default state folder.
pub fn names(
    keys: &mut Keys,
    tun: Option<&TunSettings>,
    state_dir: &Path,
) -> Result<NameService, ConfigError> {
    use NameService::*;
    match keys.choice("names", &[("auto", Auto), ("resolved", Resolved), ("hosts", Hosts), ("off", Off)])? {
        Auto if tun.is_none() || paths::state_dir().as_deref() != Some(state_dir) => Ok(Off),
        Resolved | Hosts if tun.is_none() => Err(keys.fault(
            "names",
            "the host's programs reach members only through a TUN; enable `tun`, or write `auto`",
        )),
        service => Ok(service),
    }
}

pub fn state_dir(keys: &mut Keys) -> Result<PathBuf, ConfigError> {
    let folder = keys.path("state_dir", paths::state_dir())?;
    folder.ok_or_else(|| keys.fault("state_dir", "HOME is not set; name a folder"))
}

pub fn socket(keys: &mut Keys) -> Result<PathBuf, ConfigError> {
    match keys.path("socket", Some(paths::socket()))? {
        Some(path) if path.as_os_str().len() <= MAX_SOCKET_PATH => Ok(path),
        _ => Err(keys.fault(
            "socket",
            format_args!("the whole path must be at most {MAX_SOCKET_PATH} bytes long; pick a shorter one"),
        )),
    }
}

pub fn threads(keys: &mut Keys) -> Result<usize, ConfigError> {
    // The programs that make the traffic need the other half of the cores.
    let default = (host::cores() / 2).clamp(1, MAX_DEFAULT_THREADS);
    Ok(keys.within("threads", default as u64, 1..=MAX_THREADS)? as usize)
}

/// Reads the `tun` section. Returns `None` if the device is turned off.
pub fn tun(keys: &mut Keys) -> Result<Option<TunSettings>, ConfigError> {
    let is_enabled = keys.get("tun.enabled", true)?;
    let rule = format!("at most {MAX_DEVICE_NAME} letters, digits, `-`, `_` or `.`");
    let name = keys.checked("tun.name", "tunhop0".to_owned(), |name| is_device_name(name), &rule)?;
    let offload = keys.get("tun.offload", true)?;
    Ok(if is_enabled { Some(TunSettings { name, offload }) } else { None })
}

fn is_device_name(name: &str) -> bool {
    name.len() <= MAX_DEVICE_NAME
        && !name.starts_with('.')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}
