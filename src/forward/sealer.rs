//! Seals payloads into datagrams, straight from where they lie and with no allocation.
//!
//! On a direct path the datagram is a frame sealed for the destination. On any other path that frame follows
//! a relay header, which is sealed for the next hop, and one byte for its position among those that share the
//! header.

use super::batch::Batch;
use super::detour::{Carried, Wrapper};
use super::sink::mark_sending;
use super::table::SealedRelayHeader;
use super::{Label, Path, Sink, Table};
use crate::overlay::frame::{Kind, Lane, OVERHEAD, RELAY_OVERHEAD, SEALED_RELAY_HEADER_SIZE};
use crate::overlay::{DropReason, Sealing, Session};
use crate::trust::NodeId;

/// At most this many segments of a packet share one sealed relay header.
const FRAMES_PER_RELAY_HEADER: usize = 64;

/// The way of one flow to a member that can be sent to, because there are both a path and keys.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub table: &'a Table,
    pub destination: NodeId,
    pub path: &'a Path,
    /// The end-to-end session with the destination.
    pub session: &'a Session,
    /// The lane of the frames, which stays the same on every hop.
    pub lane: Lane,
    pub label: Label,
}

impl Route<'_> {
    /// What a datagram adds to its payload.
    #[inline]
    pub fn overhead(&self) -> usize {
        if self.path.is_direct() { OVERHEAD } else { RELAY_OVERHEAD + OVERHEAD }
    }
}

/// The buffers for the datagrams that cannot be sealed straight into the batch.
#[derive(Default)]
pub struct Sealer {
    /// A datagram is built here if it must be sent in pieces, or copied for a detour.
    staged: Vec<u8>,
    wrapper: Wrapper,
}

impl Sealer {
    /// Reserves the counters for `count` frames, whose payloads have `bytes` bytes in all, and counts them as
    /// sent.
    #[inline]
    pub fn begin<'a>(
        &'a mut self,
        route: Route<'a>,
        kind: Kind,
        count: usize,
        bytes: usize,
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<Series<'a>, DropReason> {
        let sealing = route.session.reserve(kind, route.lane, count)?;
        let size = bytes + count * route.overhead();
        mark_sending(route.session, sink);
        route.path.record_sent(size, sink);
        batch.make_room(size, sink);
        Ok(Series {
            sealer: self,
            route,
            sealing,
            count,
            index: 0,
            relay_header: [0; SEALED_RELAY_HEADER_SIZE],
        })
    }
}

/// The frames of one offloaded packet, or a single frame, while they are being sealed.
pub struct Series<'a> {
    sealer: &'a mut Sealer,
    route: Route<'a>,
    sealing: Sealing<'a>,
    count: usize,
    /// The index of the next frame.
    index: usize,
    relay_header: SealedRelayHeader,
}

impl Series<'_> {
    /// Adds the datagram of the next frame to `batch`.
    #[inline]
    pub fn seal(
        &mut self,
        payload: &[u8],
        batch: &mut Batch,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let Route { table, destination, path, lane, label, .. } = self.route;
        let position = self.index % FRAMES_PER_RELAY_HEADER;
        if !path.is_direct() && position == 0 {
            let frames = (self.count - self.index).min(FRAMES_PER_RELAY_HEADER) as u8;
            let unsealed = table.relay_header(destination, path, frames);
            self.relay_header = path.seal_relay_header(Kind::RelayedPacket, lane, unsealed)?;
        }
        self.index += 1;

        let size = self.route.overhead() + payload.len();
        let frame_at = self.route.overhead() - OVERHEAD;
        let mut write = |datagram: &mut [u8]| {
            let (relay_prefix, frame) = datagram.split_at_mut(frame_at);
            write_relay_prefix(relay_prefix, &self.relay_header, position as u8);
            self.sealing.seal(payload, frame)
        };
        if size <= path.mtu && path.detour.is_none() {
            return batch.add(&path.endpoint, label, size, sink, write);
        }
        let Sealer { staged, wrapper } = self.sealer;
        staged.resize(size, 0);
        write(staged)?;
        batch.add_frame(path, label, staged, sink)?;
        if let Some(detour) = &path.detour {
            let packet = Carried {
                source: table.book.own.id,
                destination,
                ecn: label.ecn,
                frame: &staged[frame_at..],
            };
            // The packet itself must not be lost with its copy.
            wrapper.send_copy(detour, packet, batch, sink).ok();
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
