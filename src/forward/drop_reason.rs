//! Names the counter for each error of the packet parsers, which know nothing of counters.

use crate::overlay::DropReason;
use crate::packet::PacketError;

impl From<PacketError> for DropReason {
    #[inline]
    fn from(error: PacketError) -> Self {
        match error {
            PacketError::Malformed => Self::Malformed,
            PacketError::Congested => Self::Congested,
        }
    }
}
