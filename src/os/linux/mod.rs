//! The back end for Linux.

mod bpf;
pub mod daemon;
pub mod descriptors;
pub mod error_queue;
pub mod file_watcher;
pub mod folder_holder;
pub mod lease;
pub mod multicast;
pub mod namespace;
pub mod netlink;
pub mod network;
pub mod packet_socket;
pub mod poller;
pub mod privileges;
#[cfg_attr(not(io_uring), path = "../portable/read_ring.rs")]
pub mod read_ring;
pub mod socket_options;
pub mod tcp;
pub mod tun;
pub mod udp;
