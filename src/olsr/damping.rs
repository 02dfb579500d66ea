//! Holds back this node's changes while the mesh is busy with others'. It is not in the RFC.
//!
//! Every node verifies every change. Nodes that are short of time measure longer delays, and would flood those
//! as further changes, without end. The waits grow with the mesh, which bounds the rate of changes in all of it.
//! A lost link is never held back, nor a node's first.

use std::net::IpAddr;
use std::time::Duration;

use super::tuning::SMALL_MESH;
use super::wire::hash_of;
use crate::time::{Time, TokenBucket};

/// The mesh is busy while this many new messages have come, beyond one in each `NEWS_SPACING`.
const BUSY_BACKLOG: u32 = 24;
const NEWS_SPACING: Duration = Duration::from_millis(50);

/// What can wait, from the most pressing to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// A further link has come up.
    Link,
    /// A link's cost has moved.
    Cost,
    /// The TC would list other MPR selectors. Routes go by Costs, so this waits even if the mesh is not busy.
    Selectors,
}

impl Change {
    const ALL: [Self; 3] = [Self::Link, Self::Cost, Self::Selectors];

    /// Returns how long the change waits, at least. Some nodes wait up to half as long again.
    fn wait(self, members: u32) -> Duration {
        let millis = match self {
            Self::Link => 25 * members.saturating_sub(SMALL_MESH),
            Self::Cost => 200 * members,
            Self::Selectors => 1000 + 200 * members,
        };
        Duration::from_millis(millis.into())
    }
}

pub struct Damper {
    news: TokenBucket,
    /// This node's factor on the waits, so that those of different nodes end apart.
    stretch: f64,
    members: u32,
    /// When each sort of change was first held back. Its wait is not fixed then, since in a mesh that is starting
    /// most members have yet to be heard of.
    held_since: [Option<Time>; Change::ALL.len()],
}

impl Damper {
    pub fn new(main_address: IpAddr) -> Self {
        Self {
            // The second half of the bucket keeps a lull within a storm from counting as its end.
            news: TokenBucket::new(NEWS_SPACING, BUSY_BACKLOG * 2),
            stretch: 1.0 + hash_of(main_address) as f64 / u64::MAX as f64 / 2.0,
            members: 0,
            held_since: [None; _],
        }
    }

    /// Records that this many new messages have come, in a mesh of this many members.
    pub fn handle_news(&mut self, now: Time, messages: u32, members: u32) {
        self.news.record(now, NEWS_SPACING * messages);
        self.members = members;
    }

    pub fn is_busy(&self, now: Time) -> bool {
        now < self.busy_until()
    }

    /// Returns when the mesh stops being busy, unless more news comes.
    pub fn busy_until(&self) -> Time {
        self.news.full_at() - NEWS_SPACING * BUSY_BACKLOG
    }

    /// Whether a change must wait until [`Self::poll`] returns it.
    pub fn holds_back(&mut self, now: Time, change: Change) -> bool {
        let must_wait = change == Change::Selectors || self.is_busy(now);
        if must_wait {
            self.held_since[change as usize].get_or_insert(now);
        }
        must_wait
    }

    pub fn deadline(&self) -> Time {
        Change::ALL.into_iter().map(|change| self.due(change)).fold(Time::NEVER, Time::min)
    }

    /// Returns a sort of change whose wait has ended.
    pub fn poll(&mut self, now: Time) -> Option<Change> {
        let change = Change::ALL.into_iter().find(|&change| self.due(change) <= now)?;
        self.held_since[change as usize] = None;
        Some(change)
    }

    fn due(&self, change: Change) -> Time {
        let Some(since) = self.held_since[change as usize] else { return Time::NEVER };
        let end = since + change.wait(self.members).mul_f64(self.stretch);
        // Routes wait for links. The rest can keep apart, lest they all go out together and start another storm.
        if change == Change::Link { end.min(self.busy_until()) } else { end }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{host, seconds};

    #[test]
    fn a_change_waits_only_in_a_busy_mesh_and_longer_as_more_members_are_heard_of() {
        let mut damper = Damper::new(host(1));
        damper.handle_news(seconds(1), BUSY_BACKLOG, 10);
        assert!(!damper.holds_back(seconds(1), Change::Cost));
        damper.handle_news(seconds(1), 1000, 10);
        assert!(damper.holds_back(seconds(1), Change::Cost));
        assert!((seconds(3)..=seconds(4)).contains(&damper.deadline()));
        damper.handle_news(seconds(2), 0, 100);
        assert!(!damper.holds_back(seconds(3), Change::Link));
        assert_eq!([20, 31, 31].map(|time| damper.poll(seconds(time))), [None, Some(Change::Cost), None]);
    }
}
