//! The work that is left undone in a packet, and the virtio-net header by which a TUN says so
//! (virtio 1.2 section 5.1.6).

use super::{PacketError, Transport, ipv4, ipv6};

const FLAGS_AT: usize = 0;
const GSO_TYPE_AT: usize = 1;
const HEADERS_SIZE_AT: usize = 2;
const SEGMENT_SIZE_AT: usize = 4;
const CHECKSUM_START_AT: usize = 6;
const CHECKSUM_OFFSET_AT: usize = 8;

const FLAG_NEEDS_CHECKSUM: u8 = 1;

const GSO_NONE: u8 = 0;
const GSO_TCP_V4: u8 = 1;
const GSO_TCP_V6: u8 = 4;
const GSO_UDP: u8 = 5;
/// This bit of the GSO type says that the TCP header has CWR set.
const GSO_ECN: u8 = 0x80;

type VirtioHeader = [u8; Offload::HEADER_SIZE];

/// The work that a network card would still have to do on a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offload {
    /// The packet is finished.
    None,
    /// The checksum of all bytes from `start` on is missing.
    /// The field at `start + offset` holds only the pseudo-header's sum.
    Checksum { start: usize, offset: usize },
    /// The checksum of the transport at `start` is missing, and the payload is that of several packets,
    /// `size` bytes for each.
    Segments { transport: Transport, start: usize, size: usize },
}

impl Offload {
    pub const HEADER_SIZE: usize = 10;
    /// The most that one read from a TUN returns: the header, and the longest IPv6 packet.
    pub const MAX_READ: usize = Self::HEADER_SIZE + ipv6::HEADER_SIZE + u16::MAX as usize;

    /// Parses a virtio-net header. [`super::Segments`] checks the result against the packet.
    #[inline]
    pub fn from_header(header: &VirtioHeader) -> Result<Self, PacketError> {
        let needs_checksum = header[FLAGS_AT] & FLAG_NEEDS_CHECKSUM != 0;
        let start = read_field(header, CHECKSUM_START_AT);
        let size = read_field(header, SEGMENT_SIZE_AT);
        match header[GSO_TYPE_AT] & !GSO_ECN {
            GSO_NONE if !needs_checksum => Ok(Self::None),
            _ if !needs_checksum => Err(PacketError::Malformed),
            GSO_NONE => Ok(Self::Checksum { start, offset: read_field(header, CHECKSUM_OFFSET_AT) }),
            GSO_TCP_V4 | GSO_TCP_V6 => Ok(Self::Segments { transport: Transport::Tcp, start, size }),
            GSO_UDP => Ok(Self::Segments { transport: Transport::Udp, start, size }),
            _ => Err(PacketError::Malformed),
        }
    }

    /// The offload of a single unsummed packet, whose `transport` header is at `start`.
    #[inline]
    pub fn unsummed(transport: Transport, start: usize) -> Self {
        Self::Checksum { start, offset: transport.checksum_offset() }
    }

    /// The offload of the packet that is left of a frame once its link header is taken off.
    pub fn without(mut self, link_header_size: usize) -> Result<Self, PacketError> {
        if let Self::Checksum { start, .. } | Self::Segments { start, .. } = &mut self {
            *start = start.checked_sub(link_header_size).ok_or(PacketError::Malformed)?;
        }
        Ok(self)
    }

    /// Builds the virtio-net header for `packet`.
    #[inline]
    pub fn emit(self, packet: &[u8]) -> VirtioHeader {
        self.emit_behind(0, packet)
    }

    /// Builds the virtio-net header for a frame in which `packet` follows a link header.
    pub fn emit_behind(self, link_header_size: usize, packet: &[u8]) -> VirtioHeader {
        let mut header = [0; Self::HEADER_SIZE];
        match self {
            Self::None => {}
            Self::Checksum { start, offset } => {
                request_checksum(&mut header, link_header_size + start, offset)
            }
            Self::Segments { transport, start, size } => {
                request_checksum(&mut header, link_header_size + start, transport.checksum_offset());
                header[GSO_TYPE_AT] = match transport {
                    Transport::Udp => GSO_UDP,
                    Transport::Tcp if ipv4::is_ipv4(packet) => GSO_TCP_V4,
                    Transport::Tcp => GSO_TCP_V6,
                };
                let headers_size = start + transport.header_size(&packet[start..]).unwrap_or_default();
                write_field(&mut header, HEADERS_SIZE_AT, link_header_size + headers_size);
                write_field(&mut header, SEGMENT_SIZE_AT, size);
            }
        }
        header
    }
}

#[inline]
fn request_checksum(header: &mut VirtioHeader, start: usize, offset: usize) {
    header[FLAGS_AT] = FLAG_NEEDS_CHECKSUM;
    write_field(header, CHECKSUM_START_AT, start);
    write_field(header, CHECKSUM_OFFSET_AT, offset);
}

/// Reads a 16-bit field, which is in the machine's byte order.
#[inline]
fn read_field(header: &VirtioHeader, at: usize) -> usize {
    u16::from_ne_bytes([header[at], header[at + 1]]).into()
}

#[inline]
fn write_field(header: &mut VirtioHeader, at: usize, value: usize) {
    header[at..at + 2].copy_from_slice(&(value as u16).to_ne_bytes());
}
