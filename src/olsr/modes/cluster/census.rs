//! When a clusterhead lists its members, and what it last listed.
//!
//! Every node verifies and relays every head's list. So with adaptive timers the heads share one budget, each
//! sending the more seldom the more of them there are, as RTCP's participants do (RFC 3550, section 6.2).

use std::net::IpAddr;
use std::time::Duration;

use super::tc_cluster::TcCluster;
use crate::olsr::advertiser::Advertiser;
use crate::olsr::modes::hooks::ModeSettings;
use crate::olsr::parameters::Timers;
use crate::olsr::tuning::{AT_ONCE, SMALL_MESH};
use crate::olsr::wire::{Kind, Sequence};
use crate::time::Time;

/// A head lists its members this long after its cluster has changed.
const CENSUS_DELAY: Duration = Duration::from_millis(100);
/// An election takes this many rounds for each hop of the radius: floodmax, floodmin, and joining the head.
const ROUNDS_PER_HOP: u32 = 3;

/// An unchanged list waits this long for each head, so that all heads together send 20 a second.
const REPEAT_PER_HEAD: Duration = Duration::from_millis(50);
/// A changed list follows the last by this long for each head beyond those of a small mesh.
const CHANGE_PER_HEAD: Duration = Duration::from_millis(25);

/// The duties of this node as a clusterhead.
pub struct Census {
    /// The longest that one round of the election takes.
    round: Duration,
    /// The longest that a whole election takes.
    whole_election: Duration,
    has_budget: bool,
    /// The members that we last announced.
    announced: TcCluster,
    announced_at: Time,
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
            announced_at: Time::ZERO,
            has_budget: settings.timers == Timers::Adaptive,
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
    ///
    /// `heads` is how many other heads this node knows of.
    pub fn poll(
        &mut self,
        now: Time,
        heads: u32,
        advertiser: &mut Advertiser,
        find_members: impl FnOnce() -> Vec<IpAddr>,
    ) -> Option<&TcCluster> {
        let heads = if self.has_budget { heads } else { 0 };
        if self.head_since.is_some() {
            advertiser.stretch(Kind::TC_CLUSTER, REPEAT_PER_HEAD * heads);
        }
        if now < self.due {
            return None;
        }
        let is_announced = advertiser.has_content(Kind::TC_CLUSTER);
        let allowed_at = if is_announced {
            // A list that goes out anyway may as well be up to date.
            let affordable_at = self.announced_at + CHANGE_PER_HEAD * heads.saturating_sub(SMALL_MESH);
            affordable_at.min(advertiser.periodic_due(Kind::TC_CLUSTER))
        } else {
            self.confirmed_at()
        };
        if now < allowed_at {
            self.due = allowed_at;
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
        self.announced_at = now;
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
