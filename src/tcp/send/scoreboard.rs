//! The record of every segment that is not acknowledged yet: in flight, selectively acknowledged, or lost.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use super::rate::Snapshot;
use crate::tcp::range_set::RangeSet;
use crate::tcp::sequence::Position;
use crate::time::Time;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    InFlight,
    Sacked,
    /// The segment waits to be sent again.
    Lost,
}

/// One sending of a segment.
#[derive(Clone, Copy)]
pub struct Transmission {
    /// Transmissions are numbered, which orders even those that leave at the same instant.
    pub number: u64,
    pub at: Time,
    pub is_repeat: bool,
    pub snapshot: Snapshot,
}

/// A segment. A FIN counts as a segment of its own, of one byte.
#[derive(Clone)]
pub struct Sent {
    pub range: Range<Position>,
    pub last: Transmission,
    fate: Fate,
}

impl Sent {
    pub fn size(&self) -> u64 {
        self.range.end - self.range.start
    }
}

/// Names a transmission. A segment is known by its end, which a partial ACK does not move.
#[derive(Clone, Copy)]
struct Ticket {
    end: Position,
    number: u64,
}

/// The segments from SND.UNA to SND.NXT.
#[derive(Default)]
pub struct Scoreboard {
    /// The segments in the order of their positions, with no gaps.
    segments: VecDeque<Sent>,
    /// The transmissions in the order of their sending. Those that are no longer in flight are skipped.
    tickets: VecDeque<Ticket>,
    /// The ends of the lost segments.
    lost: BTreeSet<Position>,
    /// All that SACK blocks have covered, so that a repeated block costs no walk over its segments.
    sacked: RangeSet,
    sacked_count: usize,
    /// The bytes of the segments that are in flight.
    in_flight: u64,
    transmissions: u64,
}

impl Scoreboard {
    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    pub fn in_flight(&self) -> u64 {
        self.in_flight
    }

    pub fn sacked_count(&self) -> usize {
        self.sacked_count
    }

    /// The bytes of memory that the records take.
    pub fn footprint(&self) -> usize {
        self.segments.len() * size_of::<Sent>() + self.tickets.len() * size_of::<Ticket>()
    }

    /// Records the sending of `range` as segments of `size` bytes, either new or as they were recorded
    /// before.
    pub fn handle_sent(&mut self, now: Time, range: Range<Position>, size: u64, snapshot: Snapshot) {
        let mut start = range.start;
        while start < range.end {
            self.transmissions += 1;
            let index = self.index_of(start);
            let is_repeat = index < self.segments.len();
            let last = Transmission { number: self.transmissions, at: now, is_repeat, snapshot };
            if is_repeat {
                self.set_fate(index, Fate::InFlight);
                self.segments[index].last = last;
            } else {
                let range = start..range.end.min(start + size);
                self.in_flight += range.end - range.start;
                self.segments.push_back(Sent { range, last, fate: Fate::InFlight });
            }
            start = self.segments[index].range.end;
            self.tickets.push_back(Ticket { end: start, number: last.number });
        }
    }

    /// Removes all before `position`, and calls `delivered` with each part that no SACK has covered before.
    pub fn acknowledge(&mut self, position: Position, mut delivered: impl FnMut(&Sent)) {
        while let Some(first) = self.segments.front().filter(|first| first.range.start < position) {
            let part = Sent { range: first.range.start..first.range.end.min(position), ..*first };
            let is_whole = part.range == first.range;
            if part.fate != Fate::Sacked {
                delivered(&part);
            }
            match part.fate {
                Fate::InFlight => self.in_flight -= part.size(),
                Fate::Sacked => self.sacked_count -= usize::from(is_whole),
                Fate::Lost if is_whole => _ = self.lost.remove(&part.range.end),
                Fate::Lost => {}
            }
            if is_whole {
                self.segments.pop_front();
            } else {
                self.segments[0].range.start = position;
            }
        }
        let sacked_end = self.sacked.take_through(position);
        if sacked_end > position {
            self.sacked.insert(position..sacked_end);
        }
    }

    /// Takes a SACK block, and calls `delivered` with each segment that is now wholly covered.
    pub fn sack(&mut self, block: Range<Position>, mut delivered: impl FnMut(&Sent)) {
        while let Some(gap) = self.sacked.first_gap(block.clone()) {
            let Some(covered) = self.sacked.insert(gap.clone()) else { return };
            for index in self.index_of(gap.start)..self.segments.len() {
                let Sent { range, fate, .. } = &self.segments[index];
                if range.start >= gap.end {
                    break;
                }
                if *fate != Fate::Sacked && covered.start <= range.start && range.end <= covered.end {
                    delivered(&self.segments[index]);
                    self.set_fate(index, Fate::Sacked);
                }
            }
        }
    }

    /// Marks the segments in flight as lost, from the one that was sent first, for as long as `is_lost` says
    /// so. Returns their bytes.
    pub fn mark_lost_while(&mut self, mut is_lost: impl FnMut(&Transmission) -> bool) -> u64 {
        let before = self.in_flight;
        while let Some(&ticket) = self.tickets.front() {
            let index = self.index_of(ticket.end - 1);
            if let Some(sent) = self.segments.get(index)
                && sent.last.number == ticket.number
                && sent.fate == Fate::InFlight
            {
                if !is_lost(&sent.last) {
                    break;
                }
                self.set_fate(index, Fate::Lost);
            }
            self.tickets.pop_front();
        }
        before - self.in_flight
    }

    /// Marks the first segment as lost, unless it has been sent again already. Returns the bytes that this
    /// takes out of flight.
    pub fn mark_first_lost(&mut self) -> u64 {
        let before = self.in_flight;
        if self.segments.front().is_some_and(|first| !first.last.is_repeat) {
            self.set_fate(0, Fate::Lost);
        }
        before - self.in_flight
    }

    /// Marks all segments in flight as lost.
    pub fn mark_all_lost(&mut self) {
        // A receiver that had the first segment would have acknowledged it, so it has dropped what it
        // reported (RFC 2018 section 8).
        let has_reneged = self.segments.front().is_some_and(|first| first.fate == Fate::Sacked);
        self.mark_lost_while(|_| true);
        if has_reneged {
            self.sacked = RangeSet::default();
            (0..self.segments.len()).for_each(|index| self.set_fate(index, Fate::Lost));
        }
    }

    /// Cuts the segments to at most `size` bytes, and marks those in flight as lost.
    pub fn cut_to(&mut self, size: u64) {
        self.mark_all_lost();
        for sent in std::mem::take(&mut self.segments) {
            if sent.fate == Fate::Sacked {
                self.segments.push_back(sent);
                continue;
            }
            for start in sent.range.clone().step_by(size as usize) {
                let end = sent.range.end.min(start + size);
                self.lost.insert(end);
                self.segments.push_back(Sent { range: start..end, ..sent });
            }
        }
    }

    /// The first lost segment.
    pub fn first_lost(&self) -> Option<Range<Position>> {
        self.lost.first().map(|end| self.segments[self.index_of(end - 1)].range.clone())
    }

    /// Extends the lost segment `first` by the lost ones that can share a packet with it, up to `limit`.
    /// In a packet, every segment but the last has `size` bytes.
    pub fn lost_run(&self, first: Range<Position>, size: u64, limit: Position) -> Range<Position> {
        let mut end = first.end;
        for pair in self.index_of(first.start)..self.segments.len() - 1 {
            let next = &self.segments[pair + 1];
            if self.segments[pair].size() != size || next.fate != Fate::Lost || next.range.end > limit {
                break;
            }
            end = next.range.end;
        }
        first.start..end
    }

    /// The last segment, unless it is selectively acknowledged.
    pub fn last_unsacked(&self) -> Option<Range<Position>> {
        self.segments.back().filter(|last| last.fate != Fate::Sacked).map(|last| last.range.clone())
    }

    /// Frees the memory that the records do not need.
    pub fn shrink(&mut self) {
        self.segments.shrink_to_fit();
        self.tickets.shrink_to_fit();
        self.sacked.shrink();
    }

    /// The index of the first segment that ends after `position`.
    fn index_of(&self, position: Position) -> usize {
        // New data and cumulative ACKs, which are nearly all, need no search.
        match (self.segments.front(), self.segments.back()) {
            (Some(first), _) if position < first.range.end => 0,
            (_, Some(last)) if position >= last.range.end => self.segments.len(),
            _ => self.segments.partition_point(|sent| sent.range.end <= position),
        }
    }

    fn set_fate(&mut self, index: usize, fate: Fate) {
        let sent = &mut self.segments[index];
        match std::mem::replace(&mut sent.fate, fate) {
            Fate::InFlight => self.in_flight -= sent.size(),
            Fate::Sacked => self.sacked_count -= 1,
            Fate::Lost => _ = self.lost.remove(&sent.range.end),
        }
        match fate {
            Fate::InFlight => self.in_flight += sent.size(),
            Fate::Sacked => self.sacked_count += 1,
            Fate::Lost => _ = self.lost.insert(sent.range.end),
        }
    }
}
