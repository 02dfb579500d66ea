//! This machine's clocks, name and users.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use windows_sys::Win32::System::SystemInformation::{
    ComputerNameDnsHostname, GetComputerNameExW, GetTickCount64,
};
use windows_sys::Win32::System::WindowsProgramming::QueryUnbiasedInterruptTime;

pub use super::security::is_elevated as is_root;
use super::win32::check;

/// The older console prints the codes for colours as they are.
pub const TERMINAL_HAS_COLORS: bool = false;

/// The time since boot has a resolution of 16 ms, so it is read once, and the performance counter goes on
/// from there.
static START: LazyLock<(Duration, Instant)> = LazyLock::new(|| {
    // SAFETY: the call has no preconditions.
    (Duration::from_millis(unsafe { GetTickCount64() }), Instant::now())
});

/// Returns the time since boot, with the time spent asleep.
pub fn uptime() -> Duration {
    let (since_boot, start) = *START;
    since_boot + start.elapsed()
}

/// Returns a time that stands still while the host sleeps.
pub fn time_awake() -> Duration {
    const TICKS_PER_MICROSECOND: u64 = 10;
    let mut ticks = 0;
    // SAFETY: the call writes one integer.
    unsafe { QueryUnbiasedInterruptTime(&raw mut ticks) };
    Duration::from_micros(ticks / TICKS_PER_MICROSECOND)
}

/// Returns the host name, which is empty if it cannot be read.
pub fn name() -> String {
    let mut name = [0; 256];
    let mut length = name.len() as u32;
    // SAFETY: the pointer and the length are those of `name`.
    let outcome =
        check(unsafe { GetComputerNameExW(ComputerNameDnsHostname, name.as_mut_ptr(), &raw mut length) });
    outcome.map(|()| String::from_utf16_lossy(&name[..length as usize])).unwrap_or_default()
}

pub fn is_under_sudo() -> bool {
    false
}

/// Puts advice that speaks of sudo into this system's words.
pub fn reword(advice: String) -> String {
    const WORDS: [(&str, &str); 5] = [
        ("`sudo tunhop", "`tunhop"),
        ("with sudo", "as administrator"),
        ("Without sudo", "Without elevation"),
        ("without sudo", "without elevation"),
        ("use sudo", "run this as administrator"),
    ];
    WORDS.iter().fold(advice, |advice, (on_unix, here)| advice.replace(on_unix, here))
}
