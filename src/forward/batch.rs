//! Gathers outgoing datagrams into runs, so that one system call sends many of them.

use std::ops::Range;

use super::sizes::MAX_RUN_BYTES;
use super::{Label, Path, Run, Sink};
use crate::overlay::pieces::Pieces;
use crate::overlay::{DropReason, Endpoint};

/// The kernel's UDP_MAX_SEGMENTS, as it was before Linux 6.9 doubled it.
const MAX_RUN_DATAGRAMS: usize = 64;
/// The most runs that are sent in one system call.
pub const MAX_RUNS: usize = 64;
/// A batch holds the frames of the longest offloaded packet, which are a few more than fit one run.
const BUFFER_SIZE: usize = MAX_RUN_BYTES + (8 << 10);

/// The runs of datagrams in a buffer that the caller owns.
pub struct Runs {
    runs: Vec<Run>,
    /// How many more datagrams the last run can take.
    open_places: usize,
}

impl Runs {
    pub fn new() -> Self {
        Self { runs: Vec::with_capacity(2 * MAX_RUNS), open_places: 0 }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.runs.len() >= MAX_RUNS
    }

    #[inline]
    pub fn as_slice(&self) -> &[Run] {
        &self.runs
    }

    /// Returns where a datagram of `size` bytes would have to start to continue the last run, if it could.
    #[inline]
    pub fn continuation(&self, endpoint: &Endpoint, label: Label, size: usize) -> Option<usize> {
        let run = self.runs.last()?;
        let fits = self.open_places > 0 && size <= run.stride && run.bytes.len() + size <= MAX_RUN_BYTES;
        (fits && run.label == label && run.endpoint == *endpoint).then_some(run.bytes.end)
    }

    /// Adds the datagram at `datagram` to the last run if it can continue that, and otherwise starts a run.
    #[inline]
    pub fn push(&mut self, endpoint: &Endpoint, label: Label, datagram: Range<usize>) {
        let size = datagram.len();
        if self.continuation(endpoint, label, size) == Some(datagram.start)
            && let Some(run) = self.runs.last_mut()
        {
            run.bytes.end = datagram.end;
            // Only a run's last datagram may be short.
            self.open_places = if size < run.stride { 0 } else { self.open_places - 1 };
        } else {
            self.runs.push(Run { endpoint: *endpoint, label, bytes: datagram, stride: size });
            self.open_places = MAX_RUN_DATAGRAMS - 1;
        }
    }

    pub fn clear(&mut self) {
        self.runs.clear();
    }

    /// Sends the runs, which lie in `buffer`.
    pub fn flush(&mut self, buffer: &[u8], sink: &mut impl Sink) {
        if !self.runs.is_empty() {
            sink.transmit(buffer, &self.runs);
            self.runs.clear();
        }
    }
}

/// Outgoing datagrams in a buffer of their own.
pub struct Batch {
    buffer: Box<[u8]>,
    /// How many bytes of `buffer` are in use.
    filled: usize,
    runs: Runs,
}

impl Batch {
    pub fn new() -> Self {
        Self { buffer: vec![0; BUFFER_SIZE].into(), filled: 0, runs: Runs::new() }
    }

    /// Sends what has gathered unless `size` more bytes fit, so that those bytes can leave in one call.
    pub fn make_room(&mut self, size: usize, sink: &mut impl Sink) {
        if self.filled + size > self.buffer.len() || self.runs.is_full() {
            self.flush(sink);
        }
    }

    /// Adds the datagram that `write` makes, unless that fails. `size` is at most `MAX_RUN_BYTES`.
    #[inline]
    pub fn add<E>(
        &mut self,
        endpoint: &Endpoint,
        label: Label,
        size: usize,
        sink: &mut impl Sink,
        write: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.make_room(size, sink);
        let datagram = self.filled..self.filled + size;
        write(&mut self.buffer[datagram.clone()])?;
        self.filled = datagram.end;
        self.runs.push(endpoint, label, datagram);
        Ok(())
    }

    /// Adds a finished frame, in pieces if `path` is too narrow for it.
    pub fn add_frame(
        &mut self,
        path: &Path,
        label: Label,
        frame: &[u8],
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        if frame.len() <= path.mtu {
            return self.add(&path.endpoint, label, frame.len(), sink, |datagram| {
                datagram.copy_from_slice(frame);
                Ok(())
            });
        }
        let pieces = Pieces::new(&path.next_hop, frame, path.mtu);
        for index in 0..pieces.count() {
            self.add(&path.endpoint, label, pieces.size(index), sink, |piece| pieces.write(index, piece))?;
        }
        Ok(())
    }

    /// Sends all that has gathered.
    pub fn flush(&mut self, sink: &mut impl Sink) {
        self.runs.flush(&self.buffer, sink);
        self.filled = 0;
    }
}
