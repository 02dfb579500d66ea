//! Finds the adjacent datagrams of a received run that can be looked up, checked and counted as one.

use crate::overlay::frame::{self, Kind, RELAY_OVERHEAD, SEALED_RELAY_HEADER_SIZE};

/// A single datagram of any kind, or several that carry packets under one key and in one lane. If those are
/// relayed, they also share a relay header, at consecutive positions.
pub struct Group<'a> {
    bytes: &'a mut [u8],
    /// The length of each datagram but the last, which may be shorter.
    stride: usize,
    /// How many bytes of each datagram come before the frame in question.
    frame_at: usize,
}

impl<'a> Group<'a> {
    /// Returns the size of the longest group that `run`, whose datagrams lie `stride` apart, starts with.
    #[inline]
    pub fn size_of_first(run: &[u8], stride: usize) -> usize {
        let datagrams = run.chunks(stride);
        let pairs = datagrams.clone().zip(datagrams.skip(1));
        let count = 1 + pairs.take_while(|(earlier, later)| belong_together(earlier, later)).count();
        run.len().min(count * stride)
    }

    /// `bytes` are those that [`Self::size_of_first`] has measured, or one datagram of them.
    #[inline]
    pub fn new(bytes: &'a mut [u8], stride: usize) -> Self {
        Self { bytes, stride, frame_at: 0 }
    }

    #[inline]
    pub fn single(frame: &'a mut [u8]) -> Self {
        let stride = frame.len().max(1);
        Self::new(frame, stride)
    }

    /// The bytes of the whole datagrams together.
    #[inline]
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.bytes.len().div_ceil(self.stride)
    }

    #[inline]
    pub fn first(&self) -> &[u8] {
        &self.bytes[self.frame_at..self.stride.min(self.bytes.len())]
    }

    #[inline]
    pub fn frames(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.bytes.chunks_mut(self.stride).map(|datagram| &mut datagram[self.frame_at..])
    }

    /// Returns the frames that a group of relay frames carries. The first must have all of its relay header,
    /// and the others then do.
    #[inline]
    pub fn carried(&mut self) -> Group<'_> {
        Group { bytes: self.bytes, stride: self.stride, frame_at: RELAY_OVERHEAD }
    }
}

#[inline]
fn belong_together(earlier: &[u8], later: &[u8]) -> bool {
    if Kind::of(earlier) != Ok(Kind::RelayedPacket) {
        return are_like_packets(earlier, later);
    }
    let split = <[u8]>::split_first_chunk::<SEALED_RELAY_HEADER_SIZE>;
    match (split(earlier), split(later)) {
        (Some((header, [position, inner @ ..])), Some((next_header, [next_position, next_inner @ ..]))) => {
            header == next_header
                && position.checked_add(1) == Some(*next_position)
                && are_like_packets(inner, next_inner)
        }
        _ => false,
    }
}

#[inline]
fn are_like_packets(earlier: &[u8], later: &[u8]) -> bool {
    matches!(Kind::of(earlier), Ok(Kind::Packet | Kind::UnsummedPacket | Kind::Bundle))
        && frame::are_alike(earlier, later)
}
