//! The Summary message, which lists the bulletins that a node holds. It is not in the RFC.

use std::net::IpAddr;
use std::ops::{Bound, RangeBounds};

use super::{Bytes, Family, Kind, Topic};
use crate::cursor::{Cursor, Malformed, put_address};

const FLAG_FROM_START: u32 = 1;
const FLAG_TO_END: u32 = 2;
const FLAG_WANTS_DIGEST: u32 = 4;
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

impl SummaryEntry {
    /// Returns an entry that lists nothing, and only marks where a range starts or ends: before `originator`.
    fn boundary(originator: IpAddr) -> Self {
        Self { topic: Topic { originator, kind: Kind(0) }, version: 0 }
    }
}

/// The originators from `start` up to but not including `end`. `None` is the lowest or the highest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: Option<IpAddr>,
    pub end: Option<IpAddr>,
}

impl Span {
    pub const ALL: Self = Self { start: None, end: None };

    /// Returns a span that has no originator.
    pub fn empty(family: Family) -> Self {
        Self { start: None, end: Some(family.unspecified()) }
    }

    /// Returns the entries of a sorted `listing` that are in the span.
    pub fn of(self, listing: &[SummaryEntry]) -> &[SummaryEntry] {
        let position = |bound| listing.partition_point(|entry| entry.topic.originator < bound);
        &listing[self.start.map_or(0, position)..self.end.map_or(listing.len(), position)]
    }
}

/// The body of a Summary: every bulletin that the sender holds within a range of topics, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    /// Whether the range starts at the lowest topic, and not at the first entry.
    from_start: bool,
    /// Whether the range ends at the highest topic, and not at the last entry.
    to_end: bool,
    /// Whether the receiver is to send its digest once it has handed everything over.
    pub wants_digest: bool,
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
        Ok(Self {
            from_start: flags & FLAG_FROM_START != 0,
            to_end: flags & FLAG_TO_END != 0,
            wants_digest: flags & FLAG_WANTS_DIGEST != 0,
            entries,
        })
    }

    /// Returns the bodies that list the `spans` of a sorted `listing`. The last one wants a digest.
    ///
    /// Consecutive bodies of a span share an entry, so that their ranges leave no gap.
    pub fn emit(listing: &[SummaryEntry], spans: &[Span], family: Family, room: usize) -> Vec<Bytes> {
        let per_body =
            (room.saturating_sub(HEADER_SIZE) / (family.width() + ENTRY_SIZE_AFTER_ADDRESS)).max(2);
        let mut bodies = Vec::new();
        for (index, span) in spans.iter().enumerate() {
            let mut entries = Vec::from_iter(span.start.map(SummaryEntry::boundary));
            entries.extend(span.of(listing));
            entries.extend(span.end.map(SummaryEntry::boundary));
            entries.dedup_by_key(|entry| entry.topic);
            for first in (0..entries.len().max(2) - 1).step_by(per_body - 1) {
                let ends_span = first + per_body >= entries.len();
                let part = Self {
                    from_start: first == 0 && span.start.is_none(),
                    to_end: ends_span && span.end.is_none(),
                    wants_digest: ends_span && index + 1 == spans.len(),
                    entries: entries.iter().skip(first).take(per_body).copied().collect(),
                };
                bodies.push(part.emit_body());
            }
        }
        bodies
    }

    fn emit_body(&self) -> Bytes {
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        let flags = flag(self.from_start, FLAG_FROM_START)
            | flag(self.to_end, FLAG_TO_END)
            | flag(self.wants_digest, FLAG_WANTS_DIGEST);
        let mut body = flags.to_be_bytes().to_vec();
        for entry in &self.entries {
            put_address(&mut body, entry.topic.originator);
            body.extend([0, 0, 0, entry.topic.kind.0]);
            body.extend(entry.version.to_be_bytes());
        }
        body.into()
    }

    /// Returns the bulletins that are listed, without the boundaries.
    pub fn entries(&self) -> impl Iterator<Item = &SummaryEntry> {
        self.entries.iter().filter(|entry| entry.version != 0)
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

    /// Whether the range has any topic of `originator`.
    pub fn touches(&self, originator: IpAddr) -> bool {
        let (start, end) = self.range();
        let inclusive = |bound: Bound<Topic>| bound.map(|topic| topic.originator);
        (inclusive(start), inclusive(end)).contains(&originator)
    }

    /// Returns the version of `topic` that the sender holds.
    pub fn version_of(&self, topic: Topic) -> Option<u64> {
        let index = self.entries.binary_search_by_key(&topic, |entry| entry.topic).ok()?;
        Some(self.entries[index].version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ranges_of_a_split_summary_cover_every_topic_of_its_spans_and_no_other() {
        let address = |host: u8| IpAddr::from([10, 0, 0, host]);
        let topic = |host: u8| Topic { originator: address(host), kind: Kind::TC };
        let entry = |host: u8| SummaryEntry { topic: topic(host), version: 7 };
        let two_spans = [
            Span { start: None, end: Some(address(9)) },
            Span { start: Some(address(15)), end: Some(address(40)) },
        ];
        let open_span = [Span { start: Some(address(21)), end: None }];
        let cases = [(&[Span::ALL][..], 0..0), (&open_span, 0..21), (&two_spans, 9..15)];
        for (count, (spans, gap)) in (0..20).flat_map(|count| cases.clone().map(|case| (count, case))) {
            let held: Vec<_> = (0..count).map(|index| entry(index * 2 + 1)).collect();
            let bodies = Summary::emit(&held, spans, Family::V4, 60);
            let parts: Vec<_> = bodies.iter().map(|body| Summary::parse(Family::V4, body).unwrap()).collect();
            assert_eq!(parts.iter().position(|part| part.wants_digest), Some(parts.len() - 1));
            for host in 0..40 {
                let covering = parts.iter().find(|part| part.range().contains(&topic(host)));
                let is_listed = covering.map(|part| part.version_of(topic(host)).is_some());
                assert_eq!(is_listed, (!gap.contains(&host)).then(|| held.contains(&entry(host))));
            }
        }
    }
}
