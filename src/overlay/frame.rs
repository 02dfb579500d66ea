//! The kinds of frame, and the layout of the sealed ones.

use std::net::Ipv4Addr;
use std::ops::Range;

use super::{DropReason, KeyIndex};
use crate::trust::NodeId;

/// A sealed frame starts with its kind, the receiver's key index and a counter.
pub const HEADER_SIZE: usize = 8;
const KEY_INDEX: Range<usize> = 1..4;
const COUNTER: Range<usize> = 4..8;
/// This bit is set in the counters of control frames, so that they share no nonce with data frames.
pub(super) const CONTROL_COUNTER: u32 = 1 << 31;
/// The three bits below that one hold a data frame's [`Lane`]. The rest count.
pub(super) const COUNT_BITS: u32 = 28;
pub const TAG_SIZE: usize = 16;
/// What sealing adds to a payload.
pub const OVERHEAD: usize = HEADER_SIZE + TAG_SIZE;
/// What relaying adds to a frame: a sealed [`RelayHeader`], and the frame's position among those that share
/// it.
pub const RELAY_OVERHEAD: usize = SEALED_RELAY_HEADER_SIZE + 1;
pub const SEALED_RELAY_HEADER_SIZE: usize = OVERHEAD + RelayHeader::SIZE;
/// This bit is set in the kinds that carry user data, so that the kernel can queue the others apart.
pub const DATA_BIT: u8 = 0x08;

pub type Header = [u8; HEADER_SIZE];
pub type Tag = [u8; TAG_SIZE];

/// A number that a data frame shows in the clear. All of a flow goes in one lane, so a receiver can give the
/// lanes to different threads, and a relay can queue them apart, and neither reorders a flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Lane(u8);

impl Lane {
    pub const COUNT: u8 = 8;
    /// A frame has its lane in the byte at this offset, shifted left by [`Self::SHIFT`].
    pub const OFFSET: usize = COUNTER.start;
    pub const SHIFT: u32 = COUNT_BITS % u8::BITS;

    /// Returns the lane of a sealed frame, or the first lane for bytes that are too short to be one.
    #[inline]
    pub fn of(frame: &[u8]) -> Self {
        Self::numbered(frame.get(Self::OFFSET).map_or(0, |byte| byte >> Self::SHIFT))
    }

    /// Numbers from [`Self::COUNT`] up wrap around.
    #[inline]
    pub fn numbered(number: u8) -> Self {
        Self(number % Self::COUNT)
    }

    #[inline]
    pub fn number(self) -> u8 {
        self.0
    }

    /// Returns the lowest lane that goes to the same one of this many `threads`.
    #[inline]
    pub fn folded(self, threads: u8) -> Self {
        Self(self.0 % threads)
    }
}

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
    /// Several small packets for one member.
    Bundle = 0x1d,
    /// A step by which a member that has missed a rotation gets its ticket. It has the data bit only because
    /// no other kind was free.
    CatchUp = 0x1e,
    /// A packet for several members, which its source has signed. It is sealed anew for each link.
    Multicast = 0x1f,
}

impl Kind {
    /// Every kind, in the order of their bytes, which have no gaps.
    const ALL: [Self; 16] = [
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
        Self::Bundle,
        Self::CatchUp,
        Self::Multicast,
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
pub(super) fn header(kind: Kind, receiver: KeyIndex, counter: u32) -> Header {
    let mut header = [kind as u8; HEADER_SIZE];
    header[KEY_INDEX].copy_from_slice(&receiver.bytes());
    header[COUNTER].copy_from_slice(&counter.to_be_bytes());
    header
}

#[inline]
pub fn counter(header: &Header) -> u32 {
    u32::from_be_bytes(header[COUNTER].try_into().expect("the field has four bytes"))
}

/// A sealed frame's header, payload and tag.
pub type Parts<'a> = (&'a mut Header, &'a mut [u8], &'a mut Tag);

#[inline]
pub fn split(frame: &mut [u8]) -> Result<Parts<'_>, DropReason> {
    let (header, rest) = frame.split_first_chunk_mut().ok_or(DropReason::Malformed)?;
    let (payload, tag) = rest.split_last_chunk_mut().ok_or(DropReason::Malformed)?;
    Ok((header, payload, tag))
}

/// Returns the index under which the receiver keeps the key of a sealed frame.
pub fn key_index(frame: &[u8]) -> Result<KeyIndex, DropReason> {
    match *frame {
        [_kind, high, middle, low, ..] if frame.len() >= OVERHEAD => Ok(KeyIndex::from([high, middle, low])),
        _ => Err(DropReason::Malformed),
    }
}

/// Whether two sealed frames are of one kind, under one key, and in one lane.
#[inline]
pub fn are_alike(first: &[u8], second: &[u8]) -> bool {
    let above_count = |header: &Header| u64::from_be_bytes(*header) >> COUNT_BITS;
    let headers = first.first_chunk().zip(second.first_chunk());
    headers.is_some_and(|(first, second)| above_count(first) == above_count(second))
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
