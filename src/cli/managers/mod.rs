//! The systems that run a node at boot, behind one trait: systemd, OpenWrt's procd, launchd, and the Service
//! Control Manager of Windows.

#[cfg(unix)]
mod definition_file;
#[cfg_attr(target_os = "linux", path = "linux/mod.rs")]
#[cfg_attr(target_os = "macos", path = "launchd.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod host;
mod manager;
#[cfg(any(target_os = "macos", test))]
mod plist;
mod readiness;

pub use self::host::{NO_MANAGER, of_system, of_this_user};
pub use self::manager::{Autostart, Service};

/// Yields the services whose node this user may be asking about: the user's own, and then root's.
pub fn visible() -> impl Iterator<Item = Service> {
    of_this_user().filter(|own| !own.is_system()).into_iter().chain(of_system())
}
