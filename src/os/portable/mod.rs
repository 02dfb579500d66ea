//! The portable back end, on tun-rs, quinn-udp and mio.
//!
//! Systems share no way to wait for a TUN and a socket at once, nor to steer datagrams among sockets. So one
//! thread reads the `tun`, and another all `udp` sockets. They put what they read into a `packet_queue` for
//! each reader, and the `poller` waits for those queues. The threads above see what Linux would give them.
#![warn(dead_code, unused_imports)]

pub mod error_queue;
pub mod folder_holder;
pub mod multicast;
pub mod network;
mod packet_queue;
pub mod poller;
pub mod privileges;
pub mod read_ring;
pub mod socket_options;
pub mod tcp;
pub mod tun;
pub mod udp;
