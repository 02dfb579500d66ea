//! A summary of all that a simulation has sent, for snapshots.

use std::fmt;
use std::ops::AddAssign;

use crate::time::Time;

/// An odd constant that mixes bits well: 2^64 divided by the golden ratio.
const DIGEST_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// The totals of a simulation's datagrams, and a digest of their times and contents.
///
/// A change that should not affect behaviour must leave the digest as it is. After one that should, run the
/// tests with `UPDATE_EXPECT=1` and review the totals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    datagrams: u64,
    bytes: u64,
    digest: u64,
}

impl Traffic {
    pub(super) fn record(&mut self, now: Time, datagram: &[u8]) {
        self.datagrams += 1;
        self.bytes += datagram.len() as u64;
        self.mix((now - Time::ZERO).as_nanos() as u64);
        let (words, rest) = datagram.as_chunks();
        for &word in words {
            self.mix(u64::from_le_bytes(word));
        }
        for &byte in rest {
            self.mix(byte.into());
        }
    }

    fn mix(&mut self, word: u64) {
        self.digest = (self.digest.rotate_left(5) ^ word).wrapping_mul(DIGEST_MULTIPLIER);
    }
}

/// Adds another run, so that a test with many seeds needs only one snapshot.
impl AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.datagrams += other.datagrams;
        self.bytes += other.bytes;
        self.mix(other.digest);
    }
}

impl fmt::Display for Traffic {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(
            formatter,
            "{} datagrams, {} bytes, digest {:08x}",
            self.datagrams,
            self.bytes,
            self.digest >> 32
        )
    }
}
