//! The Outline message, which has a digest for each span of originators. It is not in the RFC.
//!
//! It shows roughly where two archives differ, so that a Summary need list only those spans.

use std::net::IpAddr;

use super::{Bytes, Digest, Family, Span, SummaryEntry};
use crate::cursor::{Cursor, Malformed, put_address};

/// The body of an Outline. One without sections asks for the receiver's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outline {
    /// The sections are in the order of their originators. The first also covers all before it.
    sections: Vec<Section>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Section {
    first_originator: IpAddr,
    /// The low half of the digest of its bulletins.
    hash: u32,
}

fn section_hash(entries: &[SummaryEntry]) -> u32 {
    let mut digest = Digest::default();
    for entry in entries {
        digest.toggle(entry.topic, entry.version);
    }
    digest.0 as u32
}

impl Outline {
    /// Returns the outline of a sorted `listing`, which fits in `room`.
    ///
    /// A section has about as many bulletins as the square root of their number. The outline and the summary
    /// of one section are then both short.
    pub fn of(listing: &[SummaryEntry], family: Family, room: usize) -> Self {
        let most_sections = room / (family.width() + size_of::<u32>());
        let least_entries = (listing.len() / 2).isqrt().max(listing.len().div_ceil(most_sections));
        let mut sections = Vec::new();
        let mut rest = listing;
        while let Some(first) = rest.first() {
            let last_originator = rest[least_entries.min(rest.len()) - 1].topic.originator;
            let count = rest.partition_point(|entry| entry.topic.originator <= last_originator);
            let (entries, after) = rest.split_at(count);
            sections.push(Section { first_originator: first.topic.originator, hash: section_hash(entries) });
            rest = after;
        }
        if sections.is_empty() {
            sections.push(Section { first_originator: family.unspecified(), hash: section_hash(&[]) });
        }
        Self { sections }
    }

    pub fn is_request(&self) -> bool {
        self.sections.is_empty()
    }

    /// Returns the spans in which a sorted `listing` differs. Those that touch are joined.
    pub fn differences(&self, listing: &[SummaryEntry]) -> Vec<Span> {
        let mut spans: Vec<Span> = Vec::new();
        for (index, section) in self.sections.iter().enumerate() {
            let span = Span {
                start: (index > 0).then_some(section.first_originator),
                end: self.sections.get(index + 1).map(|next| next.first_originator),
            };
            if section_hash(span.of(listing)) == section.hash {
                continue;
            }
            match spans.last_mut() {
                Some(last) if last.end == span.start => last.end = span.end,
                _ => spans.push(span),
            }
        }
        spans
    }

    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let section = |input: &mut Cursor| {
            Ok(Section { first_originator: input.address(family.width())?, hash: input.u32()? })
        };
        let sections = Cursor(body).repeat(section)?;
        if !sections.is_sorted_by(|left, right| left.first_originator < right.first_originator) {
            return Err(Malformed);
        }
        Ok(Self { sections })
    }

    pub fn emit(&self) -> Bytes {
        let mut body = Vec::new();
        for section in &self.sections {
            put_address(&mut body, section.first_originator);
            body.extend(section.hash.to_be_bytes());
        }
        body.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::olsr::wire::{Kind, Topic};
    use crate::testing::host;

    fn listing(originators: usize) -> Vec<SummaryEntry> {
        let topics = |node| [Kind::NODE_INFO, Kind::COSTS].map(|kind| Topic { originator: host(node), kind });
        (1..=originators).flat_map(topics).map(|topic| SummaryEntry { topic, version: 1 }).collect()
    }

    #[test]
    fn one_difference_is_narrowed_down_to_one_short_span_at_any_size() {
        const ROOM: usize = 1000;
        let mut rng = fastrand::Rng::with_seed(1);
        for (originators, longest_span) in [(1, 2), (7, 2), (100, 10), (1000, 32), (16_000, 256)] {
            let theirs = listing(originators);
            let body = Outline::of(&theirs, Family::V4, ROOM).emit();
            assert!(body.len() <= ROOM);
            let outline = Outline::parse(Family::V4, &body).unwrap();
            assert_eq!(outline.differences(&theirs), []);
            assert_eq!(outline.differences(&[]), [Span::ALL]);
            for _ in 0..10 {
                let mut ours = theirs.clone();
                let missing = ours.remove(rng.usize(..ours.len()));
                let [span] = outline.differences(&ours)[..] else { panic!("{originators}: not one span") };
                assert!(span.of(&theirs).contains(&missing));
                assert!(span.of(&theirs).len() <= longest_span);
            }
        }
    }

    #[test]
    fn the_outline_of_an_empty_archive_is_no_request() {
        assert!(!Outline::of(&[], Family::V4, 1000).is_request());
    }
}
