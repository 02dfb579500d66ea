//! IP, TCP, UDP and ICMP as checked views: parsing, checksums, segmenting and coalescing.

pub mod checksum;
mod coalesce;
pub mod icmp;
pub mod ip;
mod offload;
#[cfg(test)]
mod offload_tests;
mod scope;
mod segment;

pub use coalesce::Coalescer;
pub use ip::{Ecn, IpHeader, Transport};
pub use offload::Offload;
pub use scope::{Scope, restricted_ranges};
pub use segment::{Segments, for_each_wire_packet};
