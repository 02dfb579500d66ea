//! IP fragments of both families (RFC 791 section 3.2, RFC 8200 section 4.5): reading one, and cutting a
//! packet into them.

use etherparse::IpNumber;

use super::ipv6::{extension, fragment_header};
use super::{IpHeader, field, ipv4, ipv6};

/// Offsets count units of this many bytes, so every fragment but the last carries a multiple of it.
pub const UNIT: usize = 8;

/// One fragment of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment<'a> {
    /// The identification that all fragments of the packet share.
    pub id: u32,
    /// Where `payload` belongs in the whole packet's payload, in bytes.
    pub offset: usize,
    /// Whether this is not the last fragment.
    pub has_more: bool,
    /// The protocol that the whole packet's payload starts with.
    pub protocol: IpNumber,
    pub payload: &'a [u8],
}

impl<'a> Fragment<'a> {
    /// Returns `None` for a whole packet. In IPv6 it finds only a fragment header that comes first.
    #[inline]
    pub fn parse(header: &IpHeader, packet: &'a [u8]) -> Option<Self> {
        if header.is_fragment {
            Some(Self::of_ipv4(header, packet))
        } else if !header.is_ipv4() && header.protocol == IpNumber::IPV6_FRAGMENTATION_HEADER {
            Self::parse_ipv6_header(&packet[header.size..])
        } else {
            None
        }
    }

    /// Reads a packet for which `header.is_fragment` holds.
    pub(super) fn of_ipv4(header: &IpHeader, packet: &'a [u8]) -> Self {
        let word = field::read_u16(packet, ipv4::FRAGMENTATION_AT);
        Self {
            id: field::read_u16(packet, ipv4::IDENTIFICATION_AT).into(),
            offset: usize::from(word & ipv4::FRAGMENT_OFFSET_MASK) * UNIT,
            has_more: word & ipv4::MORE_FRAGMENTS != 0,
            protocol: header.protocol,
            payload: &packet[header.size..],
        }
    }

    /// Parses `bytes`, which start with an IPv6 fragment header.
    pub(super) fn parse_ipv6_header(bytes: &'a [u8]) -> Option<Self> {
        let (header, payload) = bytes.split_first_chunk::<{ fragment_header::SIZE }>()?;
        let word = field::read_u16(header, fragment_header::FRAGMENTATION_AT);
        Some(Self {
            id: field::read_u32(header, fragment_header::IDENTIFICATION_AT),
            offset: usize::from(word & fragment_header::OFFSET_MASK),
            has_more: word & fragment_header::MORE_FRAGMENTS != 0,
            protocol: IpNumber(header[extension::NEXT_HEADER_AT]),
            payload,
        })
    }

    /// Whether this is the fragment that holds the transport's header.
    #[inline]
    pub fn is_first(&self) -> bool {
        self.offset == 0
    }

    /// Builds the packet that carries this fragment behind a copy of `ip_header`, whose parsed form is
    /// `header`.
    fn emit(&self, header: &IpHeader, ip_header: &[u8]) -> Vec<u8> {
        let mut packet = ip_header.to_vec();
        if header.is_ipv4() {
            let flags = if self.has_more { ipv4::MORE_FRAGMENTS } else { 0 };
            field::write_u16(&mut packet, ipv4::IDENTIFICATION_AT, self.id as u16);
            field::write_u16(&mut packet, ipv4::FRAGMENTATION_AT, flags | (self.offset / UNIT) as u16);
        } else {
            let flags = if self.has_more { fragment_header::MORE_FRAGMENTS } else { 0 };
            let mut inserted = [0; fragment_header::SIZE];
            inserted[extension::NEXT_HEADER_AT] = self.protocol.0;
            field::write_u16(&mut inserted, fragment_header::FRAGMENTATION_AT, self.offset as u16 | flags);
            field::write_u32(&mut inserted, fragment_header::IDENTIFICATION_AT, self.id);
            packet[ipv6::NEXT_HEADER_AT] = IpNumber::IPV6_FRAGMENTATION_HEADER.0;
            packet.extend_from_slice(&inserted);
        }
        packet.extend_from_slice(self.payload);
        header.set_length(&mut packet);
        packet
    }
}

/// Cuts a whole packet without extension headers into fragments of at most `mtu` bytes.
pub fn split(header: &IpHeader, packet: &[u8], mtu: usize, id: u32) -> impl Iterator<Item = Vec<u8>> {
    let (ip_header, payload) = packet.split_at(header.size);
    let piece_size = (mtu - header.size - fragment_header::SIZE) / UNIT * UNIT;
    payload.chunks(piece_size).enumerate().map(move |(index, piece)| {
        let offset = index * piece_size;
        let has_more = offset + piece_size < payload.len();
        Fragment { id, offset, has_more, protocol: header.protocol, payload: piece }.emit(header, ip_header)
    })
}

/// Builds a whole packet from the IP header of one of its fragments and its reassembled `payload`.
pub fn join(header: &IpHeader, fragment: &[u8], protocol: IpNumber, payload: &[u8]) -> Vec<u8> {
    let mut whole = [&fragment[..header.size], payload].concat();
    if header.is_ipv4() {
        field::write_u16(&mut whole, ipv4::FRAGMENTATION_AT, 0);
    } else {
        whole[ipv6::NEXT_HEADER_AT] = protocol.0;
    }
    header.set_length(&mut whole);
    whole
}
