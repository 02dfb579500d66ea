//! The layout of the UDP header (RFC 768).

pub const SOURCE_PORT_AT: usize = 0;
pub const DESTINATION_PORT_AT: usize = 2;
pub const LENGTH_AT: usize = 4;
pub const CHECKSUM_AT: usize = 6;
pub const HEADER_SIZE: usize = 8;

/// The value of the checksum field when the sender calculated none. Only IPv4 allows that.
pub const NO_CHECKSUM: u16 = 0;
