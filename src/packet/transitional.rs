//! Entry points that still fail with a `DropReason`, for callers that do not yet convert a `PacketError`.

use super::{Offload, Segments, for_each_finished_packet};
use crate::overlay::DropReason;

impl Offload {
    // TRANSITIONAL: `Offload::from_header(header)`; in agent/device.rs add `.map_err(DropReason::from)`
    pub fn parse(header: &[u8; Self::HEADER_SIZE]) -> Result<Self, DropReason> {
        Ok(Self::from_header(header)?)
    }
}

impl<'a> Segments<'a> {
    // TRANSITIONAL: `Segments::parse(offload, packet).map_err(DropReason::from)`
    pub fn new(offload: Offload, packet: &'a [u8]) -> Result<Self, DropReason> {
        Ok(Self::parse(offload, packet)?)
    }
}

// TRANSITIONAL: `for_each_finished_packet(..)`; in agent/bridge/egress.rs add `.map_err(DropReason::from)`
pub fn for_each_wire_packet(
    offload: Offload,
    packet: &[u8],
    scratch: &mut Vec<u8>,
    each: impl FnMut(&[u8]),
) -> Result<(), DropReason> {
    Ok(for_each_finished_packet(offload, packet, scratch, each)?)
}
