//! Coalescing (GRO): merges consecutive packets of one flow into an offloaded packet, the reverse of
//! `segment`.
//!
//! Only unsummed packets are merged. A finished checksum may be a wrong one, which the host must see.

use super::{IpHeader, Offload, PacketError, Transport, checksum, field, ipv4, ipv6, tcp, udp};

const MAX_SIZE: usize = u16::MAX as usize;
/// The most segments that are merged, for TCP too. It is the lowest UDP_MAX_SEGMENTS of any kernel.
const MAX_SEGMENTS: usize = 64;
/// An IPv4 header and a TCP header each take up to 60 bytes.
const MAX_HEADERS_SIZE: usize = 120;

type Headers = [u8; MAX_HEADERS_SIZE];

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
    buffer: Box<[u8]>,
    /// How many bytes of `buffer` are in use.
    length: usize,
    /// The first segment, unless nothing has been gathered.
    first: Option<FirstSegment>,
    /// How many segments have been gathered.
    segments: usize,
}

/// What the later segments of a merged packet must match.
struct FirstSegment {
    header: IpHeader,
    transport: Transport,
    /// The size of the IP header and the transport's header together.
    headers_size: usize,
    payload_size: usize,
    headers: Headers,
    /// The bits of the headers that are the same in every segment.
    fixed_bits: Headers,
}

impl FirstSegment {
    #[inline]
    fn new(header: IpHeader, transport: Transport, headers_size: usize, packet: &[u8]) -> Self {
        let mut fixed_bits = [u8::MAX; MAX_HEADERS_SIZE];
        let mut may_vary = |at: usize, size: usize| fixed_bits[at..at + size].fill(0);
        if header.is_ipv4() {
            may_vary(ipv4::TOTAL_LENGTH_AT, size_of::<u16>());
            may_vary(ipv4::IDENTIFICATION_AT, size_of::<u16>());
            may_vary(ipv4::CHECKSUM_AT, size_of::<u16>());
        } else {
            may_vary(ipv6::PAYLOAD_LENGTH_AT, size_of::<u16>());
        }
        may_vary(header.size + transport.checksum_offset(), size_of::<u16>());
        match transport {
            Transport::Udp => may_vary(header.size + udp::LENGTH_AT, size_of::<u16>()),
            Transport::Tcp => {
                may_vary(header.size + tcp::SEQUENCE_AT, size_of::<u32>());
                fixed_bits[header.size + tcp::FLAGS_AT] = !tcp::PSH;
            }
        }
        let mut headers = [0; MAX_HEADERS_SIZE];
        headers[..headers_size].copy_from_slice(&packet[..headers_size]);
        Self {
            header,
            transport,
            headers_size,
            payload_size: packet.len() - headers_size,
            headers,
            fixed_bits,
        }
    }

    /// Whether `next` is segment `index`, so that cutting the merged packet up again would give it back.
    #[inline]
    fn is_followed_by(&self, next: &[u8], index: usize) -> bool {
        let bytes = next[..self.headers_size].iter().zip(&self.headers).zip(&self.fixed_bits);
        let differences =
            bytes.fold(0, |differences, ((next, first), fixed)| differences | (next ^ first) & fixed);
        differences == 0 && self.continues_ip(next, index) && self.continues_sequence(next, index)
    }

    #[inline]
    fn continues_ip(&self, next: &[u8], index: usize) -> bool {
        if !self.header.is_ipv4() {
            return ipv6::HEADER_SIZE + usize::from(field::read_u16(next, ipv6::PAYLOAD_LENGTH_AT))
                == next.len();
        }
        let id = |packet| field::read_u16(packet, ipv4::IDENTIFICATION_AT);
        usize::from(field::read_u16(next, ipv4::TOTAL_LENGTH_AT)) == next.len()
            // The identification of a packet that cannot be fragmented means nothing (RFC 6864).
            && (!self.header.may_fragment || id(next) == id(&self.headers).wrapping_add(index as u16))
    }

    #[inline]
    fn continues_sequence(&self, next: &[u8], index: usize) -> bool {
        let sequence = |packet: &[u8]| tcp::sequence(&packet[self.header.size..]);
        self.transport == Transport::Udp
            || sequence(next) == sequence(&self.headers).wrapping_add((index * self.payload_size) as u32)
    }
}

impl Coalescer {
    pub fn new(mergeable: Mergeable) -> Self {
        Self { mergeable, buffer: vec![0; MAX_SIZE].into(), length: 0, first: None, segments: 0 }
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
        if self.append(packet, deliver) {
            return Ok(());
        }
        let transport = header.transport().ok_or(PacketError::Malformed)?;
        let segment = &packet[header.size..];
        let headers_size = header.size + transport.header_size(segment).ok_or(PacketError::Malformed)?;
        self.flush(deliver);
        if (headers_size + 1..MAX_SIZE).contains(&packet.len()) && self.can_start_with(transport, segment) {
            self.buffer[..packet.len()].copy_from_slice(packet);
            self.length = packet.len();
            self.first = Some(FirstSegment::new(header, transport, headers_size, packet));
            self.segments = 1;
        } else {
            deliver(Offload::unsummed(transport, header.size), packet);
        }
        Ok(())
    }

    /// Whether a packet of `size` bytes could be the next segment of the one being gathered.
    #[inline]
    pub fn may_append(&self, size: usize) -> bool {
        self.first.as_ref().is_some_and(|first| {
            let payload_size = size.saturating_sub(first.headers_size);
            (1..=first.payload_size).contains(&payload_size) && self.length + payload_size <= MAX_SIZE
        })
    }

    /// Takes an unsummed packet if it is the next segment, and returns whether it was. It then has the
    /// addresses, the ports and the flags of the first.
    #[inline]
    pub fn append(&mut self, packet: &[u8], deliver: &mut impl FnMut(Offload, &[u8])) -> bool {
        let Some(first) = self.first.as_ref().filter(|_| self.may_append(packet.len())) else { return false };
        let is_next = first.is_followed_by(packet, self.segments);
        if is_next {
            let (headers, payload) = packet.split_at(first.headers_size);
            self.buffer[self.length..][..payload.len()].copy_from_slice(payload);
            self.count_segment(headers, payload.len(), deliver);
        }
        is_next
    }

    /// Works like [`Self::append`], but has `decode` write the packet from `encoded` straight to its place.
    /// If the packet is not the next segment, it is left decoded in `encoded`.
    /// [`Self::may_append`] must hold for the packet's size.
    #[inline]
    pub fn append_decoded<E>(
        &mut self,
        encoded: &mut [u8],
        decode: impl FnOnce(&[u8], &mut [u8]) -> Result<(), E>,
        deliver: &mut impl FnMut(Offload, &[u8]),
    ) -> Result<bool, E> {
        let first = self.first.as_ref().expect("the caller has asked `may_append`");
        // The packet's headers land on the last bytes that were gathered, so those are put back afterwards.
        let place = &mut self.buffer[self.length - first.headers_size..][..encoded.len()];
        let mut saved = [0; MAX_HEADERS_SIZE];
        let saved = &mut saved[..first.headers_size];
        saved.copy_from_slice(&place[..first.headers_size]);
        let outcome = decode(encoded, place).map(|()| first.is_followed_by(place, self.segments));
        if let Ok(false) = outcome {
            encoded.copy_from_slice(place);
        }
        saved.swap_with_slice(&mut place[..first.headers_size]);
        if let Ok(true) = outcome {
            let headers = saved;
            self.count_segment(headers, encoded.len() - headers.len(), deliver);
        }
        outcome
    }

    /// Delivers what has been gathered.
    pub fn flush(&mut self, deliver: &mut impl FnMut(Offload, &[u8])) {
        let Some(FirstSegment { header, transport, headers_size, payload_size, .. }) = self.first else {
            return;
        };
        self.first = None;
        let gathered = &mut self.buffer[..self.length];
        let start = header.size;
        if self.segments == 1 {
            deliver(Offload::unsummed(transport, start), gathered);
        } else {
            header.set_length(gathered);
            let first_segment_size = headers_size + payload_size - start;
            checksum::resize_unsummed(transport, &mut gathered[start..], first_segment_size);
            deliver(Offload::Segments { transport, start, size: payload_size }, gathered);
        }
    }

    /// Whether `segment` is ordinary data, with no flag that a merged packet could not stand for, or that
    /// ends one.
    #[inline]
    fn can_start_with(&self, transport: Transport, segment: &[u8]) -> bool {
        match transport {
            Transport::Tcp => segment[tcp::FLAGS_AT] & !tcp::ECE == tcp::ACK,
            Transport::Udp => self.mergeable == Mergeable::TcpAndUdp,
        }
    }

    /// Counts a segment whose payload is in its place, and delivers the packet if no other can follow.
    #[inline]
    fn count_segment(
        &mut self,
        headers: &[u8],
        payload_size: usize,
        deliver: &mut impl FnMut(Offload, &[u8]),
    ) {
        let first = self.first.as_ref().expect("a segment has just been compared with the first");
        self.length += payload_size;
        self.segments += 1;
        let flags_at = first.header.size + tcp::FLAGS_AT;
        let is_pushed = first.transport == Transport::Tcp && headers[flags_at] & tcp::PSH != 0;
        if is_pushed {
            self.buffer[flags_at] |= tcp::PSH;
        }
        if is_pushed || payload_size < first.payload_size || self.segments == MAX_SEGMENTS {
            self.flush(deliver);
        }
    }
}
