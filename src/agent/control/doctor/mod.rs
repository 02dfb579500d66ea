//! Finds what may be wrong with a node or its host, each with a remedy, for `tunhop doctor`.

mod examination;
#[cfg_attr(portable, path = "host_portable.rs")]
mod host;
mod host_firewall;
mod multicast;
mod nat;
#[cfg_attr(target_os = "linux", path = "remedies/linux.rs")]
#[cfg_attr(target_os = "macos", path = "remedies/macos.rs")]
#[cfg_attr(windows, path = "remedies/windows.rs")]
mod remedies;
mod urgent;
mod versions;

pub use self::examination::Examination;
pub use self::host::examine_host;
pub use self::urgent::urgent_problems;
