//! Facts about this machine: its clock, randomness, name, users and processor.

use std::ops::RangeInclusive;

use ring::rand::{SecureRandom, SystemRandom};

pub use super::family::host::*;
use crate::time::Time;

/// Ports that the system does not pick for its own sockets. Linux takes those from 32768 to 60999, and the
/// others from 49152 up (RFC 6335 section 6).
pub const UNPICKED_PORTS: RangeInclusive<u16> =
    if cfg!(target_os = "linux") { 61_000..=65_535 } else { 44_616..=49_151 };

/// Returns the time since boot.
///
/// This clock never steps, and it counts time spent asleep, so a laptop wakes with its old state expired.
pub fn now() -> Time {
    Time::ZERO + uptime()
}

/// Returns random bytes that are fit for keys.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the generator does not fail once the system has booted");
    bytes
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
