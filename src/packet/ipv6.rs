//! The layout of the IPv6 header and its extension headers (RFC 8200 sections 3 and 4).

use std::ops::Range;

pub const HEADER_SIZE: usize = 40;
/// The byte that holds the low four bits of the traffic class, among them ECN's, in its own high four.
pub const TRAFFIC_CLASS_LOW_AT: usize = 1;
pub const PAYLOAD_LENGTH_AT: usize = 4;
pub const NEXT_HEADER_AT: usize = 6;
pub const HOP_LIMIT_AT: usize = 7;
/// The source address, followed by the destination.
pub const ADDRESSES: Range<usize> = 8..HEADER_SIZE;

/// Every extension header starts alike.
pub mod extension {
    pub const MIN_SIZE: usize = 8;
    pub const NEXT_HEADER_AT: usize = 0;
    pub const LENGTH_AT: usize = 1;
    /// In a routing header, this field counts the addresses that the packet has yet to visit.
    pub const SEGMENTS_LEFT_AT: usize = 3;

    /// The size of a hop-by-hop, routing or destination options header with this length field.
    #[inline]
    pub fn size(length: u8) -> usize {
        (usize::from(length) + 1) * 8
    }

    /// The size of an authentication header with this length field (RFC 4302 section 2.2).
    #[inline]
    pub fn authentication_size(length: u8) -> usize {
        (usize::from(length) + 2) * 4
    }
}

/// The fragment header (section 4.5).
pub mod fragment_header {
    pub const SIZE: usize = 8;
    /// The word that holds the fragment offset and the flags.
    pub const FRAGMENTATION_AT: usize = 2;
    pub const IDENTIFICATION_AT: usize = 4;
    /// The offset lies in the word's high bits, so this mask gives it in bytes.
    pub const OFFSET_MASK: u16 = 0xfff8;
    pub const MORE_FRAGMENTS: u16 = 0x0001;
}
