//! Makes several reads of one descriptor in a single system call (io_uring(7)).

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use io_uring::{IoUring, opcode, types};

/// More reads in one call are hardly cheaper, and each needs a buffer.
pub const READS: usize = 8;

pub struct ReadRing(IoUring);

impl ReadRing {
    /// This fails where io_uring is absent or forbidden, as it is by Docker's default profile.
    pub fn new() -> io::Result<Self> {
        IoUring::new(READS as u32).map(Self)
    }

    /// Reads once into each of [`READS`] equal parts of `buffer`, in order and without waiting. Returns the
    /// result of each read.
    pub fn read(&mut self, source: impl AsFd, buffer: &mut [u8]) -> io::Result<[io::Result<usize>; READS]> {
        if !self.0.submission().is_empty() {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let source = types::Fd(source.as_fd().as_raw_fd());
        let part_size = buffer.len() / READS;
        for (index, part) in (0..).zip(buffer.chunks_exact_mut(part_size).take(READS)) {
            let read =
                opcode::Read::new(source, part.as_mut_ptr(), part_size as u32).rw_flags(libc::RWF_NOWAIT);
            // SAFETY: a read with RWF_NOWAIT ends within the call that submits it, while `buffer` is
            // borrowed. One that the kernel leaves unsubmitted never starts, because of the check above.
            unsafe { self.0.submission().push(&read.build().user_data(index)) }.map_err(io::Error::other)?;
        }
        self.0.submit_and_wait(READS)?;
        let mut results = std::array::from_fn(|_| Err(io::ErrorKind::Unsupported.into()));
        for completion in self.0.completion() {
            let result = completion.result();
            results[completion.user_data() as usize] =
                usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
        }
        Ok(results)
    }
}
