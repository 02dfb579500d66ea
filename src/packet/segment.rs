//! Cuts an offloaded packet into the packets that it stands for, as a network card would.

use super::ip::{self, IpHeader, TCP_CWR, TCP_FIN, TCP_FLAGS, TCP_PSH, Transport};
use super::{Offload, checksum};
use crate::overlay::DropReason;

/// A checked packet. One without `Offload::Segments` is its own only segment.
pub struct Segments<'a> {
    packet: &'a [u8],
    pub header: IpHeader,
    /// The unfinished checksum's start and offset.
    checksum: Option<(usize, usize)>,
    /// Set if there is more than one segment.
    cut: Option<Transport>,
    headers_size: usize,
    payload_size: usize,
}

impl<'a> Segments<'a> {
    pub fn new(offload: Offload, packet: &'a [u8]) -> Result<Self, DropReason> {
        let header = IpHeader::parse(packet)?;
        let mut segments =
            Self { packet, header, checksum: None, cut: None, headers_size: 0, payload_size: packet.len() };
        match offload {
            Offload::None => {}
            Offload::Checksum { start, offset } if start + offset + 2 <= packet.len() => {
                segments.checksum = Some((start, offset))
            }
            Offload::Segments { transport, start, size } if size > 0 && start >= header.size => {
                let transport_size = packet.get(start..).and_then(|segment| transport.header_size(segment));
                let headers_size = start + transport_size.ok_or(DropReason::Malformed)?;
                segments.checksum = Some((start, transport.checksum_offset()));
                if packet.len() > headers_size + size {
                    (segments.cut, segments.headers_size, segments.payload_size) =
                        (Some(transport), headers_size, size);
                }
            }
            _ => return Err(DropReason::Malformed),
        }
        Ok(segments)
    }

    pub fn count(&self) -> usize {
        (self.packet.len() - self.headers_size).div_ceil(self.payload_size)
    }

    /// The length of segment `index`.
    pub fn size(&self, index: usize) -> usize {
        (self.headers_size + self.payload_size).min(self.packet.len() - index * self.payload_size)
    }

    /// Whether a receiver could tell from the packet alone which checksum is unfinished.
    pub fn can_stay_unsummed(&self) -> bool {
        let implied = self
            .header
            .transport()
            .filter(|transport| transport.header_size(&self.packet[self.header.size..]).is_some());
        self.checksum.is_some()
            && self.checksum == implied.map(|transport| (self.header.size, transport.checksum_offset()))
    }

    /// Writes segment `index` to `out`, which has its `size`.
    pub fn write(&self, index: usize, out: &mut [u8], finish_checksum: bool) {
        let (headers, payload) = out.split_at_mut(self.headers_size);
        headers.copy_from_slice(&self.packet[..self.headers_size]);
        payload
            .copy_from_slice(&self.packet[self.headers_size + index * self.payload_size..][..payload.len()]);
        let Some((start, offset)) = self.checksum else { return };
        if let Some(transport) = self.cut {
            if self.header.source.is_ipv4() {
                checksum::write(out, 4, checksum::read(out, 4).wrapping_add(index as u16));
            }
            self.header.set_length(out);
            let is_last = self.headers_size + (index + 1) * self.payload_size >= self.packet.len();
            let segment = &mut out[start..];
            ip::resize_transport(transport, segment, self.packet.len() - start);
            if transport == Transport::Tcp {
                let sequence = ip::tcp_sequence(segment).wrapping_add((index * self.payload_size) as u32);
                segment[4..8].copy_from_slice(&sequence.to_be_bytes());
                segment[TCP_FLAGS] &=
                    !(if index > 0 { TCP_CWR } else { 0 } | if is_last { 0 } else { TCP_FIN | TCP_PSH });
            }
        }
        if finish_checksum {
            checksum::finish(&mut out[start..], offset);
        }
    }
}

/// For a device without offload: each finished packet, built in `scratch` where it must be.
pub fn for_each_wire_packet(
    offload: Offload,
    packet: &[u8],
    scratch: &mut Vec<u8>,
    mut each: impl FnMut(&[u8]),
) -> Result<(), DropReason> {
    if offload == Offload::None {
        each(packet);
        return Ok(());
    }
    let segments = Segments::new(offload, packet)?;
    for index in 0..segments.count() {
        scratch.resize(segments.size(index), 0);
        segments.write(index, scratch, true);
        each(scratch);
    }
    Ok(())
}
