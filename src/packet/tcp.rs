//! The layout of the TCP header (RFC 9293 section 3.1).

use super::field;

pub const SOURCE_PORT_AT: usize = 0;
pub const DESTINATION_PORT_AT: usize = 2;
pub const SEQUENCE_AT: usize = 4;
pub const ACKNOWLEDGMENT_AT: usize = 8;
const DATA_OFFSET_AT: usize = 12;
pub const FLAGS_AT: usize = 13;
pub const WINDOW_AT: usize = 14;
pub const CHECKSUM_AT: usize = 16;
/// The size of a header without options.
pub const MIN_HEADER_SIZE: usize = 20;

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const PSH: u8 = 0x08;
pub const ACK: u8 = 0x10;
pub const ECE: u8 = 0x40;
pub const CWR: u8 = 0x80;

/// The size of the header that `segment` starts with, if the size is valid and all of the header is there.
#[inline]
pub fn header_size(segment: &[u8]) -> Option<usize> {
    let words = segment.get(DATA_OFFSET_AT)? >> 4;
    let size = usize::from(words) * 4;
    if (MIN_HEADER_SIZE..=segment.len()).contains(&size) { Some(size) } else { None }
}

/// Makes `header`, which is a whole header with its options, state its size.
#[inline]
pub fn set_header_size(header: &mut [u8]) {
    let words = (header.len() / 4) as u8;
    header[DATA_OFFSET_AT] = words << 4;
}

/// The sequence number of a segment whose header is known to be there.
#[inline]
pub fn sequence(segment: &[u8]) -> u32 {
    field::read_u32(segment, SEQUENCE_AT)
}
