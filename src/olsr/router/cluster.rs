//! The cluster mode: OLSR within each cluster, and TC_Cluster messages between them.

use std::net::IpAddr;

use super::Router;
use crate::cursor::Malformed;
use crate::olsr::advertiser::Content;
use crate::olsr::bases::{LinkId, MembershipSet};
use crate::olsr::modes::Election;
use crate::olsr::neighborhood::Settled;
use crate::olsr::routes::Links;
use crate::olsr::tuning::{AT_ONCE, CENSUS_DELAY};
use crate::olsr::wire::{Kind, Message, Sequence, Tc};
use crate::time::Time;

pub struct Cluster {
    pub election: Election,
    pub membership: MembershipSet,
    /// The members that we announce as their head.
    roster: Tc,
    /// Since when we have been a head with somebody to tell, and since when the election has been still.
    head_since: Option<Time>,
    still_since: Time,
    census_due: Time,
}

impl Cluster {
    pub fn new(own: IpAddr, radius: u8, ansn: Sequence) -> Self {
        Self {
            election: Election::new(own, radius),
            membership: MembershipSet::default(),
            roster: Tc { ansn, neighbors: Vec::new() },
            head_since: None,
            still_since: Time::ZERO,
            census_due: Time::NEVER,
        }
    }

    pub fn plan_census(&mut self, now: Time) {
        if self.head_since.is_some() {
            self.census_due = self.census_due.min(now + CENSUS_DELAY);
        }
    }

    pub fn deadline(&self) -> Time {
        self.census_due
    }
}

impl Router {
    pub fn clusterhead(&self) -> Option<IpAddr> {
        self.cluster.as_ref().map(|cluster| cluster.election.head)
    }

    /// The head that packets for `node` go toward, if it is in another cluster.
    pub fn foreign_head_of(&self, node: IpAddr) -> Option<IpAddr> {
        let cluster = self.cluster.as_ref()?;
        let head = cluster
            .membership
            .clusters()
            .find_map(|(head, mut members)| members.any(|it| it == node).then_some(head));
        head.filter(|&head| head != cluster.election.head)
    }

    pub(super) fn settle_cluster(&mut self, now: Time, settled: &mut Settled) {
        let own = self.main_address();
        let Some(cluster) = &mut self.cluster else { return };
        if !(cluster.election.take_news() | settled.hello_may_differ) {
            return;
        }
        if cluster.election.recount(&self.neighborhood) {
            cluster.still_since = now;
        }
        if cluster.election.head == own && self.neighborhood.symmetric().next().is_some() {
            cluster.head_since.get_or_insert(now);
        } else if cluster.head_since.take().is_some() {
            self.advertiser.set(now, Kind::TC_CLUSTER, Content::default());
        }
        self.neighborhood.require_mprs(cluster.election.cluster_mprs(&self.neighborhood));
        self.neighborhood.settle(now);
        *settled = Settled { hello_may_differ: true, routes_may_differ: true };
    }

    /// A head announces whoever it can reach within its cluster.
    pub(super) fn take_census(&mut self, now: Time) {
        let Some(cluster) = self.cluster.as_ref().filter(|cluster| cluster.census_due <= now) else { return };
        // Most nodes lead for a round or two of an election, and each would flood the whole mesh.
        let round = if self.is_adaptive() { AT_ONCE.gap_max } else { self.settings.hello.interval } * 5 / 4;
        let in_office = cluster.head_since.map_or(Time::NEVER, |since| {
            let whole_election = since + round * 3 * self.settings.cluster_radius.into();
            whole_election.min(since.max(cluster.still_since) + round)
        });
        let is_announced = self.advertiser.has_content(Kind::TC_CLUSTER);
        let routes = (is_announced || in_office <= now)
            .then(|| self.calculation().shortest_paths(Links::Within(&cluster.election)).finish());

        let room = self.room();
        let Some(cluster) = &mut self.cluster else { return };
        cluster.census_due = if routes.is_some() { Time::NEVER } else { in_office };
        let Some(routes) = routes else { return };
        let mut members: Vec<_> = routes.hosts.into_keys().collect();
        members.sort_unstable();
        if members != cluster.roster.neighbors || !is_announced {
            cluster.roster = Tc { ansn: cluster.roster.ansn.advance(), neighbors: members };
            let bodies = cluster.roster.emit(self.family, room);
            self.advertiser.set(now, Kind::TC_CLUSTER, Content { bodies, is_empty: false });
            self.brief_newcomers(now);
        }
    }

    pub(super) fn handle_tc_cluster(
        &mut self,
        now: Time,
        link: LinkId,
        message: &Message,
    ) -> Result<(), Malformed> {
        let is_first_copy = !self.duplicates.was_processed(now, message);
        if let Some(cluster) = &mut self.cluster
            && self.trails.record(now, link, message, is_first_copy)
        {
            self.discovery.found(message.originator);
            // Even a repeat may settle which of two heads has a member.
            self.changes.routes = true;
            if cluster.membership.record(now, message)? && cluster.election.head == message.originator {
                self.brief_newcomers(now);
            }
        }
        Ok(())
    }

    /// Our cluster has changed its members, and the new ones have not heard its TCs.
    fn brief_newcomers(&mut self, now: Time) {
        self.advertiser.repeat(now, Kind::TC);
        self.advertiser.repeat(now, Kind::COSTS);
    }
}
