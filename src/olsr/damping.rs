//! Holds back this node's changes while the mesh is busy with others', or floods keep being lost. It is not
//! in the RFC.
//!
//! Every node verifies every change. The waits grow with the mesh, which bounds the rate of changes in all of
//! it. They also grow with the node's strain, until it sends no more often than the RFC's timers would have
//! it. A node's first link is never held back, nor a lost link unless another was lost just before.

use std::net::IpAddr;
use std::time::Duration;

use super::tuning::SMALL_MESH;
use super::wire::hash_of;
use crate::time::{Time, TokenBucket};

/// The mesh is busy while this many new messages have come, beyond one in each `NEWS_SPACING`.
const BUSY_BACKLOG: u32 = 24;
const NEWS_SPACING: Duration = Duration::from_millis(50);

/// A strain below this comes from the odd lost packet, and holds nothing back.
const LEAST_STRAIN: Duration = Duration::from_millis(100);

/// What can wait, from the most pressing to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// A link has been lost.
    Loss,
    /// A further link has come up.
    Link,
    /// A link's cost has moved.
    Cost,
    /// The node has other MPR selectors. Routes go by Costs, so this waits even if the mesh is not busy.
    Selectors,
}

impl Change {
    const ALL: [Self; 4] = [Self::Loss, Self::Link, Self::Cost, Self::Selectors];

    /// Returns how long the change waits in a busy mesh, at least. Some nodes wait up to half as long again.
    fn wait(self, members: u32) -> Duration {
        let millis = match self {
            Self::Loss | Self::Link => 25 * members.saturating_sub(SMALL_MESH),
            Self::Cost => 200 * members,
            Self::Selectors => 1000 + 200 * members,
        };
        Duration::from_millis(millis.into())
    }
}

/// What a node can tell of the load on the mesh.
pub struct Load {
    /// How many new messages have come since the last report.
    pub news: u32,
    pub members: u32,
    /// The gap that lost floods call for.
    pub strain: Duration,
}

pub struct Damper {
    news: TokenBucket,
    /// This node's factor on the waits, so that those of different nodes end apart.
    stretch: f64,
    members: u32,
    strain: Duration,
    /// When a lost link was last let through.
    last_loss: Option<Time>,
    /// When the wait of each sort of change began. Its length is not fixed then, since in a mesh that is
    /// starting most members have yet to be heard of.
    held_since: [Option<Time>; Change::ALL.len()],
}

impl Damper {
    pub fn new(main_address: IpAddr) -> Self {
        Self {
            // The second half of the bucket keeps a lull within a storm from counting as its end.
            news: TokenBucket::new(NEWS_SPACING, BUSY_BACKLOG * 2),
            stretch: 1.0 + hash_of(main_address) as f64 / u64::MAX as f64 / 2.0,
            members: 0,
            strain: Duration::ZERO,
            last_loss: None,
            held_since: [None; _],
        }
    }

    pub fn handle_load(&mut self, now: Time, load: Load) {
        self.news.record(now, NEWS_SPACING * load.news);
        self.members = load.members;
        self.strain = if load.strain < LEAST_STRAIN { Duration::ZERO } else { load.strain };
    }

    pub fn is_small_mesh(&self) -> bool {
        self.members <= SMALL_MESH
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
        // The wait of a lost link counts from the last one.
        let start = if change == Change::Loss { self.last_loss } else { Some(now) };
        let must_wait = match change {
            Change::Loss | Change::Link => start.is_some_and(|start| now < self.end_of_wait(change, start)),
            // One lossy link is enough for strain, and routes must leave it at once.
            Change::Cost => self.is_busy(now) || !(self.strain.is_zero() || self.is_small_mesh()),
            Change::Selectors => true,
        };
        if must_wait {
            self.held_since[change as usize] = self.held_since[change as usize].or(start);
        } else if change == Change::Loss {
            self.last_loss = Some(now);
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
        if change == Change::Loss {
            self.last_loss = Some(now);
        }
        Some(change)
    }

    fn due(&self, change: Change) -> Time {
        self.held_since[change as usize].map_or(Time::NEVER, |since| self.end_of_wait(change, since))
    }

    fn end_of_wait(&self, change: Change, since: Time) -> Time {
        let mut end = since + change.wait(self.members).mul_f64(self.stretch);
        // Routes wait for links. The rest can keep apart, lest they all go out together and
        // start another storm.
        if matches!(change, Change::Loss | Change::Link) {
            end = end.min(self.busy_until());
        }
        end.max(since + self.strain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{host, seconds};

    fn load(news: u32, members: u32) -> Load {
        Load { news, members, strain: Duration::ZERO }
    }

    #[test]
    fn a_change_waits_only_in_a_busy_mesh_and_longer_as_more_members_are_heard_of() {
        let mut damper = Damper::new(host(1));
        damper.handle_load(seconds(1), load(BUSY_BACKLOG, 10));
        assert!(!damper.holds_back(seconds(1), Change::Cost));
        damper.handle_load(seconds(1), load(1000, 10));
        assert!(damper.holds_back(seconds(1), Change::Cost));
        assert!((seconds(3)..=seconds(4)).contains(&damper.deadline()));
        damper.handle_load(seconds(2), load(0, 100));
        assert!(!damper.holds_back(seconds(3), Change::Link));
        assert_eq!([20, 31, 31].map(|time| damper.poll(seconds(time))), [None, Some(Change::Cost), None]);
    }

    #[test]
    fn under_strain_a_lost_link_waits_only_for_the_gap_after_the_last() {
        let mut damper = Damper::new(host(1));
        damper.handle_load(seconds(1), Load { strain: Duration::from_secs(5), ..load(0, 10) });
        assert!(!damper.holds_back(seconds(1), Change::Loss));
        assert!(damper.holds_back(seconds(4), Change::Loss));
        assert_eq!([5, 6].map(|time| damper.poll(seconds(time))), [None, Some(Change::Loss)]);
        assert!(!damper.holds_back(seconds(11), Change::Loss));
    }
}
