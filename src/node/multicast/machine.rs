//! The coordinator of multicast, which turns groups, joins and routes into the packet threads' plan.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tracing::debug;

use super::downstream::Downstream;
use super::group_table::GroupTable;
use super::join::Join;
use super::listener_set::ListenerSet;
use super::own_streams::OwnStreams;
use super::source_routes::SourceRoutes;
use super::upstream::{Branch, Demand, Upstream};
use super::view::MeshView;
use crate::forward::multicast::{Neighbor, Participation, Plan, Signer, Source, Stream};
use crate::olsr::wire::{GroupEntry, GroupRole, Groups};
use crate::olsr::{MAX_GROUPS, Router};
use crate::overlay::{DropReason, LinkDownReason, Overlay};
use crate::packet::multicast::{ALL_HOSTS, Distribution};
use crate::time::{Time, TokenBucket};
use crate::trust::NodeId;

/// Each plan is charged to a token bucket: a fixed cost, and one for each member and for each group or join.
/// That is far more than planning takes, so endless changes cannot take much of the processor.
const PLANNING_COST: Duration = Duration::from_millis(5);
const PLANNING_COST_PER_MEMBER: Duration = Duration::from_micros(50);
const PLANNING_COST_PER_ENTRY: Duration = Duration::from_micros(5);
/// Plans are made at once until their costs add up to a second. After that, the next plan waits for as long
/// as the last one was charged, and at most for one token's time.
const PLANNING_TOKEN: Duration = Duration::from_millis(500);
const PLANNING_TOKENS: u32 = 3;

/// The neighbours that have joined each stream, each with the listeners behind it.
type Children = BTreeMap<Stream, BTreeMap<NodeId, ListenerSet>>;

/// One node's part in multicast. Every node has one, since all relay.
pub struct Multicast {
    own: NodeId,
    signer: Arc<Signer>,
    /// The groups with trees that the host has joined, or `None` if this node does not take part.
    joined: Option<BTreeSet<IpAddr>>,
    own_streams: OwnStreams,
    /// What the router floods for this node.
    advertised: Groups,
    sources: FxHashMap<NodeId, Arc<Source>>,
    downstream: Downstream,
    upstream: Upstream,
    source_routes: SourceRoutes,
    plan: Arc<Plan>,
    is_stale: bool,
    planning_budget: TokenBucket,
}

/// Inputs.
impl Multicast {
    pub fn new(overlay: &Overlay) -> Self {
        Self {
            own: overlay.identity().certificate.id,
            signer: Signer::new(overlay.identity(), overlay.address_claim().boot).into(),
            joined: None,
            own_streams: OwnStreams::default(),
            advertised: Groups(Vec::new()),
            sources: FxHashMap::default(),
            downstream: Downstream::default(),
            upstream: Upstream::new(),
            source_routes: SourceRoutes::default(),
            plan: Arc::default(),
            is_stale: false,
            planning_budget: TokenBucket::new(PLANNING_TOKEN, PLANNING_TOKENS),
        }
    }

    /// Sets the groups that the host has joined. With `None`, this node only relays.
    ///
    /// Beyond the limit, those that it had joined before keep their places.
    pub fn set_joined(&mut self, groups: Option<&[IpAddr]>) {
        let joined = groups.map(|groups| {
            let mut groups =
                Vec::from_iter(groups.iter().copied().filter(|&group| Distribution::has_tree(group)));
            groups.sort_by_key(|&group| !self.has_joined(group));
            groups.into_iter().take(MAX_GROUPS).collect()
        });
        if joined.is_none() {
            self.own_streams = OwnStreams::default();
        }
        self.is_stale |= joined != self.joined;
        self.joined = joined;
    }

    /// Announces a stream to `group`, for which packets are waiting.
    pub fn request_tree(&mut self, now: Time, group: IpAddr) {
        if self.joined.is_some() && self.own_streams.start(now, group) {
            debug!(%group, "stream announced");
            self.is_stale = true;
        }
    }

    /// Takes a neighbour's message of joins. It fails if that is malformed, or if any join is refused.
    pub fn handle_joins(&mut self, now: Time, neighbor: NodeId, message: &[u8]) -> Result<(), DropReason> {
        let mut outcome = Ok(());
        // A refusal must not keep the prunes behind it from being read.
        for join in Join::parse_all(message)? {
            outcome = outcome.and(self.downstream.record(now, neighbor, join));
        }
        outcome
    }

    pub fn handle_link_up(&mut self, now: Time, neighbor: NodeId) {
        self.upstream.repeat_to(now, neighbor);
    }

    /// A silent neighbour keeps its joins, since it may not have noticed the silence.
    pub fn handle_link_down(&mut self, neighbor: NodeId, reason: LinkDownReason) {
        if reason != LinkDownReason::Silence {
            self.downstream.tuples.remove_owner(neighbor.address());
        }
    }

    /// Takes note that links, routes or members may have changed.
    pub fn handle_mesh_change(&mut self, router: &Router) {
        self.is_stale |= self.is_in_use(router);
    }
}

/// Outputs.
impl Multicast {
    /// Makes a new plan if one is needed and the budget allows it. Returns whether it has.
    pub fn refresh(&mut self, now: Time, mesh: MeshView) -> bool {
        self.downstream.tuples.expire(now);
        self.is_stale |= self.downstream.tuples.take_changed() && self.is_in_use(mesh.router);
        self.is_stale |= self.own_streams.handle_timeout(now);
        if !self.is_stale || now < self.planning_budget.next_allowed() {
            return false;
        }
        self.is_stale = false;
        self.planning_budget.record(now, self.planning_cost(mesh));
        self.plan = self.make_plan(now, mesh).into();
        true
    }

    /// Has the router flood the groups that this node listens and sends to, if they have changed.
    pub fn advertise(&mut self, now: Time, router: &mut Router) {
        let entry = |role| move |group| GroupEntry { role, group };
        let listening = self.joined.iter().flat_map(|joined| joined.iter().copied().chain([ALL_HOSTS]));
        let sending = self.own_streams.iter().map(|(group, _)| group);
        let entries = listening.map(entry(GroupRole::Listener)).chain(sending.map(entry(GroupRole::Source)));
        let groups = Groups(entries.collect());
        if groups != self.advertised {
            router.set_groups(now, &groups);
            self.advertised = groups;
        }
    }

    /// Gives the router what is due for routes on demand, and the overlay the joins.
    pub fn send_due(&mut self, now: Time, router: &mut Router, overlay: &mut Overlay) {
        self.source_routes.send_due(now, router);
        for (parent, joins) in self.upstream.poll(now) {
            Join::emit_all(&joins).for_each(|message| overlay.send_joins(parent, &message));
        }
    }

    pub fn poll_timeout(&self) -> Time {
        let planning = if self.is_stale { self.planning_budget.next_allowed() } else { Time::NEVER };
        let joins = self.downstream.tuples.deadline().min(self.upstream.deadline());
        planning.min(joins).min(self.own_streams.deadline()).min(self.source_routes.deadline())
    }

    pub fn plan(&self) -> &Arc<Plan> {
        &self.plan
    }

    /// Returns the groups with trees that this node listens to, or `None` if it does not take part.
    pub fn joined(&self) -> Option<&BTreeSet<IpAddr>> {
        self.joined.as_ref()
    }

    /// Returns each stream that starts here or is wanted here, with its parent and the
    /// listeners that have joined.
    pub fn streams(&self) -> impl Iterator<Item = (Stream, Option<NodeId>, ListenerSet)> {
        let own = self.own_streams.iter().map(|(group, _)| {
            let stream = Stream { source: self.own, group };
            let is_child = |neighbor| self.plan.children_of(stream).contains(&neighbor);
            let joins = self
                .downstream
                .iter()
                .filter(|&(neighbor, join)| join.stream == stream && is_child(neighbor));
            (stream, None, ListenerSet::union_of(joins.map(|(_, join)| join.listeners)))
        });
        let wanted = self.upstream.wanted();
        own.chain(wanted.map(|(Branch { parent, stream }, listeners)| (stream, Some(parent), listeners)))
    }
}

/// Planning.
impl Multicast {
    /// Whether any member takes part, or did in the last plan. A mesh without multicast pays nothing for it.
    fn is_in_use(&self, router: &Router) -> bool {
        self.joined.is_some() || !self.plan.sources.is_empty() || router.groups().next().is_some()
    }

    fn planning_cost(&self, mesh: MeshView) -> Duration {
        let members = mesh.directory.members().count();
        let entries = mesh.router.groups().count() + self.downstream.tuples.count() + self.upstream.count();
        PLANNING_COST + PLANNING_COST_PER_MEMBER * members as u32 + PLANNING_COST_PER_ENTRY * entries as u32
    }

    fn has_joined(&self, group: IpAddr) -> bool {
        self.joined.as_ref().is_some_and(|joined| joined.contains(&group))
    }

    fn make_plan(&mut self, now: Time, mesh: MeshView) -> Plan {
        let group_table = mesh.group_table();
        let neighbors = mesh.neighbors(&self.plan);
        let children = self.children(&group_table, &neighbors);
        self.join_streams(now, mesh, &group_table, &neighbors, &children);
        self.own_streams.review(now, |group| {
            let stream = Stream { source: self.own, group };
            let joined = listeners_behind(&children, stream, self.own);
            !joined.is_empty() && !group_table.missing_from(stream, joined).any(|id| mesh.is_reachable(id))
        });
        Plan {
            participation: self.participation(&group_table),
            sources: mesh.sources(&group_table, &mut self.sources),
            neighbors,
            children: children
                .into_iter()
                .map(|(stream, joins)| (stream, joins.into_keys().collect()))
                .collect(),
            capacity: self.plan.capacity.clone(),
        }
    }

    /// Returns the joins that count. One for a stream that its source has not announced goes no further, so a
    /// neighbour cannot fill other nodes' tables with streams that it has made up.
    fn children(&self, group_table: &GroupTable, neighbors: &BTreeMap<NodeId, Neighbor>) -> Children {
        let own =
            BTreeSet::from_iter(self.own_streams.iter().map(|(group, _)| Stream { source: self.own, group }));
        let mut children = Children::new();
        for (neighbor, Join { stream, listeners }) in self.downstream.iter() {
            if neighbors.contains_key(&neighbor)
                && (group_table.streams.contains(&stream) || own.contains(&stream))
            {
                children.entry(stream).or_default().insert(neighbor, listeners);
            }
        }
        children
    }

    /// Joins each stream of another member that this host or a child wants, at the next hop
    /// toward its source.
    fn join_streams(
        &mut self,
        now: Time,
        mesh: MeshView,
        group_table: &GroupTable,
        neighbors: &BTreeMap<NodeId, Neighbor>,
        children: &Children,
    ) {
        let mut routes = None;
        let mut wanted = BTreeMap::new();
        let mut sources = BTreeSet::new();
        for &stream in &group_table.streams {
            let listens = self.has_joined(stream.group);
            if !listens && !children.contains_key(&stream) {
                continue;
            }
            let routes = routes.get_or_insert_with(|| mesh.routes_for_joins());
            sources.insert(stream.source);
            let next_hop = routes.hosts.get(&stream.source.address()).map(|route| route.link.remote);
            let parent = next_hop.and_then(NodeId::from_address).filter(|id| neighbors.contains_key(id));
            let Some(parent) = parent else {
                wanted.insert(stream, Demand::Unrouted);
                continue;
            };
            let here = if listens { group_table.own_place(stream, self.own) } else { ListenerSet::EMPTY };
            let listeners = here | listeners_behind(children, stream, parent);
            wanted.insert(
                stream,
                if listeners.is_empty() { Demand::Reversed } else { Demand::From { parent, listeners } },
            );
        }
        self.upstream.set(now, &wanted);
        if mesh.routes.is_on_demand() {
            self.source_routes.set(now, &sources, |source| mesh.routes.cost(source).is_some());
        }
    }

    fn participation(&self, group_table: &GroupTable) -> Option<Participation> {
        Some(Participation {
            joined: self.joined.as_ref()?.iter().copied().collect(),
            signer: self.signer.clone(),
            joined_elsewhere: group_table.groups().collect(),
            streams: self.own_streams.iter().map(|(group, stream)| (group, stream.clone())).collect(),
            has_room: self.own_streams.has_room(),
        })
    }
}

/// Returns the listeners behind the children of `stream`, other than `parent`.
fn listeners_behind(children: &Children, stream: Stream, parent: NodeId) -> ListenerSet {
    let joins = children.get(&stream).into_iter().flatten();
    ListenerSet::union_of(joins.filter(|&(&child, _)| child != parent).map(|(_, &listeners)| listeners))
}
