//! This machine's clocks, name and users.

use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

#[cfg(target_os = "linux")]
const CLOCK_WITH_SLEEP: ClockId = ClockId::CLOCK_BOOTTIME;
#[cfg(target_os = "linux")]
const CLOCK_WITHOUT_SLEEP: ClockId = ClockId::CLOCK_MONOTONIC;
#[cfg(target_os = "macos")]
const CLOCK_WITH_SLEEP: ClockId = ClockId::from_raw(libc::CLOCK_MONOTONIC_RAW);
#[cfg(target_os = "macos")]
const CLOCK_WITHOUT_SLEEP: ClockId = ClockId::from_raw(libc::CLOCK_UPTIME_RAW);

pub const ROOT_USER_ID: u32 = 0;
pub const TERMINAL_HAS_COLORS: bool = true;

/// Returns the time since boot, with the time spent asleep.
pub fn uptime() -> Duration {
    read(CLOCK_WITH_SLEEP)
}

/// Returns a time that stands still while the host sleeps.
pub fn time_awake() -> Duration {
    read(CLOCK_WITHOUT_SLEEP)
}

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).expect("every kernel that Rust runs on has these clocks").into()
}

/// Returns the host name, which is empty if it cannot be read.
pub fn name() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}

/// Returns the effective user id.
pub fn user_id() -> u32 {
    nix::unistd::geteuid().as_raw()
}

pub fn is_root() -> bool {
    user_id() == ROOT_USER_ID
}

pub fn is_under_sudo() -> bool {
    is_root() && std::env::var_os("SUDO_USER").is_some_and(|caller| caller != "root")
}

/// An account on this host.
pub struct User {
    pub id: u32,
    pub name: String,
    pub home: PathBuf,
}

/// Returns the accounts in /etc/passwd. The one that has called sudo comes first.
pub fn users() -> Vec<User> {
    let parse = |line: &str| match line.split(':').collect::<Vec<_>>()[..] {
        [name, _, id, _, _, home, _] => {
            Some(User { id: id.parse().ok()?, name: name.into(), home: home.into() })
        }
        _ => None,
    };
    let accounts = std::fs::read_to_string("/etc/passwd").unwrap_or_default();
    let mut users: Vec<_> = accounts.lines().filter_map(parse).collect();
    let caller = std::env::var("SUDO_USER").unwrap_or_default();
    // macOS keeps its people elsewhere.
    #[cfg(target_os = "macos")]
    if users.iter().all(|user| user.name != caller) {
        let found = nix::unistd::User::from_name(&caller).ok().flatten();
        users.extend(found.map(|user| User { id: user.uid.as_raw(), name: user.name, home: user.dir }));
    }
    users.sort_by_key(|user| user.name != caller);
    users
}

pub fn is_openwrt() -> bool {
    Path::new("/etc/openwrt_release").exists()
}

/// Puts advice that speaks of sudo into this system's words. OpenWrt has only root, and no sudo.
pub fn reword(advice: String) -> String {
    if is_openwrt() { advice.replace("`sudo tunhop", "`tunhop") } else { advice }
}
