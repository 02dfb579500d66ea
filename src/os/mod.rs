//! The operating system's side of things. Only Linux is implemented.
#![allow(unsafe_code)]

#[cfg(not(target_os = "linux"))]
compile_error!("tunhop runs on Linux only");

pub mod descriptors;
pub mod files;
pub mod host;
pub mod memory;
pub mod namespace;
pub mod netlink;
pub mod packet_socket;
pub mod ping;
pub mod poller;
pub mod privileges;
pub mod process;
pub mod tun;
pub mod udp;
