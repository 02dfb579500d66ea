//! Segmentation: cuts an offloaded packet into the packets that it stands for, as a network card would.

use super::{IpHeader, Offload, PacketError, Transport, checksum, field, ipv4, tcp};

const CHECKSUM_SIZE: usize = 2;

/// Where an unfinished checksum is.
#[derive(Clone, Copy, PartialEq, Eq)]
struct PendingChecksum {
    /// The checksum covers the packet from here on.
    start: usize,
    /// The checksum's field lies this far beyond `start`.
    offset: usize,
}

impl PendingChecksum {
    /// Whether this is the checksum of a TCP or UDP header that follows the IP header directly.
    #[inline]
    fn is_implied(self, header: &IpHeader, packet: &[u8]) -> bool {
        header.transport().is_some_and(|transport| {
            self == Self { start: header.size, offset: transport.checksum_offset() }
                && transport.header_size(&packet[header.size..]).is_some()
        })
    }
}

/// How a packet that has been checked against its offload divides into segments.
/// One without `Offload::Segments` is its own only segment. The methods expect the packet that was parsed.
pub struct Segments {
    packet_size: usize,
    pub header: IpHeader,
    /// Whether the segments are unsummed, and a receiver could tell from each alone where its checksum is.
    pub can_stay_unsummed: bool,
    checksum: Option<PendingChecksum>,
    /// The transport whose header differs between the segments, if there is more than one.
    cut_transport: Option<Transport>,
    /// The size of the headers that each segment repeats. It is zero if there is only one segment.
    headers_size: usize,
    /// The bytes behind those headers in each segment but the last.
    payload_size: usize,
}

impl Segments {
    /// Checks the IP header, and that `offload` makes sense for the packet.
    pub fn parse(offload: Offload, packet: &[u8]) -> Result<Self, PacketError> {
        let header = IpHeader::parse(packet)?;
        let mut segments = Self {
            packet_size: packet.len(),
            header,
            can_stay_unsummed: false,
            checksum: None,
            cut_transport: None,
            headers_size: 0,
            payload_size: packet.len(),
        };
        match offload {
            Offload::None => {}
            Offload::Checksum { start, offset } if start + offset + CHECKSUM_SIZE <= packet.len() => {
                segments.checksum = Some(PendingChecksum { start, offset });
            }
            Offload::Segments { transport, start, size } if size > 0 && start >= header.size => {
                let segment = packet.get(start..).ok_or(PacketError::Malformed)?;
                let headers_size = start + transport.header_size(segment).ok_or(PacketError::Malformed)?;
                segments.checksum = Some(PendingChecksum { start, offset: transport.checksum_offset() });
                if packet.len() > headers_size + size {
                    segments.cut_transport = Some(transport);
                    segments.headers_size = headers_size;
                    segments.payload_size = size;
                }
            }
            _ => return Err(PacketError::Malformed),
        }
        segments.can_stay_unsummed =
            segments.checksum.is_some_and(|pending| pending.is_implied(&header, packet));
        Ok(segments)
    }

    #[inline]
    pub fn count(&self) -> usize {
        (self.packet_size - self.headers_size).div_ceil(self.payload_size)
    }

    /// The length of segment `index`. Only the last can be shorter than the first.
    #[inline]
    pub fn size(&self, index: usize) -> usize {
        (self.headers_size + self.payload_size).min(self.packet_size - index * self.payload_size)
    }

    /// The length of all segments together.
    #[inline]
    pub fn total_size(&self) -> usize {
        self.packet_size + (self.count() - 1) * self.headers_size
    }

    /// Writes segment `index` to `out`, which has the segment's `size`.
    /// An unfinished checksum stays unfinished.
    pub fn write(&self, packet: &[u8], index: usize, out: &mut [u8]) {
        let (headers, payload) = out.split_at_mut(self.headers_size);
        let payload_at = self.headers_size + index * self.payload_size;
        headers.copy_from_slice(&packet[..self.headers_size]);
        payload.copy_from_slice(&packet[payload_at..][..payload.len()]);
        self.adjust_headers(index, out);
    }

    /// Calls `each` with every segment, without copying a payload.
    ///
    /// Each segment's headers are written over the end of the one before, so this destroys the packet. The
    /// original headers are kept in `template` meanwhile.
    #[inline]
    pub fn cut_in_place<E>(
        &self,
        packet: &mut [u8],
        template: &mut Vec<u8>,
        mut each: impl FnMut(&mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        packet[..self.headers_size].clone_into(template);
        for index in 0..self.count() {
            let segment = &mut packet[index * self.payload_size..][..self.size(index)];
            segment[..self.headers_size].copy_from_slice(template);
            self.adjust_headers(index, segment);
            each(segment)?;
        }
        Ok(())
    }

    /// Turns the packet's headers, with which `out` starts, into those of segment `index`.
    #[inline]
    fn adjust_headers(&self, index: usize, out: &mut [u8]) {
        if let Some(transport) = self.cut_transport
            && let Some(PendingChecksum { start, .. }) = self.checksum
        {
            self.adjust_ip_header(index, out);
            checksum::resize_unsummed(transport, &mut out[start..], self.packet_size - start);
            if transport == Transport::Tcp {
                self.adjust_tcp_header(index, &mut out[start..]);
            }
        }
    }

    /// Finishes the checksum, if it is unfinished, of one of the segments.
    #[inline]
    pub fn finish_checksum(&self, segment: &mut [u8]) {
        if let Some(PendingChecksum { start, offset }) = self.checksum {
            checksum::finish(&mut segment[start..], offset);
        }
    }

    fn adjust_ip_header(&self, index: usize, out: &mut [u8]) {
        if self.header.is_ipv4() {
            let id = field::read_u16(out, ipv4::IDENTIFICATION_AT).wrapping_add(index as u16);
            field::write_u16(out, ipv4::IDENTIFICATION_AT, id);
        }
        self.header.set_length(out);
    }

    /// Advances the sequence number, and leaves CWR only on the first segment, and FIN and PSH only on the
    /// last.
    fn adjust_tcp_header(&self, index: usize, segment: &mut [u8]) {
        let sequence = tcp::sequence(segment).wrapping_add((index * self.payload_size) as u32);
        field::write_u32(segment, tcp::SEQUENCE_AT, sequence);
        if index > 0 {
            segment[tcp::FLAGS_AT] &= !tcp::CWR;
        }
        let is_last = self.headers_size + (index + 1) * self.payload_size >= self.packet_size;
        if !is_last {
            segment[tcp::FLAGS_AT] &= !(tcp::FIN | tcp::PSH);
        }
    }
}

/// Calls `each` with every finished packet that `packet` stands for, as a device without offload needs them.
/// Those that must be built are built in `scratch`.
pub fn for_each_finished_packet(
    offload: Offload,
    packet: &[u8],
    scratch: &mut Vec<u8>,
    mut each: impl FnMut(&[u8]),
) -> Result<(), PacketError> {
    if offload == Offload::None {
        each(packet);
        return Ok(());
    }
    let segments = Segments::parse(offload, packet)?;
    for index in 0..segments.count() {
        scratch.resize(segments.size(index), 0);
        segments.write(packet, index, scratch);
        segments.finish_checksum(scratch);
        each(scratch);
    }
    Ok(())
}
