//! The parts of bulletins that this node is flooding, in order, until every link has had its turn.
//!
//! Each part is here once, however many links wait for it. A newer version takes the place of one that still
//! waits, so a link that falls behind has less to catch up on, and the feed is never longer than the archive.

use std::collections::BTreeMap;
use std::net::IpAddr;

use rustc_hash::FxHashMap;

use crate::olsr::few::Few;
use crate::olsr::wire::{Stamped, Topic};

/// A position in the feed. Positions only rise.
pub type Position = u64;

/// One part, and who does not need it.
pub struct Posting {
    pub item: Stamped,
    /// The neighbours that have sent us a copy.
    pub senders: Few<IpAddr>,
    /// If the part was handed over to us, this is our archive's weight without it. A neighbour that held more
    /// than that was ahead of us, and most likely has the part.
    pub repaired_at_weight: Option<u64>,
}

/// A part's topic and number.
type Key = (Topic, u16);

fn key_of(item: &Stamped) -> Key {
    (Topic::of(&item.message), item.stamp.map_or(0, |stamp| stamp.part))
}

#[derive(Default)]
pub struct Feed {
    postings: BTreeMap<Position, Posting>,
    positions: FxHashMap<Key, Position>,
    /// The postings before this may be sent. The others wait for their jitter.
    released: Position,
    end: Position,
}

impl Feed {
    pub fn post(&mut self, posting: Posting) {
        if let Some(outdated) = self.positions.insert(key_of(&posting.item), self.end) {
            self.postings.remove(&outdated);
        }
        self.postings.insert(self.end, posting);
        self.end += 1;
    }

    /// Records that `sender` has sent us `copy`, and so needs none from us.
    pub fn handle_copy(&mut self, copy: &Stamped, sender: IpAddr) {
        let posting = self.positions.get(&key_of(copy)).and_then(|position| self.postings.get_mut(position));
        if let Some(posting) = posting.filter(|posting| !posting.senders.contains(&sender)) {
            posting.senders.push(sender);
        }
    }

    /// Withdraws the postings whose topics are chosen.
    pub fn withdraw(&mut self, is_chosen: impl Fn(Topic) -> bool) {
        for (_, position) in self.positions.extract_if(|&(topic, _), _| is_chosen(topic)) {
            self.postings.remove(&position);
        }
    }

    /// Ends the wait of all that has been posted.
    pub fn release(&mut self) {
        self.released = self.end;
    }

    /// Returns the position of the first posting that has not been released.
    pub fn released(&self) -> Position {
        self.released
    }

    /// Returns the released postings from `start` on.
    pub fn since(&self, start: Position) -> impl Iterator<Item = (Position, &Posting)> {
        self.postings.range(start..self.released).map(|(&position, posting)| (position, posting))
    }

    /// Drops the postings before `position`, which every link has passed.
    pub fn trim(&mut self, position: Position) {
        if position == self.end {
            // This also frees the room that a burst has taken.
            *self = Self { released: position, end: position, ..Self::default() };
        }
        while let Some(first) = self.postings.first_entry().filter(|first| *first.key() < position) {
            self.positions.remove(&key_of(&first.remove().item));
        }
    }
}
