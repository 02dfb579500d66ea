//! One OLSR node. Packets and time go in through `handle_*`; packets, changes and the next
//! deadline come out through `poll_*`.

mod cluster;
#[cfg(test)]
mod mode_tests;
mod plain;
#[cfg(test)]
mod plain_tests;
mod queries;
mod reactive;
mod receive;
mod send;
#[cfg(test)]
mod snapshot_tests;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::IpAddr;

use fastrand::Rng;
use ipnetwork::IpNetwork;

use self::cluster::Cluster;
pub use self::plain::DialectMismatch;
use super::advertiser::{Advertiser, Content};
use super::bases::{DuplicateSet, LinkId, RemoteBases, TrailSet};
use super::bulletin::{Archive, Stamped, Synchronizer};
use super::modes::Discovery;
use super::neighborhood::Neighborhood;
use super::outbox::{Outbox, Transmit};
use super::reception::Reception;
use super::schedule::{Schedule, jitter};
use super::settings::{Dialect, Metric, Mode, Settings, Timers, WILL_NEVER};
use super::tuning::{AT_ONCE, DEFAULT_COST};
use super::wire::{
    Ballot, Bridged, Bytes, Costs, Family, Hna, Kind, LinkBlock, LqEntry, Message, Mid, Packet, Sequence,
    Summary, Tc,
};
use crate::time::Time;

/// What may differ since the last `poll_changes`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub routes: bool,
    pub gateways: bool,
    pub node_infos: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighborStatus {
    pub symmetric: bool,
    pub mpr: bool,
    pub mpr_selector: bool,
}

pub struct Router {
    settings: Settings,
    family: Family,
    rng: Rng,
    neighborhood: Neighborhood,
    remote: RemoteBases,
    duplicates: DuplicateSet,
    archive: Archive,
    synchronizer: Synchronizer,
    advertiser: Advertiser,
    outbox: Outbox,
    hello_schedule: Schedule,
    /// What each interface's last HELLO listed, and the ballot beside it; absent when the next must go out regardless.
    last_hellos: Option<(Vec<Vec<LinkBlock>>, Option<Ballot>)>,
    hello_repeats: u32,
    /// By neighbour, as the link layer reports them.
    link_costs: BTreeMap<IpAddr, u32>,
    tc: Tc,
    costs: Costs,
    /// To clusterheads, or to whoever has sent a ROUTE.
    trails: TrailSet,
    discovery: Discovery,
    cluster: Option<Cluster>,
    /// These two only in olsrd's link-quality dialect.
    receptions: BTreeMap<LinkId, Reception>,
    lq_entries: Vec<LqEntry>,
    dialect_mismatch: Option<(IpAddr, DialectMismatch)>,
    /// The last node info that came in our name.
    echo: Option<Bytes>,
    changes: Changes,
}

impl Router {
    /// `main_address` is also the first interface; all addresses must be of its family.
    pub fn new(
        now: Time,
        main_address: IpAddr,
        other_interfaces: &[IpAddr],
        settings: Settings,
        seed: u64,
    ) -> Self {
        let mut rng = Rng::with_seed(seed);
        let interfaces = [&[main_address], other_interfaces].concat();
        let mut router = Self {
            family: Family::of(main_address),
            outbox: Outbox::new(&interfaces, settings.max_packet, Sequence(rng.u16(..))),
            neighborhood: Neighborhood::new(interfaces, &settings),
            remote: RemoteBases::default(),
            duplicates: DuplicateSet::new(settings.dup_hold_time, settings.flooding),
            archive: Archive::new(),
            synchronizer: Synchronizer::new(),
            advertiser: Advertiser::new(settings.clone(), rng.fork()),
            hello_schedule: Schedule::starting(now + jitter(&mut rng, settings.max_jitter), AT_ONCE),
            last_hellos: None,
            hello_repeats: 0,
            link_costs: BTreeMap::new(),
            tc: Tc { ansn: Sequence(rng.u16(..)), neighbors: Vec::new() },
            costs: Costs { ansn: Sequence(rng.u16(..)), links: Vec::new() },
            trails: TrailSet::new(),
            discovery: Discovery::new(),
            cluster: (settings.mode == Mode::Cluster)
                .then(|| Cluster::new(main_address, settings.cluster_radius, Sequence(rng.u16(..)))),
            receptions: BTreeMap::new(),
            lq_entries: Vec::new(),
            dialect_mismatch: None,
            echo: None,
            changes: Changes::default(),
            settings,
            rng,
        };
        let bodies = Mid(other_interfaces.to_vec()).emit(router.family, router.room());
        router.advertiser.set(now, Kind::MID, Content { bodies, is_empty: other_interfaces.is_empty() });
        router
    }

    /// Sets the networks that this node is a gateway to, of either family (section 12.3).
    pub fn set_networks(&mut self, now: Time, networks: &[IpNetwork]) {
        for (kind, family) in [(Kind::HNA, self.family), (Kind::FOREIGN_HNA, self.family.other())] {
            let hna = Hna::of(family, networks);
            self.advertiser.set(
                now,
                kind,
                Content { bodies: hna.emit(family, self.room()), is_empty: hna.0.is_empty() },
            );
        }
        if self.is_reactive_gateway() {
            self.discovery.reply_by(now);
        }
    }

    /// Sets the networks that this node has learnt from other routers, and passes packets on to.
    pub fn set_bridged(&mut self, now: Time, networks: &[IpNetwork]) {
        let bodies = Bridged(networks.to_vec()).emit(self.room());
        self.advertiser.set(now, Kind::BRIDGED, Content { bodies, is_empty: networks.is_empty() });
        if self.is_reactive_gateway() {
            self.discovery.reply_by(now);
        }
    }

    /// Sets what every node's `node infos` shows for this one, padded with zeros to whole words.
    pub fn set_node_info(&mut self, now: Time, mut node_info: Vec<u8>) {
        node_info.resize(node_info.len().next_multiple_of(4), 0);
        self.advertiser.set(
            now,
            Kind::NODE_INFO,
            Content { bodies: vec![node_info.into()], is_empty: false },
        );
    }

    /// The link layer has a new link, or one that is back.
    pub fn handle_link_up(&mut self, now: Time, local: IpAddr, remote: IpAddr) {
        self.neighborhood.links.handle_link_up(now, LinkId { local, remote });
        self.insist_on_hello(now);
        self.settle(now);
    }

    pub fn set_link_cost(&mut self, now: Time, neighbor: IpAddr, cost: u32) {
        self.link_costs.insert(neighbor, cost.max(1));
        self.update_costs(now);
        self.changes.routes = true;
    }

    /// Link-layer notification (section 13).
    pub fn handle_link_down(&mut self, now: Time, local: IpAddr, remote: IpAddr) {
        self.link_costs.remove(&remote);
        self.neighborhood.links.handle_link_down(now, LinkId { local, remote });
        self.settle(now);
    }

    /// Has a neighbour hand over every bulletin, by claiming to hold none. A mesh at rest floods so seldom
    /// that a capture would otherwise show only HELLOs.
    pub fn request_every_bulletin(&mut self, now: Time) {
        if let Some(link) =
            self.neighborhood.symmetric().map(|(_, neighbor)| neighbor.symmetric_links[0]).next()
        {
            let body = Summary::emit(&[], self.family, self.room()).remove(0);
            let summary = self.outbox.originate(Kind::SUMMARY, 1, std::time::Duration::ZERO, body);
            self.outbox.unicast(link, vec![summary.into()]);
        }
        self.insist_on_hello(now);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.expire(now);
        self.settle(now);
        self.take_census(now);
        if self.hello_schedule.deadline() <= now {
            self.review_receptions(now);
        }
        self.send_due(now);
    }

    pub fn poll_timeout(&self) -> Time {
        let expiry = self.neighborhood.deadline().min(self.remote.deadline()).min(self.archive.deadline());
        let own = self.hello_schedule.deadline().min(self.advertiser.deadline());
        let census = self.cluster.as_ref().map_or(Time::NEVER, Cluster::deadline);
        let modes = self.trails.deadline().min(self.discovery.deadline()).min(census);
        expiry.min(own).min(modes).min(self.synchronizer.deadline()).min(self.outbox.deadline())
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.poll_transmit()
    }

    /// A node info in our name: our own come back, an earlier run's, or that of another node with our address.
    pub fn poll_own_node_info(&mut self) -> Option<Bytes> {
        self.echo.take()
    }

    pub fn poll_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    fn main_address(&self) -> IpAddr {
        self.neighborhood.interfaces()[0]
    }

    /// The longest body that fits a packet behind a stamp.
    fn room(&self) -> usize {
        self.settings.max_packet
            - Packet::HEADER_SIZE
            - Stamped::stamp_size(self.family)
            - Message::header_size(self.family)
    }

    fn is_adaptive(&self) -> bool {
        self.settings.timers == Timers::Adaptive
    }

    /// Sends a HELLO soon even if it says nothing new: a neighbour has missed the last.
    fn insist_on_hello(&mut self, now: Time) {
        if self.is_adaptive() {
            self.last_hellos = None;
            self.hello_schedule.trigger(now);
        }
    }

    fn expire(&mut self, now: Time) {
        self.neighborhood.expire(now);
        self.remote.expire(now);
        if self.trails.deadline() <= now {
            self.trails.expire(now);
            if let Some(cluster) = &mut self.cluster {
                cluster.membership.retain(|head| self.trails.get(head).is_some());
            }
        }
        for topic in self.archive.expire(now) {
            self.remote.forget(topic);
        }
    }

    /// Draws the consequences of whatever changed in the information bases (section 8.5).
    fn settle(&mut self, now: Time) {
        let mut settled = self.neighborhood.settle(now);
        self.settle_cluster(now, &mut settled);
        if settled.hello_may_differ {
            self.synchronizer.retain(|link| self.neighborhood.symmetric_sender(link).is_some());
            self.repair_trails(now);
            if self.is_adaptive() {
                self.hello_schedule.trigger(now);
            }
        }
        if settled.routes_may_differ && self.settings.dialect == Dialect::Lq {
            self.update_lq_tc(now);
        } else if settled.routes_may_differ {
            self.update_tc(now);
            self.update_costs(now);
        }
        self.synchronizer.watch(now, &self.archive);
        let links_changed = settled.routes_may_differ
            | self.remote.topology.0.take_changed()
            | self.remote.costs.0.take_changed();
        if let Some(cluster) = self.cluster.as_mut().filter(|_| links_changed) {
            cluster.plan_census(now);
        }
        self.changes.routes |=
            links_changed | self.remote.interfaces.0.take_changed() | self.trails.take_changed();
        self.changes.gateways |=
            self.remote.associations.0.take_changed() | self.remote.bridged.0.take_changed();
        self.changes.node_infos |= self.remote.node_infos.0.take_changed();
    }

    /// Whether our TCs may tell of the link to `neighbor`.
    fn may_advertise(&self, neighbor: IpAddr) -> bool {
        let is_in_cluster = self.cluster.as_ref().is_none_or(|cluster| cluster.election.is_fellow(neighbor));
        is_in_cluster && self.settings.mode != Mode::Reactive
    }

    /// MPRs keep shortest paths but not cheapest ones, so every link is advertised with its cost.
    /// A node that no route can pass through has nothing to say.
    fn update_costs(&mut self, now: Time) {
        if self.settings.metric == Metric::Hops || self.settings.willingness == WILL_NEVER {
            return;
        }
        let cost_of = |neighbor| self.link_costs.get(&neighbor).copied().unwrap_or(DEFAULT_COST);
        let neighbors = self.neighborhood.symmetric().map(|(neighbor, _)| neighbor);
        let mut links: Vec<_> =
            neighbors.filter(|&neighbor| self.may_advertise(neighbor)).map(|it| (it, cost_of(it))).collect();
        if links.len() < 2 {
            links.clear();
        }
        if links != self.costs.links {
            self.costs = Costs { ansn: self.costs.ansn.advance(), links };
            let bodies = self.costs.emit(self.family, self.room());
            self.advertiser.set(now, Kind::COSTS, Content { bodies, is_empty: self.costs.links.is_empty() });
        }
    }

    /// Section 9.2: the ANSN advances with every change of the advertised set.
    fn update_tc(&mut self, now: Time) {
        let mut advertised = self.neighborhood.advertised(&self.settings);
        advertised.retain(|&neighbor| self.may_advertise(neighbor));
        if advertised == self.tc.neighbors {
            return;
        }
        if self.tc.neighbors.iter().any(|&neighbor| !self.neighborhood.is_symmetric(neighbor))
            && !self.is_adaptive()
        {
            self.advertiser.hasten_links(now);
        }
        self.tc = Tc { ansn: self.tc.ansn.advance(), neighbors: advertised };
        let content = Content {
            bodies: self.tc.emit(self.family, self.room()),
            is_empty: self.tc.neighbors.is_empty(),
        };
        self.advertiser.set(now, Kind::TC, content);
    }
}
