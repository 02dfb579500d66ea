//! The kinds of frame, and the layout of the sealed ones.

use std::net::Ipv4Addr;
use std::ops::Range;

use super::{DropReason, KeyIndex};
use crate::trust::NodeId;

/// A sealed frame starts with its kind, the receiver's key index and a counter.
pub const HEADER_SIZE: usize = 8;
const KEY_INDEX: Range<usize> = 1..4;
const COUNTER: Range<usize> = 4..8;
pub const TAG_SIZE: usize = 16;
/// What sealing adds to a payload.
pub const OVERHEAD: usize = HEADER_SIZE + TAG_SIZE;
/// What relaying adds to a frame: a sealed [`RelayHeader`], and the frame's position among those that share
/// it.
pub const RELAY_OVERHEAD: usize = SEALED_RELAY_HEADER_SIZE + 1;
pub const SEALED_RELAY_HEADER_SIZE: usize = OVERHEAD + RelayHeader::SIZE;
/// This bit is set in the kinds that carry user data, so that the kernel can queue the others apart.
pub const DATA_BIT: u8 = 0x08;

/// A frame's first byte. Its high four bits are the protocol's version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Knock = 0x10,
    Cookie = 0x11,
    Initiation = 0x12,
    Response = 0x13,
    Finish = 0x14,
    Control = 0x15,
    /// A relay header, followed by a handshake or control frame.
    RelayedControl = 0x16,
    /// A piece of a frame without the data bit, which was too long for a link.
    ControlPiece = 0x17,
    Packet = 0x18,
    /// A TCP or UDP packet whose checksum covers only the pseudo-header. The tag guards the rest.
    UnsummedPacket = 0x19,
    /// A relay header, followed by a packet that is sealed end to end.
    RelayedPacket = 0x1a,
    /// A piece of a frame with the data bit.
    PacketPiece = 0x1b,
    /// A [`DetourHeader`] and a sealed packet. It travels in a relay frame for the member that is to pass it
    /// on.
    Detour = 0x1c,
}

impl Kind {
    /// Every kind, in the order of their bytes, which have no gaps.
    const ALL: [Self; 13] = [
        Self::Knock,
        Self::Cookie,
        Self::Initiation,
        Self::Response,
        Self::Finish,
        Self::Control,
        Self::RelayedControl,
        Self::ControlPiece,
        Self::Packet,
        Self::UnsummedPacket,
        Self::RelayedPacket,
        Self::PacketPiece,
        Self::Detour,
    ];

    /// Returns the kind of `frame`.
    #[inline]
    pub fn of(frame: &[u8]) -> Result<Self, DropReason> {
        let byte = *frame.first().ok_or(DropReason::Malformed)?;
        Self::ALL.get(usize::from(byte.wrapping_sub(Self::Knock as u8))).copied().ok_or(DropReason::Malformed)
    }
}

/// Returns the header of a sealed frame.
#[inline]
pub(super) fn header(kind: Kind, receiver: KeyIndex, counter: u32) -> [u8; HEADER_SIZE] {
    let mut header = [kind as u8; HEADER_SIZE];
    header[KEY_INDEX].copy_from_slice(&receiver.bytes());
    header[COUNTER].copy_from_slice(&counter.to_be_bytes());
    header
}

#[inline]
pub(super) fn counter(header: &[u8; HEADER_SIZE]) -> u32 {
    u32::from_be_bytes(header[COUNTER].try_into().expect("the field has four bytes"))
}

/// Returns the index under which the receiver keeps the key of a sealed frame.
pub fn key_index(frame: &[u8]) -> Result<KeyIndex, DropReason> {
    match *frame {
        [_kind, high, middle, low, ..] if frame.len() >= OVERHEAD => Ok(KeyIndex::from([high, middle, low])),
        _ => Err(DropReason::Malformed),
    }
}

/// What comes before the packet in a detour frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DetourHeader {
    /// The member that the packet is sealed for.
    pub destination: NodeId,
    /// The neighbour to which the end of the tunnel is to send it, whatever its own routes say.
    pub next_hop: NodeId,
}

impl DetourHeader {
    /// Returns the header and the packet of a detour frame, or `None` for any other frame.
    #[inline]
    pub fn parse(frame: &[u8]) -> Option<(Self, &[u8])> {
        let (&[kind, a, b, c, d, e, f, g, h], packet) = frame.split_first_chunk()?;
        let header = Self {
            destination: NodeId(Ipv4Addr::new(a, b, c, d)),
            next_hop: NodeId(Ipv4Addr::new(e, f, g, h)),
        };
        (kind == Kind::Detour as u8).then_some((header, packet))
    }

    pub fn emit(&self) -> [u8; 9] {
        let [a, b, c, d] = self.destination.0.octets();
        let [e, f, g, h] = self.next_hop.0.octets();
        [Kind::Detour as u8, a, b, c, d, e, f, g, h]
    }
}

/// All that a relay can read of what it carries. The segments of one packet each have a copy of the
/// same sealed relay header, so that a hop opens and seals it once for all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RelayHeader {
    pub source: NodeId,
    pub destination: NodeId,
    /// How many more relays may pass the frame on.
    pub hops_left: u8,
    /// How many frames share this header. Each has a counter of its own, counting up from the header's.
    pub frames: u8,
}

impl RelayHeader {
    pub const SIZE: usize = 10;

    pub fn parse(bytes: &[u8]) -> Result<Self, DropReason> {
        let &[a, b, c, d, e, f, g, h, hops_left, frames] = bytes else { return Err(DropReason::Malformed) };
        Ok(Self {
            source: NodeId(Ipv4Addr::new(a, b, c, d)),
            destination: NodeId(Ipv4Addr::new(e, f, g, h)),
            hops_left,
            frames,
        })
    }

    /// Returns the header that a relay passes on. It fails if no hops are left.
    pub fn one_hop_further(self) -> Result<Self, DropReason> {
        Ok(Self { hops_left: self.hops_left.checked_sub(1).ok_or(DropReason::HopLimit)?, ..self })
    }

    pub fn emit(&self) -> [u8; Self::SIZE] {
        let [a, b, c, d] = self.source.0.octets();
        let [e, f, g, h] = self.destination.0.octets();
        [a, b, c, d, e, f, g, h, self.hops_left, self.frames]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_is_read_from_its_own_byte_and_no_other_byte_is_a_kind() {
        let known: Vec<_> = (0..=u8::MAX).filter_map(|byte| Some((byte, Kind::of(&[byte]).ok()?))).collect();
        assert_eq!(known, Kind::ALL.map(|kind| (kind as u8, kind)));
    }
}
