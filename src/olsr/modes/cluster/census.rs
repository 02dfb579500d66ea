//! When a clusterhead lists its members, and what it last listed.

use std::net::IpAddr;
use std::time::Duration;

use super::tc_cluster::TcCluster;
use crate::olsr::advertiser::Advertiser;
use crate::olsr::modes::hooks::ModeSettings;
use crate::olsr::parameters::Timers;
use crate::olsr::tuning::AT_ONCE;
use crate::olsr::wire::{Kind, Sequence};
use crate::time::Time;

/// A head lists its members this long after its cluster has changed.
const CENSUS_DELAY: Duration = Duration::from_millis(100);
/// An election takes this many rounds for each hop of the radius: floodmax, floodmin, and joining the head.
const ROUNDS_PER_HOP: u32 = 3;

/// The duties of this node as a clusterhead.
pub struct Census {
    /// The longest that one round of the election takes.
    round: Duration,
    /// The longest that a whole election takes.
    whole_election: Duration,
    /// The members that we last announced.
    announced: TcCluster,
    /// The time since which we have been a head with a neighbour to tell.
    head_since: Option<Time>,
    /// The time at which the election last changed.
    stable_since: Time,
    due: Time,
}

impl Census {
    pub fn new(settings: &ModeSettings, ansn: Sequence) -> Self {
        let longest_hello_gap = match settings.timers {
            Timers::Adaptive => AT_ONCE.gap_max,
            Timers::Rfc => settings.hello.interval,
        };
        // A quarter more allows for delay in transit.
        let round = longest_hello_gap * 5 / 4;
        Self {
            round,
            whole_election: round * ROUNDS_PER_HOP * settings.cluster_radius.into(),
            announced: TcCluster { ansn, members: Vec::new() },
            head_since: None,
            stable_since: Time::ZERO,
            due: Time::NEVER,
        }
    }

    pub fn handle_election_changed(&mut self, now: Time) {
        self.stable_since = now;
    }

    /// Records that this node is a head, unless it already was.
    pub fn take_office(&mut self, now: Time) {
        self.head_since.get_or_insert(now);
    }

    /// Records that this node is not a head. Returns whether it was one.
    pub fn leave_office(&mut self) -> bool {
        self.head_since.take().is_some()
    }

    /// Plans a census, if this node is a head.
    pub fn plan(&mut self, now: Time) {
        if self.head_since.is_some() {
            self.due = self.due.min(now + CENSUS_DELAY);
        }
    }

    pub fn deadline(&self) -> Time {
        self.due
    }

    /// Takes the census if it is due. Returns a TC_Cluster if `advertiser` does not have these members yet.
    pub fn poll(
        &mut self,
        now: Time,
        advertiser: &Advertiser,
        find_members: impl FnOnce() -> Vec<IpAddr>,
    ) -> Option<&TcCluster> {
        if now < self.due {
            return None;
        }
        let is_announced = advertiser.has_content(Kind::TC_CLUSTER);
        if !is_announced && now < self.confirmed_at() {
            self.due = self.confirmed_at();
            return None;
        }
        self.due = Time::NEVER;
        let mut members = find_members();
        members.sort_unstable();
        if is_announced && members == self.announced.members {
            return None;
        }
        self.announced.ansn.advance();
        self.announced.members = members;
        Some(&self.announced)
    }

    /// Returns when a new head may first announce itself: after a round without change, or a whole election.
    /// Most nodes lead for a round or two, and each would otherwise flood the whole mesh.
    fn confirmed_at(&self) -> Time {
        let Some(head_since) = self.head_since else { return Time::NEVER };
        let after_stable_round = head_since.max(self.stable_since) + self.round;
        after_stable_round.min(head_since + self.whole_election)
    }
}
