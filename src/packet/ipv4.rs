//! The layout of the IPv4 header (RFC 791 section 3.1).

use std::ops::Range;

use etherparse::checksum::Sum16BitWords;

use super::field;

/// The size of a header without options.
pub const MIN_HEADER_SIZE: usize = 20;
pub const TYPE_OF_SERVICE_AT: usize = 1;
pub const TOTAL_LENGTH_AT: usize = 2;
pub const IDENTIFICATION_AT: usize = 4;
/// The word that holds the flags and the fragment offset.
pub const FRAGMENTATION_AT: usize = 6;
pub const TTL_AT: usize = 8;
pub const CHECKSUM_AT: usize = 10;
pub const SOURCE_AT: usize = 12;
/// The source address, followed by the destination.
pub const ADDRESSES: Range<usize> = SOURCE_AT..20;

/// The flag in the fragmentation word that is set in every fragment but the last.
pub const MORE_FRAGMENTS: u16 = 0x2000;
/// The bits of the fragmentation word that hold the offset, in units of eight bytes.
pub const FRAGMENT_OFFSET_MASK: u16 = 0x1fff;

const VERSION: u8 = 4;

/// Whether the version field of `packet` says IPv4.
#[inline]
pub fn is_ipv4(packet: &[u8]) -> bool {
    packet.first().is_some_and(|first| first >> 4 == VERSION)
}

/// Recalculates the checksum of `header`, which is the whole header with its options.
#[inline]
pub fn refresh_checksum(header: &mut [u8]) {
    field::write_u16(header, CHECKSUM_AT, 0);
    // etherparse sums in the machine's byte order.
    let checksum = Sum16BitWords::new().add_slice(header).ones_complement();
    field::write_u16(header, CHECKSUM_AT, u16::from_be(checksum));
}
