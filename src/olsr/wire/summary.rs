//! The Summary message, which lists the bulletins that a node holds. It is not in the RFC.

use std::ops::Bound;

use super::{Bytes, Family, Kind, Topic};
use crate::cursor::{Cursor, Malformed, put_address};

const FLAG_FROM_START: u32 = 1;
const FLAG_TO_END: u32 = 2;
/// The header holds only the flags.
const HEADER_SIZE: usize = 4;
/// An entry is an address and then this many bytes: three zeros, the type and the version.
const ENTRY_SIZE_AFTER_ADDRESS: usize = 12;

/// One bulletin that the sender holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SummaryEntry {
    pub topic: Topic,
    pub version: u64,
}

/// The body of a Summary: every bulletin that the sender holds within a range of topics, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    /// Whether the range starts at the lowest topic, and not at the first entry.
    from_start: bool,
    /// Whether the range ends at the highest topic, and not at the last entry.
    to_end: bool,
    entries: Vec<SummaryEntry>,
}

impl Summary {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let flags = input.u32()?;
        let entries = input.repeat(|input| {
            let originator = input.address(family.width())?;
            let [_, _, _, kind] = input.array()?;
            Ok(SummaryEntry { topic: Topic { originator, kind: Kind(kind) }, version: input.u64()? })
        })?;
        if !entries.is_sorted_by(|left, right| left.topic < right.topic) {
            return Err(Malformed);
        }
        Ok(Self { from_start: flags & FLAG_FROM_START != 0, to_end: flags & FLAG_TO_END != 0, entries })
    }

    /// Returns the bodies that list `entries`. Consecutive bodies share an entry, so that their ranges leave
    /// no gap, and so each must hold at least two.
    pub fn emit(mut entries: &[SummaryEntry], family: Family, room: usize) -> Vec<Bytes> {
        let per_body =
            (room.saturating_sub(HEADER_SIZE) / (family.width() + ENTRY_SIZE_AFTER_ADDRESS)).max(2);
        let mut bodies = Vec::new();
        loop {
            let is_last = entries.len() <= per_body;
            let start_flag = if bodies.is_empty() { FLAG_FROM_START } else { 0 };
            let end_flag = if is_last { FLAG_TO_END } else { 0 };
            let mut body = (start_flag | end_flag).to_be_bytes().to_vec();
            for entry in entries.iter().take(per_body) {
                put_address(&mut body, entry.topic.originator);
                body.extend([0, 0, 0, entry.topic.kind.0]);
                body.extend(entry.version.to_be_bytes());
            }
            bodies.push(body.into());
            if is_last {
                return bodies;
            }
            entries = &entries[per_body - 1..];
        }
    }

    pub fn entries(&self) -> &[SummaryEntry] {
        &self.entries
    }

    /// Returns the range of topics for which the summary is complete.
    pub fn range(&self) -> (Bound<Topic>, Bound<Topic>) {
        let start = match self.entries.first() {
            Some(first) if !self.from_start => Bound::Included(first.topic),
            _ => Bound::Unbounded,
        };
        let end = match self.entries.last() {
            Some(last) if !self.to_end => Bound::Included(last.topic),
            _ => Bound::Unbounded,
        };
        (start, end)
    }

    /// Returns the version of `topic` that the sender holds.
    pub fn version_of(&self, topic: Topic) -> Option<u64> {
        let index = self.entries.binary_search_by_key(&topic, |entry| entry.topic).ok()?;
        Some(self.entries[index].version)
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;
    use std::ops::RangeBounds;

    use super::*;

    #[test]
    fn the_ranges_of_a_split_summary_cover_every_topic() {
        let topic = |host: u8| Topic { originator: IpAddr::from([10, 0, 0, host]), kind: Kind::TC };
        let entry = |host: u8| SummaryEntry { topic: topic(host), version: 7 };
        for count in 0..20 {
            let held: Vec<_> = (0..count).map(|index| entry(index * 2 + 1)).collect();
            let bodies = Summary::emit(&held, Family::V4, 60);
            let parts: Vec<_> = bodies.iter().map(|body| Summary::parse(Family::V4, body).unwrap()).collect();
            for host in 0..50 {
                let covering = parts.iter().find(|part| part.range().contains(&topic(host))).unwrap();
                assert_eq!(covering.version_of(topic(host)).is_some(), held.contains(&entry(host)));
            }
        }
    }
}
