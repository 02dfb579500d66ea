//! Sends copies of sealed packets by a detour. The destination's replay window lets only one of each pair in.

use super::batch::Batch;
use super::table::SPARE_HOPS;
use super::{Detour, Path, Sink};
use crate::overlay::DropReason;
use crate::overlay::frame::{DetourHeader, Kind, Lane, RelayHeader};
use crate::packet::Ecn;
use crate::trust::NodeId;

/// A copy may take this many hops beyond those of its detour. An original has more to spare.
const SPARE_HOPS_OF_COPY: u16 = 1;

/// A packet that is sealed end to end, on its way from one member to another.
#[derive(Clone, Copy)]
pub struct Carried<'a> {
    pub source: NodeId,
    pub destination: NodeId,
    pub ecn: Ecn,
    pub frame: &'a [u8],
}

/// Builds relay frames that each have a relay header of their own.
#[derive(Default)]
pub struct Wrapper {
    buffer: Vec<u8>,
}

impl Wrapper {
    /// Sends a copy of `packet` by `detour`.
    pub fn send_copy(
        &mut self,
        detour: &Detour,
        packet: Carried,
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let hops_left = u8::try_from(detour.path.hops.saturating_add(SPARE_HOPS_OF_COPY)).unwrap_or(u8::MAX);
        let destination = detour.tunnel.map_or(packet.destination, |tunnel| tunnel.end);
        let header = RelayHeader { source: packet.source, destination, hops_left, frames: 1 };
        self.begin(&detour.path, header, packet)?;
        if let Some(tunnel) = detour.tunnel {
            self.buffer
                .extend(DetourHeader { destination: packet.destination, next_hop: tunnel.next_hop }.emit());
        }
        self.finish(&detour.path, header, packet, batch, sink)
    }

    /// Sends on a copy whose tunnel has ended here. `outer` is the relay header that it came with.
    pub fn send_from_tunnel(
        &mut self,
        path: &Path,
        outer: RelayHeader,
        packet: Carried,
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let header = RelayHeader { destination: packet.destination, frames: 1, ..outer.one_hop_further()? };
        self.begin(path, header, packet)?;
        self.finish(path, header, packet, batch, sink)
    }

    fn begin(&mut self, path: &Path, header: RelayHeader, packet: Carried) -> Result<(), DropReason> {
        let position = 0;
        self.buffer.clear();
        self.buffer.extend(path.seal_relay_header(Kind::RelayedPacket, Lane::of(packet.frame), header)?);
        self.buffer.push(position);
        Ok(())
    }

    fn finish(
        &mut self,
        path: &Path,
        header: RelayHeader,
        packet: Carried,
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        self.buffer.extend_from_slice(packet.frame);
        path.record_sent(self.buffer.len(), sink);
        let label = path.relay_label(Kind::RelayedPacket, header, packet.ecn, packet.frame, sink)?;
        batch.add_frame(path, label, &self.buffer, sink)
    }
}

/// Whether a frame that is to go on by `path` may be a copy already, as the few hops that it has left show.
/// Copies are never copied, or each silent link would double them.
pub fn may_be_copy(header: RelayHeader, inner: &[u8], path: &Path) -> bool {
    DetourHeader::parse(inner).is_some()
        || u16::from(header.hops_left) < path.hops.saturating_add(SPARE_HOPS / 2)
}
