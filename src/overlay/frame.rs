//! The kinds of frame, and the layout of the sealed ones.

use std::net::Ipv4Addr;

use super::{DropReason, KeyIndex};
use crate::trust::NodeId;

/// Kind 1, the receiver's key index 3, counter 4.
pub const HEADER_SIZE: usize = 8;
pub const TAG_SIZE: usize = 16;
/// What sealing adds to a payload.
pub const OVERHEAD: usize = HEADER_SIZE + TAG_SIZE;
/// A sealed [`RelayHeader`], and the frame's position among those that share it.
pub const RELAY_OVERHEAD: usize = SEALED_RELAY_HEADER_SIZE + 1;
pub const SEALED_RELAY_HEADER_SIZE: usize = OVERHEAD + RelayHeader::SIZE;
/// Set in the kinds that carry user data, so that the kernel can queue the others apart.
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
    RelayedControl = 0x16,
    ControlPiece = 0x17,
    Packet = 0x18,
    /// A TCP or UDP packet whose checksum covers only the pseudo-header. The tag guards the rest.
    UnsummedPacket = 0x19,
    RelayedPacket = 0x1a,
    PacketPiece = 0x1b,
}

impl Kind {
    pub fn of(frame: &[u8]) -> Result<Self, DropReason> {
        Ok(match frame.first() {
            Some(0x10) => Self::Knock,
            Some(0x11) => Self::Cookie,
            Some(0x12) => Self::Initiation,
            Some(0x13) => Self::Response,
            Some(0x14) => Self::Finish,
            Some(0x15) => Self::Control,
            Some(0x16) => Self::RelayedControl,
            Some(0x18) => Self::Packet,
            Some(0x19) => Self::UnsummedPacket,
            Some(0x1a) => Self::RelayedPacket,
            Some(0x17) => Self::ControlPiece,
            Some(0x1b) => Self::PacketPiece,
            _ => return Err(DropReason::Malformed),
        })
    }
}

/// The index under which the receiver keeps the key of a sealed frame.
pub fn key_index(frame: &[u8]) -> Result<KeyIndex, DropReason> {
    match *frame {
        [_, a, b, c, ..] if frame.len() >= OVERHEAD => Ok(KeyIndex::from([a, b, c])),
        _ => Err(DropReason::Malformed),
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
    /// How many frames share it. Each has a counter of its own, from the relay header's on.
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

    pub fn one_hop_further(self) -> Result<Self, DropReason> {
        Ok(Self { hops_left: self.hops_left.checked_sub(1).ok_or(DropReason::HopLimit)?, ..self })
    }

    pub fn emit(&self) -> [u8; Self::SIZE] {
        let ([a, b, c, d], [e, f, g, h]) = (self.source.0.octets(), self.destination.0.octets());
        [a, b, c, d, e, f, g, h, self.hops_left, self.frames]
    }
}
