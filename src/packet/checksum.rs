//! The Internet checksum (RFC 1071), where offload leaves it unfinished.

use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;

use super::IpHeader;

pub fn read(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

pub fn write(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// A sum after one of its words has changed (RFC 1624).
pub fn replace_word(sum: u16, old: u16, new: u16) -> u16 {
    let add = |a: u16, b: u16| {
        let (sum, carried) = a.overflowing_add(b);
        sum + u16::from(carried)
    };
    add(add(sum, !old), new)
}

/// Completes the checksum of `segment`, whose field at `offset` holds the pseudo-header's sum.
pub fn finish(segment: &mut [u8], offset: usize) {
    // Zero means "no checksum" in UDP, and is the same as all ones in TCP.
    let checksum = Sum16BitWords::new().add_slice(segment).to_ones_complement_with_no_zero();
    segment[offset..offset + 2].copy_from_slice(&checksum.to_ne_bytes());
}

/// Recalculates the checksum of an IPv4 header.
pub fn refresh_ipv4(header: &mut [u8]) {
    write(header, 10, 0);
    let checksum = Sum16BitWords::new().add_slice(header).ones_complement();
    header[10..12].copy_from_slice(&checksum.to_ne_bytes());
}

/// The sum of the pseudo-header of a segment of `length` bytes that follows `header`.
pub fn pseudo_header(header: &IpHeader, length: usize) -> u16 {
    let start =
        Sum16BitWords::new().add_2bytes([0, header.protocol.0]).add_2bytes((length as u16).to_be_bytes());
    let sum = [header.source, header.destination].into_iter().fold(start, |sum, address| match address {
        IpAddr::V4(address) => sum.add_slice(&address.octets()),
        IpAddr::V6(address) => sum.add_slice(&address.octets()),
    });
    u16::from_be(!sum.ones_complement())
}

pub fn verifies(pseudo_header: u16, segment: &[u8]) -> bool {
    Sum16BitWords::new().add_2bytes(pseudo_header.to_be_bytes()).add_slice(segment).ones_complement() == 0
}
