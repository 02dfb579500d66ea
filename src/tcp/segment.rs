//! Reads a segment, and writes one as an offloaded IP packet (RFC 9293 section 3.1).

use std::net::SocketAddr;

use super::options::Options;
use crate::packet::{IpHeader, Offload, Transport, build, checksum, field, ipv4, ipv6, tcp};

/// The two sockets of a connection, which are of the same family.
#[derive(Clone, Copy, Debug, Hash)]
pub struct Ends {
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

/// The fields of a TCP header, but for the ports and the checksum.
/// The urgent pointer is left out too, so urgent data is ordinary data (RFC 6093).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub sequence: u32,
    pub acknowledgment: u32,
    pub flags: u8,
    pub window: u16,
    pub options: Options,
}

/// An arriving segment, or several that were coalesced.
#[derive(Debug)]
pub struct Segment<'a> {
    pub(super) header: Header,
    pub(super) payload: &'a [u8],
}

/// The data of an outgoing packet.
#[derive(Clone, Copy, Default)]
pub struct Payload<'a> {
    pub pieces: [&'a [u8]; 2],
    /// The packet is cut into segments that each have this much of the data.
    pub segment_size: usize,
}

impl Ends {
    /// The most data and options that a segment can have in a packet of `mtu` bytes.
    pub fn max_segment_size(self, mtu: usize) -> usize {
        let ip_header_size = if self.local.is_ipv4() { ipv4::MIN_HEADER_SIZE } else { ipv6::HEADER_SIZE };
        mtu.saturating_sub(ip_header_size + tcp::MIN_HEADER_SIZE)
    }
}

impl<'a> Segment<'a> {
    /// Parses the bytes from the TCP header on. The caller has verified the checksum.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, payload) = bytes.split_at(tcp::header_size(bytes)?);
        let header = Header {
            sequence: tcp::sequence(header),
            acknowledgment: field::read_u32(header, tcp::ACKNOWLEDGMENT_AT),
            flags: header[tcp::FLAGS_AT],
            window: field::read_u16(header, tcp::WINDOW_AT),
            options: Options::parse(&header[tcp::MIN_HEADER_SIZE..]),
        };
        Some(Self { header, payload })
    }

    /// Whether this is the SYN with which a connection starts.
    pub fn is_opening(&self) -> bool {
        self.header.flags & (tcp::SYN | tcp::ACK | tcp::RST) == tcp::SYN
    }

    /// SEG.LEN, to which a SYN and a FIN each add one.
    pub(super) fn length(&self) -> u64 {
        self.payload.len() as u64
            + u64::from(self.header.has(tcp::SYN))
            + u64::from(self.header.has(tcp::FIN))
    }
}

impl Header {
    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// The header of a RST that has no ACK.
    pub fn reset(sequence: u32) -> Self {
        Self { sequence, flags: tcp::RST, ..Self::default() }
    }

    /// Replaces `out` with an unsummed packet from the local end, and returns the work that is left in it.
    pub fn emit(&self, ends: Ends, payload: Payload, out: &mut Vec<u8>) -> Offload {
        let ip = build::start_tcp(ends.local.ip(), ends.remote.ip(), out);
        out.resize(ip.size + tcp::MIN_HEADER_SIZE, 0);
        self.options.emit(out);
        self.write_fields(ends, &mut out[ip.size..]);
        let headers_size = out.len();
        for piece in payload.pieces {
            out.extend_from_slice(piece);
        }
        write_lengths(&ip, out);
        if out.len() - headers_size > payload.segment_size {
            Offload::Segments { transport: Transport::Tcp, start: ip.size, size: payload.segment_size }
        } else {
            Offload::unsummed(Transport::Tcp, ip.size)
        }
    }

    /// Fills the fixed part of `header`, which already has its options.
    fn write_fields(&self, ends: Ends, header: &mut [u8]) {
        field::write_u16(header, tcp::SOURCE_PORT_AT, ends.local.port());
        field::write_u16(header, tcp::DESTINATION_PORT_AT, ends.remote.port());
        field::write_u32(header, tcp::SEQUENCE_AT, self.sequence);
        field::write_u32(header, tcp::ACKNOWLEDGMENT_AT, self.acknowledgment);
        field::write_u16(header, tcp::WINDOW_AT, self.window);
        header[tcp::FLAGS_AT] = self.flags;
        tcp::set_header_size(header);
    }
}

/// Puts the packet's length into its IP header and into the sum of its pseudo-header.
fn write_lengths(ip: &IpHeader, packet: &mut [u8]) {
    ip.set_length(packet);
    let segment = &mut packet[ip.size..];
    let pseudo_header = checksum::pseudo_header(ip, segment.len());
    field::write_u16(segment, tcp::CHECKSUM_AT, pseudo_header);
}
