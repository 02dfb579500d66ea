//! The Internet checksum (RFC 1071) of TCP, UDP and ICMP.
//!
//! With checksum offload, a packet is *unsummed*: its checksum field holds only the sum of the pseudo-header,
//! and whoever sends it on a real link finishes the checksum.

use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;

use super::{IpHeader, Transport, field, udp};

/// Returns a ones' complement sum after one of its words has changed from `old` to `new` (RFC 1624).
#[inline]
pub fn replace_word(sum: u16, old: u16, new: u16) -> u16 {
    ones_complement_add(ones_complement_add(sum, !old), new)
}

#[inline]
fn ones_complement_add(left: u16, right: u16) -> u16 {
    let (sum, carry) = left.overflowing_add(right);
    sum + u16::from(carry)
}

/// Finishes the checksum of an unsummed `segment`, whose checksum field is at `offset`.
pub fn finish(segment: &mut [u8], offset: usize) {
    // Zero means "no checksum" in UDP, and is the same as all ones in TCP.
    let checksum = Sum16BitWords::new().add_slice(segment).to_ones_complement_with_no_zero();
    // etherparse sums in the machine's byte order.
    field::write_u16(segment, offset, u16::from_be(checksum));
}

/// Corrects the pseudo-header's sum in an unsummed `segment`, and UDP's length, after its size has changed.
#[inline]
pub fn resize_unsummed(transport: Transport, segment: &mut [u8], old_size: usize) {
    let checksum_at = transport.checksum_offset();
    let new_size = segment.len() as u16;
    let sum = replace_word(field::read_u16(segment, checksum_at), old_size as u16, new_size);
    field::write_u16(segment, checksum_at, sum);
    if transport == Transport::Udp {
        field::write_u16(segment, udp::LENGTH_AT, new_size);
    }
}

/// Returns the sum of the pseudo-header of a segment of `length` bytes that follows `header`.
pub fn pseudo_header(header: &IpHeader, length: usize) -> u16 {
    let mut sum =
        Sum16BitWords::new().add_2bytes([0, header.protocol.0]).add_2bytes((length as u16).to_be_bytes());
    for address in [header.source, header.destination] {
        sum = match address {
            IpAddr::V4(address) => sum.add_slice(&address.octets()),
            IpAddr::V6(address) => sum.add_slice(&address.octets()),
        };
    }
    u16::from_be(!sum.ones_complement())
}

/// Whether the finished checksum in `segment` is right. `pseudo_header` is zero for a protocol without one.
pub fn verifies(pseudo_header: u16, segment: &[u8]) -> bool {
    Sum16BitWords::new().add_2bytes(pseudo_header.to_be_bytes()).add_slice(segment).ones_complement() == 0
}
