//! Coalescing (GRO): merges consecutive packets of one flow into an offloaded packet, the reverse of
//! `segment`.
//!
//! Only unsummed packets are merged. A finished checksum may be a wrong one, which the host must see.

use std::ops::Range;

use super::transport::PORTS_SIZE;
use super::{IpHeader, Offload, PacketError, Transport, checksum, field, ipv4, ipv6, tcp};

const MAX_SIZE: usize = u16::MAX as usize;
/// The most segments that are merged, for TCP too. It is the lowest UDP_MAX_SEGMENTS of any kernel.
const MAX_SEGMENTS: usize = 64;

/// The transports of which the host can take several packets as one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mergeable {
    Tcp,
    /// This needs the UDP offload of a recent kernel.
    TcpAndUdp,
}

/// Merges packets, and hands them to a `deliver` function in the order in which they came.
pub struct Coalescer {
    mergeable: Mergeable,
    /// The packet being gathered: the first segment whole, and the payloads of the later ones.
    gathered: Vec<u8>,
    /// The shape of the first segment in `gathered`, unless that is empty.
    first: Option<Shape>,
    /// How many segments `gathered` holds.
    segments: usize,
}

/// How a TCP or UDP packet divides into headers and payload.
#[derive(Clone, Copy)]
struct Shape {
    header: IpHeader,
    transport: Transport,
    /// The size of the IP header and the transport's header together.
    headers_size: usize,
    payload_size: usize,
}

impl Shape {
    #[inline]
    fn of(header: IpHeader, packet: &[u8]) -> Option<Self> {
        let transport = header.transport()?;
        let headers_size = header.size + transport.header_size(&packet[header.size..])?;
        Some(Self { header, transport, headers_size, payload_size: packet.len() - headers_size })
    }

    #[inline]
    fn tcp_flags_at(&self) -> usize {
        self.header.size + tcp::FLAGS_AT
    }
}

impl Coalescer {
    pub fn new(mergeable: Mergeable) -> Self {
        Self { mergeable, gathered: Vec::with_capacity(MAX_SIZE), first: None, segments: 0 }
    }

    /// Delivers a packet whose checksum is finished, after whatever was gathered before it.
    pub fn push_finished(&mut self, packet: &[u8], deliver: &mut impl FnMut(Offload, &[u8])) {
        self.flush(deliver);
        deliver(Offload::None, packet);
    }

    /// Takes an unsummed TCP or UDP packet, which may then wait for its successors until the next `flush`.
    pub fn push_unsummed(
        &mut self,
        header: IpHeader,
        packet: &[u8],
        deliver: &mut impl FnMut(Offload, &[u8]),
    ) -> Result<(), PacketError> {
        let shape = Shape::of(header, packet).ok_or(PacketError::Malformed)?;
        let is_mergeable = self.is_mergeable(&shape, packet);
        let is_pushed = shape.transport == Transport::Tcp && packet[shape.tcp_flags_at()] & tcp::PSH != 0;

        if is_mergeable
            && let Some(first) = &self.first
            && self.is_next_segment(first, &shape, packet)
        {
            let is_short = shape.payload_size < first.payload_size;
            self.gathered.extend_from_slice(&packet[shape.headers_size..]);
            self.segments += 1;
            if is_pushed {
                self.gathered[shape.tcp_flags_at()] |= tcp::PSH;
            }
            if is_pushed || is_short || self.segments == MAX_SEGMENTS {
                self.flush(deliver);
            }
            return Ok(());
        }

        self.flush(deliver);
        if is_mergeable && !is_pushed {
            self.gathered.extend_from_slice(packet);
            self.first = Some(shape);
            self.segments = 1;
        } else {
            deliver(Offload::unsummed(shape.transport, header.size), packet);
        }
        Ok(())
    }

    /// Delivers what has been gathered.
    pub fn flush(&mut self, deliver: &mut impl FnMut(Offload, &[u8])) {
        let Some(Shape { header, transport, headers_size, payload_size }) = self.first.take() else { return };
        let start = header.size;
        if self.segments == 1 {
            deliver(Offload::unsummed(transport, start), &self.gathered);
        } else {
            header.set_length(&mut self.gathered);
            let first_segment_size = headers_size + payload_size - start;
            checksum::resize_unsummed(transport, &mut self.gathered[start..], first_segment_size);
            deliver(Offload::Segments { transport, start, size: payload_size }, &self.gathered);
        }
        self.gathered.clear();
    }

    /// Whether `packet` is ordinary data, with no flag that a merged packet could not stand for.
    #[inline]
    fn is_mergeable(&self, shape: &Shape, packet: &[u8]) -> bool {
        shape.payload_size > 0
            && match shape.transport {
                Transport::Tcp => packet[shape.tcp_flags_at()] & !(tcp::PSH | tcp::ECE) == tcp::ACK,
                Transport::Udp => self.mergeable == Mergeable::TcpAndUdp,
            }
    }

    /// Whether `next` can be appended so that cutting the result up again would give `next` back.
    fn is_next_segment(&self, first: &Shape, shape: &Shape, next: &[u8]) -> bool {
        let fits = shape.headers_size == first.headers_size
            && shape.header.size == first.header.size
            && shape.payload_size <= first.payload_size
            && self.gathered.len() + shape.payload_size <= MAX_SIZE;
        fits && self.continues_ip(&shape.header, next)
            && (first.transport == Transport::Udp || self.continues_tcp(first, next))
    }

    /// Compares the IP headers and the ports, leaving out the fields that segmentation recalculates.
    #[inline]
    fn continues_ip(&self, header: &IpHeader, next: &[u8]) -> bool {
        let same = |range: Range<usize>| self.gathered[range.clone()] == next[range];
        let ports_end = header.size + PORTS_SIZE;
        if !header.is_ipv4() {
            return same(0..ipv6::PAYLOAD_LENGTH_AT) && same(ipv6::NEXT_HEADER_AT..ports_end);
        }
        let first_id = field::read_u16(&self.gathered, ipv4::IDENTIFICATION_AT);
        let id_counts_up =
            field::read_u16(next, ipv4::IDENTIFICATION_AT) == first_id.wrapping_add(self.segments as u16);
        same(0..ipv4::TOTAL_LENGTH_AT)
            && same(ipv4::FRAGMENTATION_AT..ipv4::CHECKSUM_AT)
            && same(ipv4::SOURCE_AT..ports_end)
            // The identification of a packet that cannot be fragmented means nothing (RFC 6864).
            && (id_counts_up || !header.may_fragment)
    }

    /// Whether `next` has the next sequence number, and otherwise the same TCP header but for PSH and the
    /// checksum.
    #[inline]
    fn continues_tcp(&self, first: &Shape, next: &[u8]) -> bool {
        let gathered_payload_size = self.gathered.len() - first.headers_size;
        let first_header = &self.gathered[first.header.size..first.headers_size];
        let next_header = &next[first.header.size..first.headers_size];
        let same = |range: Range<usize>| first_header[range.clone()] == next_header[range];
        tcp::sequence(next_header) == tcp::sequence(first_header).wrapping_add(gathered_payload_size as u32)
            && same(tcp::ACKNOWLEDGMENT_AT..tcp::FLAGS_AT)
            && first_header[tcp::FLAGS_AT] == next_header[tcp::FLAGS_AT] & !tcp::PSH
            && same(tcp::WINDOW_AT..tcp::CHECKSUM_AT)
            && same(tcp::URGENT_POINTER_AT..first_header.len())
    }
}
