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

/// A packet that has been checked against its offload.
/// One without `Offload::Segments` is its own only segment.
pub struct Segments<'a> {
    packet: &'a [u8],
    pub header: IpHeader,
    checksum: Option<PendingChecksum>,
    /// The transport whose header differs between the segments, if there is more than one.
    cut_transport: Option<Transport>,
    /// The size of the headers that each segment repeats. It is zero if there is only one segment.
    headers_size: usize,
    /// The bytes behind those headers in each segment but the last.
    payload_size: usize,
}

impl<'a> Segments<'a> {
    /// Checks the IP header, and that `offload` makes sense for the packet.
    pub fn parse(offload: Offload, packet: &'a [u8]) -> Result<Self, PacketError> {
        let header = IpHeader::parse(packet)?;
        let mut segments = Self {
            packet,
            header,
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
        Ok(segments)
    }

    #[inline]
    pub fn count(&self) -> usize {
        (self.packet.len() - self.headers_size).div_ceil(self.payload_size)
    }

    /// The length of segment `index`. Only the last can be shorter than the first.
    #[inline]
    pub fn size(&self, index: usize) -> usize {
        (self.headers_size + self.payload_size).min(self.packet.len() - index * self.payload_size)
    }

    /// Whether the segments are unsummed, and a receiver could tell from each alone where its checksum is.
    #[inline]
    pub fn can_stay_unsummed(&self) -> bool {
        let Some(pending) = self.checksum else { return false };
        let Some(transport) = self.header.transport() else { return false };
        let implied = PendingChecksum { start: self.header.size, offset: transport.checksum_offset() };
        pending == implied && transport.header_size(&self.packet[self.header.size..]).is_some()
    }

    /// Writes segment `index` to `out`, which has the segment's `size`.
    /// An unfinished checksum stays unfinished.
    pub fn write(&self, index: usize, out: &mut [u8]) {
        let (headers, payload) = out.split_at_mut(self.headers_size);
        let payload_at = self.headers_size + index * self.payload_size;
        headers.copy_from_slice(&self.packet[..self.headers_size]);
        payload.copy_from_slice(&self.packet[payload_at..][..payload.len()]);
        if let Some(transport) = self.cut_transport
            && let Some(PendingChecksum { start, .. }) = self.checksum
        {
            self.adjust_ip_header(index, out);
            checksum::resize_unsummed(transport, &mut out[start..], self.packet.len() - start);
            if transport == Transport::Tcp {
                self.adjust_tcp_header(index, &mut out[start..]);
            }
        }
    }

    /// Finishes the checksum, if it is unfinished, of a segment that `write` has made.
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
        let is_last = self.headers_size + (index + 1) * self.payload_size >= self.packet.len();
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
        segments.write(index, scratch);
        segments.finish_checksum(scratch);
        each(scratch);
    }
    Ok(())
}
