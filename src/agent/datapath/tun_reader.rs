//! Reads a batch of packets from one queue of the TUN.
//!
//! A read returns one packet. For a stream of small ones the system calls are a quarter of the work, so those
//! are read several at a time where the kernel allows it.

use std::io::{self, ErrorKind};

use tracing::debug;

use crate::os::read_ring::{READS, ReadRing};
use crate::os::tun::{self, Queue};
use crate::packet::Offload;

/// A batch ends after this many packets or bytes, so that the other direction gets its turn.
const BATCH_PACKETS: usize = 256;
pub const BATCH_BYTES: usize = 128 << 10;
/// Once this many packets have been waiting, more are likely to. Before that, the ring would mostly read
/// nothing.
const PACKETS_BEFORE_RING: usize = 4;
/// The ring is used only while the packets average less than this, so that its buffers stay mostly untouched.
const SMALL_PACKET: usize = 2048;

#[derive(Default)]
struct Progress {
    packets: usize,
    bytes: usize,
    /// Whether a read has found the queue empty.
    has_ended: bool,
}

impl Progress {
    /// Counts the result of a read, and returns the packet's length if there is one. It fails if the device
    /// is gone.
    fn record(&mut self, result: io::Result<usize>) -> io::Result<Option<usize>> {
        match result {
            Ok(length) => {
                self.packets += 1;
                self.bytes += length;
                Ok(Some(length))
            }
            Err(error) if tun::is_gone(&error) => Err(error),
            Err(_) => {
                self.has_ended = true;
                Ok(None)
            }
        }
    }
}

pub struct TunReader {
    /// This has room for each read of the ring. Memory is touched only as far as it is filled.
    buffer: Box<[u8]>,
    /// This is `None` where the kernel does not allow it.
    ring: Option<ReadRing>,
}

impl TunReader {
    /// The ring is opened at once, because a node under load may have no descriptor left for it.
    pub fn new() -> Self {
        let ring = ReadRing::new().inspect_err(log_lack_of_ring).ok();
        Self { buffer: vec![0; READS * Offload::MAX_READ].into(), ring }
    }

    /// Calls `handle` with what each read returns. An error means that the device is gone.
    pub fn read_batch(&mut self, queue: &Queue, mut handle: impl FnMut(&mut [u8])) -> io::Result<()> {
        let mut progress = Progress::default();
        while !progress.has_ended && progress.packets < BATCH_PACKETS && progress.bytes < BATCH_BYTES {
            let is_stream =
                progress.packets >= PACKETS_BEFORE_RING && progress.bytes < progress.packets * SMALL_PACKET;
            if is_stream && let Some(results) = self.read_by_ring(queue) {
                for (result, part) in results.into_iter().zip(self.buffer.chunks_mut(Offload::MAX_READ)) {
                    if let Some(length) = progress.record(result)? {
                        handle(&mut part[..length]);
                    }
                }
            } else if let Some(length) = progress.record(queue.read(&mut self.buffer))? {
                handle(&mut self.buffer[..length]);
            }
        }
        Ok(())
    }

    fn read_by_ring(&mut self, queue: &Queue) -> Option<[io::Result<usize>; READS]> {
        let results = self
            .ring
            .as_mut()?
            .read(queue, &mut self.buffer)
            .inspect_err(|error| self.give_up_ring(error))
            .ok()?;
        // Before Linux 6.4, a TUN refuses reads that must not wait.
        let is_refusal = |error: &&io::Error| error.kind() != ErrorKind::WouldBlock && !tun::is_gone(error);
        if let Some(error) = results.iter().filter_map(|result| result.as_ref().err()).find(is_refusal) {
            self.give_up_ring(error);
        }
        Some(results)
    }

    fn give_up_ring(&mut self, error: &io::Error) {
        log_lack_of_ring(error);
        self.ring = None;
    }
}

fn log_lack_of_ring(error: &io::Error) {
    debug!(%error, "io_uring cannot read the TUN, so each packet takes a system call");
}
