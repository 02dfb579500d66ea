//! Stands in for io_uring, which only Linux has, and whose crate knows only 64-bit processors.

use std::io;

pub const READS: usize = 1;

pub enum ReadRing {}

impl ReadRing {
    pub fn new() -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn read<S>(&mut self, _source: S, _buffer: &mut [u8]) -> io::Result<[io::Result<usize>; READS]> {
        match *self {}
    }
}
