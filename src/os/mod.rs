//! The operating system's interfaces, behind one set of names. All of the crate's `unsafe` code is here.
//!
//! Packets move through one of two back ends, which have the same modules:
//!
//! - `linux` uses all that kernel has: offloads, groups of sockets, epoll and netlink.
//! - `portable` is built on tun-rs, quinn-udp and mio. Windows and macOS use it, and so does Linux with the
//!   feature of that name.
//!
//! Files, users, processes and signals come from one of two families, `unix` and `windows`. The files beside
//! this one are the same everywhere, or hold the types that both sides of a choice use.
#![allow(unsafe_code)]

#[cfg(not(any(target_os = "linux", target_os = "macos", windows)))]
compile_error!("tunhop runs on Linux, macOS and Windows");

pub mod aegis;
mod caller;
pub mod datagrams;
pub mod errors;
pub mod files;
pub mod host;
pub mod hosts;
mod ip_version;
pub mod links;
pub mod memory;
#[cfg(not(target_os = "linux"))]
mod no_procfs;
pub mod ping;
pub mod process;
pub mod reports;
pub mod shared_file;
mod signal;
pub mod wiping;

#[cfg(portable)]
mod portable;
#[cfg(portable)]
use self::portable as backend;

#[cfg(not(portable))]
mod linux;
#[cfg(not(portable))]
use self::linux as backend;

#[cfg(windows)]
mod windows;
#[cfg(windows)]
use self::windows as family;

#[cfg(unix)]
mod unix;
#[cfg(unix)]
use self::unix as family;

pub use self::backend::{
    error_queue, folder_holder, multicast, network, poller, privileges, read_ring, socket_options, tcp, tun,
    udp,
};
pub use self::caller::Caller;
pub use self::family::{dns, local_socket, places, signals};
pub use self::ip_version::IpVersion;
pub use self::signal::Signal;
// Only the modules that the portable back end does without use these.
#[cfg(not(portable))]
pub use self::linux::{daemon, descriptors, file_watcher, namespace, netlink, packet_socket};

/// Whether this is the portable back end, which has no offloads, bridges or installed routes.
pub const IS_PORTABLE: bool = cfg!(portable);

/// What a message calls this system, when it says what that lacks.
pub const NAME: &str = if cfg!(windows) {
    "Windows"
} else if cfg!(target_os = "macos") {
    "macOS"
} else if IS_PORTABLE {
    "the portable back end"
} else {
    "Linux"
};
