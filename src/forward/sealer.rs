//! Seals each segment of a packet into a datagram, with one copy and no allocation.
//!
//! On a direct path the datagram is a frame sealed for the destination. On any other path that frame follows
//! a relay header, which is sealed for the next hop, and one byte for its position among those that share the
//! header.

use super::batch::Batch;
use super::detour::{Carried, Wrapper};
use super::sink::mark_sending;
use super::table::SealedRelayHeader;
use super::{Path, Sink, Table};
use crate::overlay::frame::{HEADER_SIZE, Kind, OVERHEAD, RELAY_OVERHEAD, SEALED_RELAY_HEADER_SIZE};
use crate::overlay::{DropReason, Session};
use crate::packet::Segments;
use crate::trust::NodeId;

/// At most this many segments of a packet share one sealed relay header.
const FRAMES_PER_RELAY_HEADER: usize = 64;

/// A member that can be sent to, because there are both a path and keys.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub destination: NodeId,
    pub path: &'a Path,
    /// The end-to-end session with the destination.
    pub session: &'a Session,
}

/// Turns packets into datagrams.
#[derive(Default)]
pub struct Sealer {
    /// A datagram is built here if it must be sent in pieces, or copied for a detour.
    staged: Vec<u8>,
    wrapper: Wrapper,
}

impl Sealer {
    /// Adds a datagram for each of `segments` to `batch`.
    pub fn seal(
        &mut self,
        table: &Table,
        route: Route,
        segments: &Segments,
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let Route { destination, path, session } = route;
        let relay_overhead = if path.is_direct() { 0 } else { RELAY_OVERHEAD };
        let overhead = relay_overhead + OVERHEAD;
        let kind = if segments.can_stay_unsummed() { Kind::UnsummedPacket } else { Kind::Packet };
        let ecn = segments.header.ecn;
        let count = segments.count();

        mark_sending(session, sink);
        path.record_sent((count - 1) * segments.size(0) + segments.size(count - 1) + count * overhead, sink);
        batch.make_room(count * (overhead + segments.size(0)), sink);

        let mut relay_header = [0; SEALED_RELAY_HEADER_SIZE];
        for index in 0..count {
            let position = index % FRAMES_PER_RELAY_HEADER;
            if !path.is_direct() && position == 0 {
                let frames = (count - index).min(FRAMES_PER_RELAY_HEADER) as u8;
                let unsealed = table.relay_header(destination, path, frames);
                relay_header = path.seal_relay_header(Kind::RelayedPacket, unsealed)?;
            }
            let segment_size = segments.size(index);
            let write = |datagram: &mut [u8]| {
                let (relay_prefix, frame) = datagram.split_at_mut(relay_overhead);
                write_relay_prefix(relay_prefix, &relay_header, position as u8);
                let segment = &mut frame[HEADER_SIZE..][..segment_size];
                segments.write(index, segment);
                if kind == Kind::Packet {
                    segments.finish_checksum(segment);
                }
                session.seal(kind, frame)
            };
            let datagram_size = overhead + segment_size;
            if datagram_size <= path.mtu && path.detour.is_none() {
                batch.add(&path.endpoint, ecn, datagram_size, sink, write)?;
            } else {
                self.staged.resize(datagram_size, 0);
                write(&mut self.staged)?;
                batch.add_frame(path, ecn, &self.staged, sink)?;
                if let Some(detour) = &path.detour {
                    let frame = &self.staged[relay_overhead..];
                    let packet = Carried { source: table.book.own.id, destination, ecn, frame };
                    // The packet itself must not be lost with its copy.
                    self.wrapper.send_copy(detour, packet, batch, sink).ok();
                }
            }
        }
        Ok(())
    }
}

/// Fills the bytes before a relayed frame. On a direct path `prefix` is empty, and nothing is written.
#[inline]
fn write_relay_prefix(prefix: &mut [u8], relay_header: &SealedRelayHeader, position: u8) {
    if let [header_bytes @ .., position_byte] = prefix {
        header_bytes.copy_from_slice(relay_header);
        *position_byte = position;
    }
}
