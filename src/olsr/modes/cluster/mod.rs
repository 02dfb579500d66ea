//! The `cluster` mode: OLSR within each cluster, and TC_Cluster messages between clusters.
//!
//! Nodes hold an `election` of clusterheads by exchanging a `ballot` with each HELLO. TCs stay inside their
//! cluster. Each head takes a `census` of its members and floods it as a `tc_cluster` message. From that
//! flood every node learns the cluster's `membership`, and a reverse route to its head. Where messages are
//! signed, a node that is listed wrongly answers with one of its `disclaimers`.

mod ballot;
mod census;
mod disclaimers;
mod election;
mod membership;
mod tc_cluster;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use fastrand::Rng;

use self::ballot::Ballot;
use self::census::Census;
use self::disclaimers::Disclaimers;
use self::election::Election;
use self::membership::MembershipSet;
use self::tc_cluster::TcCluster;
use super::discovery::{ReverseRouteSet, RouteRequest, Searches};
use super::foreign;
use super::hooks::{HelloExtension, ModeSettings, Properties, RoutingMode};
use super::received::{Handling, Received};
use crate::cursor::Malformed;
use crate::olsr::advertiser::{Advertiser, Content, Policy, Spread};
use crate::olsr::bases::RemoteBases;
use crate::olsr::flooding::Urgency;
use crate::olsr::neighborhood::{Neighborhood, Settled};
use crate::olsr::outbox::Outbox;
use crate::olsr::parameters::Timers;
use crate::olsr::routes::{Calculation, LinkState, Links, Routes};
use crate::olsr::schedule::Pace;
use crate::olsr::tuning::AT_ONCE;
use crate::olsr::wire::{Framing, Hello, Kind, Sequence};
use crate::time::Time;

/// How soon a list of members goes out once it has changed or was asked for.
const TC_CLUSTER_PACE: Pace = Pace {
    delay: Duration::from_millis(100),
    gap_min: Duration::from_millis(500),
    gap_max: Duration::from_secs(2),
};

/// A lost link has this many of the heads behind it sought, the nearest first. Each answers the whole mesh.
const MAX_HEADS_SOUGHT: usize = 64;

pub const PROPERTIES: Properties = Properties {
    knows_whole_topology: false,
    has_clusters: true,
    hello_overhead: ballot::HEAD_BLOCK_SIZE,
    ..Properties::RFC
};

pub(super) fn build(settings: ModeSettings, rng: &mut Rng) -> Box<dyn RoutingMode> {
    Box::new(Cluster {
        settings,
        election: Election::new(settings.main_address, settings.cluster_radius),
        census: Census::new(&settings, Sequence(rng.u16(..))),
        membership: MembershipSet::default(),
        disclaimers: Disclaimers::new(settings.main_address, settings.framing, settings.tc.hold),
        routes_to_heads: ReverseRouteSet::new(),
        searches: Searches::new(),
        has_heard_head: false,
    })
}

/// The state of the cluster mode.
struct Cluster {
    settings: ModeSettings,
    election: Election,
    census: Census,
    membership: MembershipSet,
    disclaimers: Disclaimers,
    routes_to_heads: ReverseRouteSet,
    /// The searches for heads whose routes have broken.
    searches: Searches,
    /// Whether a new TC_Cluster has come since routes were last reported as changed. Even one that repeats
    /// the last may settle which of two heads has a member.
    has_heard_head: bool,
}

impl Cluster {
    fn handle_tc_cluster(
        &mut self,
        now: Time,
        received: &Received,
        advertiser: &mut Advertiser,
    ) -> Result<(), Malformed> {
        if !self.routes_to_heads.record(now, received) {
            return Ok(());
        }
        let head = received.message.originator;
        self.searches.finish(head);
        self.has_heard_head = true;
        let has_new_members = self.membership.record(received.message)?;
        let members = TcCluster::read(self.settings.framing.family, &received.message.body)?;
        if self.settings.is_signed && members.addresses().any(|member| member == received.receiver) {
            self.disclaimers.handle_claim(now, head);
        }
        if has_new_members && head == self.election.head() {
            repeat_links_for_new_members(now, advertiser);
        }
        Ok(())
    }

    /// A head that is sought answers with its TC_Cluster.
    fn handle_route(
        &mut self,
        now: Time,
        received: &Received,
        advertiser: &mut Advertiser,
    ) -> Result<Handling, Malformed> {
        let request = RouteRequest::read(received)?;
        if received.is_first_copy {
            self.routes_to_heads.expect_replies(now, &request.others);
            if request.seeks_us {
                advertiser.repeat(now, Kind::TC_CLUSTER);
            }
        }
        Ok(request.into_handling(received.message))
    }

    /// Routes the members of each other cluster toward their head. Within our own cluster the head knows no
    /// more than we do.
    fn add_other_clusters(&self, table: &mut Calculation, remote: &RemoteBases) {
        table.reserve(self.membership.count());
        for (head, members) in self.membership.clusters() {
            if head == self.election.head() {
                continue;
            }
            let Some(reverse_route) = self.routes_to_heads.get(head) else { continue };
            let to_head = table.estimate(*reverse_route.link, reverse_route.hops);
            let cost_per_hop = to_head.cost / u64::from(to_head.hops);
            let to_member = to_head.extended(cost_per_hop as u32);
            for member in members.filter(|&member| !remote.confirmations.disclaimed.contains(member, head)) {
                table.add(member, if member == head { to_head } else { to_member });
            }
        }
    }
}

/// Sends our links again, because nodes that have just joined our cluster have not heard them.
fn repeat_links_for_new_members(now: Time, advertiser: &mut Advertiser) {
    advertiser.repeat(now, Kind::TC);
    advertiser.repeat(now, Kind::COSTS);
    advertiser.repeat(now, Kind::NEIGHBORS);
}

impl RoutingMode for Cluster {
    /// Adaptive timers would send bulletins, which neither stay within a cluster nor refresh a reverse route.
    fn policies(&self) -> BTreeMap<Kind, Policy> {
        let mut policies = BTreeMap::from([(Kind::DISCLAIMER, Policy::new(Spread::Bulletin, AT_ONCE))]);
        if self.settings.timers == Timers::Adaptive {
            for kind in Kind::LINK_LISTS {
                policies.insert(kind, Policy::new(Spread::Prompt, AT_ONCE));
            }
            policies.insert(Kind::TC_CLUSTER, Policy::new(Spread::Prompt, TC_CLUSTER_PACE));
        }
        policies
    }

    fn advertises_link_to(&self, neighbor: IpAddr) -> bool {
        self.election.is_cluster_peer(neighbor)
    }

    fn hello_extension(&self) -> HelloExtension {
        let Framing { family, room } = self.settings.framing;
        let ballots = self.election.ballot().emit(family, room);
        HelloExtension {
            blocks: vec![ballot::head_block(self.election.head())],
            messages: ballots.into_iter().map(|body| (Kind::BALLOT, body)).collect(),
        }
    }

    fn handle_hello(&mut self, originator: IpAddr, hello: &Hello) {
        if let Some(head) = ballot::head_named_in(hello) {
            self.election.handle_head(originator, head);
        }
    }

    fn handle_message(
        &mut self,
        now: Time,
        received: &Received,
        advertiser: &mut Advertiser,
    ) -> Result<Handling, Malformed> {
        let message = received.message;
        match message.kind {
            Kind::BALLOT if message.originator == received.sender => {
                let ballot = Ballot::parse(self.settings.framing.family, &message.body)?;
                self.election.handle_ballot(received.sender, ballot);
                Ok(Handling::Forward(Urgency::Routine))
            }
            Kind::TC_CLUSTER => {
                self.handle_tc_cluster(now, received, advertiser)?;
                Ok(Handling::Forward(Urgency::News))
            }
            Kind::ROUTE => self.handle_route(now, received, advertiser),
            // The paper reads a neighbouring cluster's TCs too. Routes by them could lead out of a cluster
            // and be sent back in.
            kind if kind.lists_links() && !self.election.is_cluster_peer(received.sender) => {
                Ok(Handling::Ignore)
            }
            _ => foreign::handle_message(received),
        }
    }

    /// With adaptive timers, any TC may tell of a change.
    fn link_list_urgency(&self) -> Urgency {
        Urgency::News
    }

    fn forget_member(&mut self, member: IpAddr) {
        self.routes_to_heads.remove(member);
        self.membership.retain(|head| head != member);
        self.disclaimers.forget(member);
    }

    /// Recounts the election whenever a neighbour or its vote has changed.
    fn settle(
        &mut self,
        now: Time,
        settled: Settled,
        neighborhood: &mut Neighborhood,
        advertiser: &mut Advertiser,
    ) -> Settled {
        self.disclaimers.advertise(now, advertiser);
        let has_new_votes = self.election.take_new_votes();
        if !has_new_votes && !settled.hello_may_differ {
            return settled;
        }
        if self.election.recount(neighborhood) {
            self.census.handle_election_changed(now);
        }
        self.disclaimers.set_head(now, self.election.head());
        self.disclaimers.advertise(now, advertiser);
        let has_neighbors = neighborhood.symmetric().next().is_some();
        if self.election.head() == self.settings.main_address && has_neighbors {
            self.census.take_office(now);
        } else if self.census.leave_office() {
            advertiser.set(now, Kind::TC_CLUSTER, Content::nothing());
        }
        let coverage = if self.settings.is_signed { neighborhood.mpr_coverage() } else { 1 };
        neighborhood.require_mprs(self.election.cluster_mprs(neighborhood, coverage));
        neighborhood.settle(now);
        Settled { hello_may_differ: true, routes_may_differ: true }
    }

    /// With adaptive timers, seeks the heads that were behind a lost link, because their next TC_Cluster may
    /// be long in coming.
    fn handle_links_changed(&mut self, _now: Time, neighborhood: &Neighborhood, _remote: &RemoteBases) {
        let mut broken =
            self.routes_to_heads.take_broken(|link| neighborhood.symmetric_sender(link).is_none());
        if self.settings.timers == Timers::Adaptive {
            broken.sort_by_key(|(_, route)| route.hops);
            for (head, _) in broken.into_iter().take(MAX_HEADS_SOUGHT) {
                self.searches.start(head);
            }
        }
    }

    fn handle_topology_changed(&mut self, now: Time) {
        self.census.plan(now);
    }

    fn take_routes_changed(&mut self) -> bool {
        let has_heard_head = std::mem::take(&mut self.has_heard_head);
        self.routes_to_heads.take_changed() || has_heard_head
    }

    fn deadline(&self) -> Time {
        self.routes_to_heads.deadline().min(self.searches.deadline()).min(self.census.deadline())
    }

    /// A cluster is forgotten along with the route to its head.
    fn expire(&mut self, now: Time) {
        if self.routes_to_heads.deadline() <= now {
            self.routes_to_heads.expire(now);
            self.membership.retain(|head| self.routes_to_heads.get(head).is_some());
        }
    }

    /// A head announces whichever nodes it can reach within its cluster.
    fn handle_timeout(&mut self, now: Time, state: LinkState, advertiser: &mut Advertiser) {
        let find_members = || {
            let routes = Calculation::shortest_paths(state, Links::Within(&self.election));
            routes.hosts.into_keys().collect()
        };
        if let Some(tc_cluster) =
            self.census.poll(now, self.routes_to_heads.count() as u32, advertiser, find_members)
        {
            let Framing { family, room } = self.settings.framing;
            advertiser.set(now, Kind::TC_CLUSTER, Content::new(tc_cluster.emit(family, room)));
            repeat_links_for_new_members(now, advertiser);
        }
    }

    fn send_due(&mut self, now: Time, _advertiser: &Advertiser, outbox: &mut Outbox) {
        if let Some(message) = self.searches.poll(now) {
            message.flood(now, self.settings.route_hold_time, self.settings.framing, outbox);
        }
    }

    fn routes(&self, state: LinkState) -> Routes {
        let mut table = Calculation::new(state);
        table.add_shortest_paths(Links::Within(&self.election));
        table.add_neighbors();
        // Nothing confirms a neighbour's links into other clusters, so among members they are
        // the last resort.
        if !self.settings.is_signed {
            table.add_two_hop_neighbors();
        }
        self.add_other_clusters(&mut table, state.remote);
        table.add_two_hop_neighbors();
        table.finish()
    }

    fn clusterhead(&self) -> Option<IpAddr> {
        Some(self.election.head())
    }

    fn foreign_head_of(&self, node: IpAddr) -> Option<IpAddr> {
        self.membership.head_of(node).filter(|&head| head != self.election.head())
    }

    fn entry_count(&self) -> usize {
        self.routes_to_heads.count() + self.membership.count()
    }

    fn refused(&self) -> u64 {
        self.routes_to_heads.refused() + self.membership.refused()
    }
}
