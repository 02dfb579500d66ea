//! The joins and prunes that this node sends, and when it repeats them.
//!
//! Nothing acknowledges them. Each is sent at once, and again after gaps that double.

use std::collections::BTreeMap;
use std::time::Duration;

use super::downstream::JOIN_HOLD_TIME;
use super::join::Join;
use super::listener_set::ListenerSet;
use crate::forward::multicast::Stream;
use crate::time::Time;
use crate::trust::NodeId;

const FIRST_GAP: Duration = Duration::from_millis(50);
/// Six repeats in a row may be lost before a join expires.
const LONGEST_GAP: Duration = Duration::from_secs(4);
/// A former parent is pruned only after this long, so that a stream loses nothing when its route moves.
const OVERLAP: Duration = Duration::from_secs(1);
/// A stream for which there is no parent to join keeps its last one for this long. Its tree may well still
/// work, as when the source's cluster elects a new head.
const ROUTE_REPAIR_TIME: Duration = Duration::from_secs(3);
/// Beyond this many joins and prunes, the prunes that have been sent give way, and then new
/// joins are refused.
const MAX_ENTRIES: usize = 16_384;

/// What this node wants of one stream.
#[derive(Clone, Copy)]
pub enum Demand {
    From {
        parent: NodeId,
        listeners: ListenerSet,
    },
    /// There is no route to its source by which a join could go.
    Unrouted,
    /// Only the next hop toward its source wants it. The route has turned round, and that neighbour may need
    /// the old branch until its new one has grown.
    Reversed,
}

/// A stream as it comes from one neighbour.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Branch {
    pub parent: NodeId,
    pub stream: Stream,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Wanted,
    /// The route no longer leads through this neighbour, which is pruned at that time.
    Lingering(Time),
    /// The prune is repeated until that time, by which the join would have expired.
    Pruned(Time),
}

struct Entry {
    listeners: ListenerSet,
    phase: Phase,
    due: Time,
    gap: Duration,
}

impl Entry {
    fn new(now: Time, listeners: ListenerSet, phase: Phase) -> Self {
        Self { listeners, phase, due: now, gap: FIRST_GAP }
    }

    fn prune(now: Time) -> Self {
        Self::new(now, ListenerSet::EMPTY, Phase::Pruned(now + JOIN_HOLD_TIME))
    }

    fn has_been_sent(&self) -> bool {
        self.gap > FIRST_GAP
    }

    fn deadline(&self) -> Time {
        match self.phase {
            Phase::Lingering(until) => self.due.min(until),
            Phase::Wanted | Phase::Pruned(_) => self.due,
        }
    }
}

pub struct Upstream {
    entries: BTreeMap<Branch, Entry>,
    deadline: Time,
}

impl Upstream {
    pub fn new() -> Self {
        Self { entries: BTreeMap::new(), deadline: Time::NEVER }
    }

    /// Sets the streams that are wanted.
    pub fn set(&mut self, now: Time, wanted: &BTreeMap<Stream, Demand>) {
        for (branch, entry) in &mut self.entries {
            match (wanted.get(&branch.stream), entry.phase) {
                (_, Phase::Pruned(_)) => {}
                (None, _) => *entry = Entry::prune(now),
                (Some(&Demand::From { parent, .. }), Phase::Wanted) if parent != branch.parent => {
                    entry.phase = Phase::Lingering(now + OVERLAP)
                }
                (Some(Demand::Reversed), Phase::Wanted) => entry.phase = Phase::Lingering(now + OVERLAP),
                (Some(Demand::Unrouted), Phase::Wanted) => {
                    entry.phase = Phase::Lingering(now + ROUTE_REPAIR_TIME)
                }
                (Some(_), _) => {}
            }
        }
        if self.entries.len() + wanted.len() > MAX_ENTRIES {
            self.entries.retain(|_, entry| !(entry.listeners.is_empty() && entry.has_been_sent()));
        }
        for (&stream, &demand) in wanted {
            let Demand::From { parent, listeners } = demand else { continue };
            let branch = Branch { parent, stream };
            let is_new = match self.entries.get(&branch) {
                Some(entry) => entry.phase != Phase::Wanted || entry.listeners != listeners,
                None => self.entries.len() < MAX_ENTRIES,
            };
            if is_new {
                self.entries.insert(branch, Entry::new(now, listeners, Phase::Wanted));
            }
        }
        self.update_deadline();
    }

    /// Tells `neighbor` everything again, since it has been out of reach or has restarted.
    pub fn repeat_to(&mut self, now: Time, neighbor: NodeId) {
        for (_, entry) in self.entries.iter_mut().filter(|(branch, _)| branch.parent == neighbor) {
            *entry = Entry::new(now, entry.listeners, entry.phase);
        }
        self.update_deadline();
    }

    /// Returns the joins that are due, by the neighbours that they are for.
    pub fn poll(&mut self, now: Time) -> BTreeMap<NodeId, Vec<Join>> {
        let mut due = BTreeMap::<_, Vec<_>>::new();
        if now < self.deadline {
            return due;
        }
        self.entries.retain(|_, entry| !matches!(entry.phase, Phase::Pruned(until) if until <= now));
        for (&Branch { parent, stream }, entry) in &mut self.entries {
            if matches!(entry.phase, Phase::Lingering(until) if until <= now) {
                *entry = Entry::prune(now);
            }
            // Those that are nearly due go too, and so come to share messages.
            if entry.due <= now + entry.gap / 4 {
                due.entry(parent).or_default().push(Join { stream, listeners: entry.listeners });
                entry.due = now + entry.gap;
                entry.gap = (entry.gap * 2).min(LONGEST_GAP);
            }
        }
        self.update_deadline();
        due
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }

    /// Returns the branches that are wanted, each with its listeners.
    pub fn wanted(&self) -> impl Iterator<Item = (Branch, ListenerSet)> {
        let wanted = self.entries.iter().filter(|(_, entry)| entry.phase == Phase::Wanted);
        wanted.map(|(&branch, entry)| (branch, entry.listeners))
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    fn update_deadline(&mut self) {
        self.deadline = self.entries.values().map(Entry::deadline).min().unwrap_or(Time::NEVER);
    }
}
