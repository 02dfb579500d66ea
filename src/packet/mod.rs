//! IP, TCP, UDP and ICMP as checked views. Nothing here knows of the mesh.
//!
//! - Each protocol's offsets and numbers are named in its own file: [`ipv4`], [`ipv6`], [`tcp`], [`udp`],
//!   [`icmp`].
//! - [`IpHeader`] checks a packet of either family, and [`flow`] finds the flow that it belongs to.
//! - An [`Offload`] says what work the kernel has left undone in a packet. [`Segments`] does that work, and
//!   the [`Coalescer`] merges segments again.
//! - [`multicast`] sorts the packets that are for more than one host.
//! - [`build`] writes new packets, and [`icmp_error`] the errors about those that go nowhere.
//!
//! A function that takes both an `IpHeader` and bytes expects the bytes that the header was parsed from.

pub mod build;
pub mod checksum;
mod coalesce;
mod error;
pub mod field;
pub mod flow;
#[cfg(test)]
mod flow_tests;
pub mod fragment;
pub mod icmp;
pub mod icmp_error;
mod ip;
pub mod ipv4;
pub mod ipv6;
pub mod multicast;
mod offload;
#[cfg(test)]
mod offload_tests;
mod scope;
mod segment;
pub mod tcp;

mod transport;
pub mod udp;

pub use coalesce::{Coalescer, Mergeable};
pub use error::PacketError;
pub use ip::{Ecn, IpHeader};
pub use offload::Offload;
pub use scope::{Scope, is_local, local_ranges, restricted_ranges};
pub use segment::{Segments, for_each_finished_packet};

pub use transport::Transport;
