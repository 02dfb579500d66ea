//! What is left undone in a packet, and the header by which a TUN says so (virtio 1.2 section 5.1.6).

use super::ip::Transport;
use crate::overlay::DropReason;

const NEEDS_CHECKSUM: u8 = 1;
const GSO_TCP_V4: u8 = 1;
const GSO_TCP_V6: u8 = 4;
const GSO_UDP: u8 = 5;
const GSO_ECN: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offload {
    /// A finished packet.
    None,
    /// The checksum of all from `start` on is missing; the field at `start + offset` holds only
    /// the pseudo-header's sum.
    Checksum { start: usize, offset: usize },
    /// As `Checksum`, and the payload is that of several packets, `size` bytes for each.
    Segments { transport: Transport, start: usize, size: usize },
}

impl Offload {
    pub const HEADER_SIZE: usize = 10;
    /// The header, and the longest IPv6 packet.
    pub const MAX_READ: usize = Self::HEADER_SIZE + 40 + 65535;

    pub fn parse(header: &[u8; Self::HEADER_SIZE]) -> Result<Self, DropReason> {
        let field = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
        let (size, start, offset) = (field(4), field(6), field(8));
        match (header[0] & NEEDS_CHECKSUM != 0, header[1] & !GSO_ECN) {
            (false, 0) => Ok(Self::None),
            (true, 0) => Ok(Self::Checksum { start, offset }),
            (true, GSO_TCP_V4 | GSO_TCP_V6) => Ok(Self::Segments { transport: Transport::Tcp, start, size }),
            (true, GSO_UDP) => Ok(Self::Segments { transport: Transport::Udp, start, size }),
            _ => Err(DropReason::Malformed),
        }
    }

    /// For what is left of a frame once its first `size` bytes are taken off.
    pub fn without(mut self, size: usize) -> Result<Self, DropReason> {
        if let Self::Checksum { start, .. } | Self::Segments { start, .. } = &mut self {
            *start = start.checked_sub(size).ok_or(DropReason::Malformed)?;
        }
        Ok(self)
    }

    pub fn emit(self, packet: &[u8]) -> [u8; Self::HEADER_SIZE] {
        self.emit_behind(0, packet)
    }

    /// For a packet that follows a link's header of `before` bytes.
    pub fn emit_behind(self, before: usize, packet: &[u8]) -> [u8; Self::HEADER_SIZE] {
        let (kind, fields) = match self {
            Self::None => return [0; Self::HEADER_SIZE],
            Self::Checksum { start, offset } => (0, [0, 0, before + start, offset]),
            Self::Segments { transport, start, size } => {
                let kind = match transport {
                    Transport::Udp => GSO_UDP,
                    Transport::Tcp if packet[0] >> 4 == 4 => GSO_TCP_V4,
                    Transport::Tcp => GSO_TCP_V6,
                };
                let headers = start + transport.header_size(&packet[start..]).unwrap_or_default();
                (kind, [before + headers, size, before + start, transport.checksum_offset()])
            }
        };
        let mut header = [NEEDS_CHECKSUM, kind, 0, 0, 0, 0, 0, 0, 0, 0];
        for (bytes, field) in header[2..].chunks_exact_mut(2).zip(fields) {
            bytes.copy_from_slice(&(field as u16).to_ne_bytes());
        }
        header
    }
}
