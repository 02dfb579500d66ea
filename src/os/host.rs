//! Facts about this machine: its clock, randomness, name, users and processor.

use std::path::PathBuf;

use nix::time::{ClockId, clock_gettime};
use ring::rand::{SecureRandom, SystemRandom};

use crate::time::Time;

pub const ROOT_USER_ID: u32 = 0;

/// An account on this host.
pub struct User {
    pub id: u32,
    pub name: String,
    pub home: PathBuf,
}

/// Returns the time since boot.
///
/// This clock never steps, and it counts time spent asleep, so a laptop wakes with its old state expired.
pub fn now() -> Time {
    let since_boot =
        clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has had CLOCK_BOOTTIME since 2.6.39");
    Time::ZERO + since_boot.into()
}

/// Returns random bytes that are fit for keys.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("getrandom does not fail once the kernel has booted");
    bytes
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
    users.sort_by_key(|user| user.name != caller);
    users
}

/// Returns how many cores this process may use.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Whether AES-GCM runs in hardware, which also makes it constant-time.
pub fn has_fast_aes() -> bool {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    return std::arch::is_x86_feature_detected!("aes") && std::arch::is_x86_feature_detected!("pclmulqdq");
    #[cfg(target_arch = "aarch64")]
    return std::arch::is_aarch64_feature_detected!("aes")
        && std::arch::is_aarch64_feature_detected!("pmull");
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
    return false;
}

/// Whether libaegis uses the processor's AES instructions. On x86 it does so only together with AVX.
pub fn has_fast_aegis() -> bool {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    return has_fast_aes() && std::arch::is_x86_feature_detected!("avx");
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64")))]
    return has_fast_aes();
}

/// Whether the kernel is set to forward the packets of `link`, or that cannot be told.
pub fn may_forward_packets(link: &str) -> bool {
    let setting =
        |path: &str| std::fs::read_to_string(format!("/proc/sys/net/{path}")).map(|text| text.trim() != "0");
    // A host may lack IPv6, and only recent kernels have the last of these.
    setting(&format!("ipv4/conf/{link}/forwarding")).unwrap_or(true)
        || setting("ipv6/conf/all/forwarding").unwrap_or(false)
        || setting(&format!("ipv6/conf/{link}/force_forwarding")).unwrap_or(false)
}
