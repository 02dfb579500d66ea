//! Files, users, processes and signals on Linux and macOS.

pub mod dns;
pub mod files;
pub mod host;
#[cfg_attr(target_os = "linux", path = "inspection_linux.rs")]
#[cfg_attr(target_os = "macos", path = "inspection_macos.rs")]
pub mod inspection;
pub mod interruption;
pub mod local_socket;
pub mod other_process;
pub mod places;
pub mod signals;
pub mod this_process;
