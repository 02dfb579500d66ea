//! What segmentation offload needs to know of TCP and UDP, behind one type.

use super::{tcp, udp};

/// A transport protocol whose checksum and segmentation can be offloaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Udp,
}

impl Transport {
    /// Where the checksum is within the transport's header.
    #[inline]
    pub fn checksum_offset(self) -> usize {
        match self {
            Self::Tcp => tcp::CHECKSUM_AT,
            Self::Udp => udp::CHECKSUM_AT,
        }
    }

    /// The size of the header that `segment` starts with, if all of it is there.
    #[inline]
    pub fn header_size(self, segment: &[u8]) -> Option<usize> {
        match self {
            Self::Tcp => tcp::header_size(segment),
            Self::Udp if segment.len() >= udp::HEADER_SIZE => Some(udp::HEADER_SIZE),
            Self::Udp => None,
        }
    }
}
