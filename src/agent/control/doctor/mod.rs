//! Finds what may be wrong with a node or its host, each with a remedy, for `tunhop doctor`.

mod examination;
mod host;
mod host_firewall;
mod multicast;
mod nat;
mod urgent;
mod versions;

pub use self::examination::Examination;
pub use self::host::examine_host;
pub use self::urgent::urgent_problems;
