//! The bodies that bulletins add; docs/olsr.md gives their layouts.

use std::net::IpAddr;
use std::ops::Bound;

use super::{Bytes, Family, Kind};
use crate::cursor::{Cursor, Malformed, put_address};

/// What a bulletin is about: one originator's messages of one type.
pub type Topic = (IpAddr, Kind);

/// Marks the message after it as a part of a bulletin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// Never wraps, so any two versions of a topic have one order everywhere.
    pub version: u64,
    pub part: u16,
    /// Zero withdraws the topic; the message then only names its type.
    pub parts: u16,
    /// Sent to one neighbour that lacked it, outside any flood.
    pub handed_over: bool,
}

impl Stamp {
    pub const SIZE: usize = 16;

    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        Ok(Self {
            version: input.u64()?,
            part: input.u16()?,
            parts: input.u16()?,
            handed_over: input.u32()? & 1 == 1,
        })
    }

    pub fn emit(&self) -> Bytes {
        let flags = u32::from(self.handed_over);
        [
            &self.version.to_be_bytes()[..],
            &self.part.to_be_bytes(),
            &self.parts.to_be_bytes(),
            &flags.to_be_bytes(),
        ]
        .concat()
        .into()
    }
}

/// Equal at two nodes that hold the same versions of the same topics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest(u64);

impl Digest {
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        Cursor(body).u64().map(Self)
    }

    pub fn emit(self) -> Bytes {
        self.0.to_be_bytes().into()
    }

    /// Adds a bulletin, or takes it out again.
    pub fn toggle(&mut self, (originator, kind): Topic, version: u64) {
        self.0 ^=
            [kind.0.into(), version].into_iter().fold(hash_of(originator), |hash, word| mix(hash ^ word));
    }
}

pub fn hash_of(address: IpAddr) -> u64 {
    let bits = match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    };
    mix(mix((bits >> 64) as u64) ^ bits as u64)
}

/// SplitMix64's output function.
fn mix(word: u64) -> u64 {
    let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

/// Every bulletin that the sender holds within a range of topics, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    from_start: bool,
    to_end: bool,
    entries: Vec<(Topic, u64)>,
}

impl Summary {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let flags = input.u32()?;
        let entries = input.repeat(|input| {
            let originator = input.address(family.width())?;
            let [_, _, _, kind] = input.array()?;
            Ok(((originator, Kind(kind)), input.u64()?))
        })?;
        if !entries.is_sorted_by(|(left, _), (right, _)| left < right) {
            return Err(Malformed);
        }
        Ok(Self { from_start: flags & 1 != 0, to_end: flags & 2 != 0, entries })
    }

    /// Consecutive bodies share an entry, so that their ranges leave no gap.
    pub fn emit(mut entries: &[(Topic, u64)], family: Family, room: usize) -> Vec<Bytes> {
        let per_body = (room.saturating_sub(4) / (family.width() + 12)).max(2);
        let mut bodies = Vec::new();
        loop {
            let to_end = entries.len() <= per_body;
            let mut body = vec![0, 0, 0, u8::from(bodies.is_empty()) | u8::from(to_end) << 1];
            for &((originator, kind), version) in entries.iter().take(per_body) {
                put_address(&mut body, originator);
                body.extend([0, 0, 0, kind.0]);
                body.extend(version.to_be_bytes());
            }
            bodies.push(body.into());
            if to_end {
                return bodies;
            }
            entries = &entries[per_body - 1..];
        }
    }

    pub fn entries(&self) -> &[(Topic, u64)] {
        &self.entries
    }

    pub fn range(&self) -> (Bound<Topic>, Bound<Topic>) {
        let bound = |open: bool, entry: Option<&(Topic, u64)>| match entry {
            Some(&(topic, _)) if !open => Bound::Included(topic),
            _ => Bound::Unbounded,
        };
        (bound(self.from_start, self.entries.first()), bound(self.to_end, self.entries.last()))
    }

    pub fn version_of(&self, topic: Topic) -> Option<u64> {
        let index = self.entries.binary_search_by_key(&topic, |&(topic, _)| topic).ok()?;
        Some(self.entries[index].1)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::RangeBounds;

    use super::*;

    #[test]
    fn the_ranges_of_a_split_summary_cover_every_topic() {
        let topic = |host: u8| (IpAddr::from([10, 0, 0, host]), Kind::TC);
        for count in 0..20 {
            let held: Vec<_> = (0..count).map(|index| (topic(index * 2 + 1), 7)).collect();
            let bodies = Summary::emit(&held, Family::V4, 60);
            let parts: Vec<_> = bodies.iter().map(|body| Summary::parse(Family::V4, body).unwrap()).collect();
            for host in 0..50 {
                let covering = parts.iter().find(|part| part.range().contains(&topic(host))).unwrap();
                assert_eq!(covering.version_of(topic(host)).is_some(), held.contains(&(topic(host), 7)));
            }
        }
    }
}
