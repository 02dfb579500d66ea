//! The Digest message, a hash of all the bulletins that a node holds. It is not in the RFC.

use std::net::IpAddr;

use super::{Bytes, Topic};
use crate::cursor::{Cursor, Malformed};

/// The XOR of a hash of each bulletin. It is equal at two nodes that hold the same versions of the same
/// topics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest(pub u64);

/// The body of a Digest message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holdings {
    pub digest: Digest,
    /// The sum of the bulletins' [`weight_of`]. Of two nodes, the one with the greater weight holds something
    /// that the other lacks. tunhop 0.1 sends none, and knows neither Outlines nor Receipts.
    pub weight: Option<u64>,
}

impl Holdings {
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        Ok(Self { digest: Digest(input.u64()?), weight: input.u64().ok() })
    }

    pub fn emit(self) -> Bytes {
        [self.digest.0].into_iter().chain(self.weight).flat_map(u64::to_be_bytes).collect()
    }
}

/// Returns what a bulletin adds to its holder's weight, which is the count in its version.
pub fn weight_of(version: u64) -> u64 {
    version >> u32::BITS
}

impl Digest {
    /// Returns the digest of the bulletins that only one of two nodes holds.
    pub fn difference(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }

    /// Adds a bulletin, or takes it out again.
    pub fn toggle(&mut self, topic: Topic, version: u64) {
        let topic_hash = mix(hash_of(topic.originator) ^ u64::from(topic.kind.0));
        self.0 ^= mix(topic_hash ^ version);
    }
}

/// Returns a hash of an address that is the same at every node.
pub fn hash_of(address: IpAddr) -> u64 {
    let bits = match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    };
    let high = (bits >> u64::BITS) as u64;
    let low = bits as u64;
    mix(mix(high) ^ low)
}

/// SplitMix64's output function.
fn mix(word: u64) -> u64 {
    let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}
