//! The operating system's interfaces: devices, sockets, routes, namespaces, processes and files.
//!
//! All of the crate's `unsafe` code is in this folder. Only Linux is implemented.
#![allow(unsafe_code)]

#[cfg(not(target_os = "linux"))]
compile_error!("tunhop runs on Linux only");

pub mod aegis;
mod bpf;
pub mod descriptors;
pub mod error_queue;
pub mod file_watcher;
pub mod files;
pub mod host;
pub mod hosts;
mod ip_version;
pub mod memory;
pub mod multicast;
pub mod namespace;
pub mod netlink;
pub mod packet_socket;
pub mod ping;
pub mod poller;
pub mod privileges;
pub mod process;
pub mod read_ring;
pub mod shared_file;
pub mod socket_options;
pub mod tcp;
pub mod tun;
pub mod udp;
pub mod wiping;

pub use ip_version::IpVersion;
