//! One OLSR node. Packets and time go in through `handle_*`; packets, changes and the next deadline come out
//! through `poll_*`.
//!
//! The router only coordinates. After every input it calls `settle`, which passes each part's changes on to
//! the parts that depend on them.

mod known_links;
mod processing;
#[cfg(test)]
pub(super) mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use fastrand::Rng;
use ipnetwork::IpNetwork;

use self::known_links::KnownLinks;
use self::processing::Processor;
use super::advertiser::{Advertiser, Content, Policies};
use super::alternates::Alternates;
use super::authentication::{Authenticator, OwnKey, Refusal, Registry, Speaker};
use super::bases::{LinkId, LinkSet, RemoteBases};
use super::bulletin::Bulletins;
use super::damping::Load;
use super::dialect::{DialectMismatch, Translator};
use super::flooding::{Flooder, Sender};
use super::hello_sender::HelloSender;
use super::modes::RoutingMode;
use super::neighborhood::{NeighborStatus, Neighborhood};
use super::outbox::{Hellos, Outbox, Transmit};
use super::own_links::OwnLinks;
use super::parameters::Dialect;
use super::route_changes::RouteChanges;
use super::routes::{Calculation, Links, Routes};
use super::schedule::Jitter;
use super::settings::Settings;
use super::subnetwork::Subnetwork;
use super::wire::{
    Bridged, Bytes, Envelope, Family, Framing, GroupEntry, Groups, Hna, Kind, Message, Mid, Quality,
    Sequence, Stamped,
};
use crate::cursor::Malformed;
use crate::time::Time;

/// How fast `number_by_clock` takes message numbers to rise. It is faster than a router uses them.
const MESSAGES_PER_SECOND: u64 = 16;
/// How fast `number_by_clock` takes ANSNs to rise.
const ANSNS_PER_SECOND: u64 = 2;

/// What may differ since the last `poll_changes`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub routes: bool,
    pub gateways: bool,
    pub node_infos: bool,
    pub groups: bool,
}

/// One OLSR node, as a state machine that does no I/O.
pub struct Router {
    settings: Settings,
    framing: Framing,
    neighborhood: Neighborhood,
    remote: RemoteBases,
    mode: Box<dyn RoutingMode>,
    translator: Translator,
    hello_sender: HelloSender,
    own_links: OwnLinks,
    advertiser: Advertiser,
    flooder: Flooder,
    bulletins: Bulletins,
    outbox: Outbox,
    authenticator: Authenticator,
    changes: Changes,
    route_changes: RouteChanges,
}

/// Construction, and what the layers above and below tell the router.
impl Router {
    /// `main_address` is also the first interface. All addresses must be of its family.
    pub fn new(
        now: Time,
        main_address: IpAddr,
        other_interfaces: &[IpAddr],
        settings: Settings,
        seed: u64,
    ) -> Self {
        Self::build(now, main_address, other_interfaces, settings, seed, None)
    }

    /// Returns a router that signs what it floods. Its packets go to [`Self::handle_signed`].
    pub fn signing(now: Time, main_address: IpAddr, settings: Settings, seed: u64, own_key: OwnKey) -> Self {
        let floor = u64::from(own_key.first_count) << u32::BITS;
        let mut router = Self::build(now, main_address, &[], settings, seed, Some(own_key));
        router.advertiser.raise_floor(now, floor);
        router.remote.confirmations.is_required = true;
        router
    }

    fn build(
        now: Time,
        main_address: IpAddr,
        other_interfaces: &[IpAddr],
        settings: Settings,
        seed: u64,
        own_key: Option<OwnKey>,
    ) -> Self {
        let signs = own_key.is_some();
        let interfaces = [&[main_address], other_interfaces].concat();
        let framing = Framing::new(Family::of(main_address), settings.max_packet);
        let framing = if signs { framing.with_signatures() } else { framing };

        // A seed replays only while these draws keep their order.
        let mut rng = Rng::with_seed(seed);
        let first_sequence = Sequence(rng.u16(..));
        let advertiser_rng = rng.fork();
        let first_hello = now + settings.max_jitter.mul_f64(rng.f64());
        let tc_ansn = Sequence(rng.u16(..));
        let costs_ansn = Sequence(rng.u16(..));
        let mode = settings.mode.build(settings.for_mode(main_address, framing, signs), &mut rng);
        let jitter = Jitter::new(rng, settings.max_jitter);

        let Settings { dialect, timers, tc, mid, hna, .. } = settings;
        let policies = Policies {
            dialect,
            timers,
            is_on_shared_medium: settings.is_on_shared_medium(),
            tc,
            mid,
            hna,
            of_mode: mode.policies(),
        };
        let mut advertiser = Advertiser::new(policies, settings.max_jitter, advertiser_rng);
        let mid_bodies = Mid(other_interfaces.to_vec()).emit(framing.family, framing.room);
        advertiser.set(now, Kind::MID, Content::listing(other_interfaces, mid_bodies));

        let authenticator = Authenticator::new(main_address, own_key.as_ref());
        let mut outbox = Outbox::new(&interfaces, settings.max_packet, first_sequence, jitter, own_key);
        if settings.is_on_shared_medium() {
            outbox.limit_to_rfc_pace();
        }
        let mut links = LinkSet::new(settings.longest_hello_hold(), settings.hysteresis);
        if !settings.has_link_layer {
            links.expect_hellos();
        }
        Self {
            framing,
            authenticator,
            outbox,
            neighborhood: Neighborhood::new(
                interfaces,
                links,
                settings.mpr_coverage_when(signs),
                settings.hello.hold,
            ),
            remote: RemoteBases::new(),
            mode,
            translator: Translator::new(dialect, framing),
            hello_sender: HelloSender::new(first_hello, settings.clone()),
            own_links: OwnLinks::new(main_address, settings.clone(), framing, tc_ansn, costs_ansn, signs),
            advertiser,
            flooder: Flooder::new(settings.flooding, timers, settings.dup_hold_time),
            bulletins: Bulletins::new(now, framing, settings.has_link_layer),
            changes: Changes::default(),
            route_changes: RouteChanges::default(),
            settings,
        }
    }

    /// Derives our sequence numbers from the wall clock, so that a restart is always ahead of the run before.
    /// olsrd refuses numbers that are behind, for half a minute or more.
    pub fn number_by_clock(&mut self, seconds: u64) {
        self.outbox.restart_messages_at(Sequence(seconds.wrapping_mul(MESSAGES_PER_SECOND) as u16));
        self.own_links.restart_ansn_at(Sequence(seconds.wrapping_mul(ANSNS_PER_SECOND) as u16));
    }

    /// Sets the networks that this node is a gateway to, of either family (section 12.3).
    pub fn set_networks(&mut self, now: Time, networks: &[IpNetwork]) {
        let Framing { family, room } = self.framing;
        for (kind, family) in [(Kind::HNA, family), (Kind::FOREIGN_HNA, family.other())] {
            let hna = Hna::of(family, networks);
            self.advertiser.set(now, kind, Content::listing(&hna.0, hna.emit(family, room)));
        }
        self.mode.handle_own_networks(now, &self.advertiser);
    }

    /// Sets the networks that this node has learnt from other routers, and passes packets on to.
    pub fn set_bridged(&mut self, now: Time, networks: &[IpNetwork]) {
        let bodies = Bridged(networks.to_vec()).emit(self.framing.room);
        self.advertiser.set(now, Kind::BRIDGED, Content::listing(networks, bodies));
        self.mode.handle_own_networks(now, &self.advertiser);
    }

    /// Sets the multicast groups that this node listens or sends to.
    pub fn set_groups(&mut self, now: Time, groups: &Groups) {
        self.advertiser.set(now, Kind::GROUPS, Content::listing(&groups.0, groups.emit(self.framing.room)));
    }

    /// Sets what every node's `node_infos` shows for this one. It is padded with zeros to whole words.
    pub fn set_node_info(&mut self, now: Time, mut node_info: Vec<u8>) {
        node_info.resize(node_info.len().next_multiple_of(Message::WORD_SIZE), 0);
        self.advertiser.set(now, Kind::NODE_INFO, Content::new(vec![node_info.into()]));
    }

    /// Sets who speaks for a member's address. All that was said in that name is purged, unless it is the
    /// same member as before.
    pub fn set_speaker(&mut self, now: Time, address: IpAddr, speaker: Option<Speaker>) {
        if self.authenticator.speaker(address) != speaker.as_ref() {
            self.processor().set_speaker(now, address, speaker);
            self.settle(now);
        }
    }

    /// Takes the link layer's report of a new link, or of one that is back.
    pub fn handle_link_up(&mut self, now: Time, local: IpAddr, remote: IpAddr) {
        self.neighborhood.links_mut().handle_link_up(now, LinkId { local, remote });
        self.hello_sender.repeat_soon(now);
        self.settle(now);
    }

    /// Takes the link layer's report of a lost link (section 13).
    pub fn handle_link_down(&mut self, now: Time, local: IpAddr, remote: IpAddr) {
        self.own_links.remove_cost(remote);
        self.neighborhood.links_mut().handle_link_down(now, LinkId { local, remote });
        self.settle(now);
    }

    /// Takes the cost that the link layer has measured for the link to `neighbor`.
    pub fn set_link_cost(&mut self, now: Time, neighbor: IpAddr, cost: u32) {
        self.own_links.set_cost(now, neighbor, cost, &self.neighborhood, &*self.mode, &mut self.advertiser);
        self.route_changes.record_sweeping();
    }

    /// Asks for a route that a packet is waiting for. Only a mode that routes on demand acts on it.
    pub fn request_route(&mut self, destination: IpAddr) {
        self.mode.request_route(destination, &self.neighborhood);
    }

    /// Records that a packet has gone toward `destination`, which keeps a route that was found on demand.
    pub fn handle_traffic(&mut self, now: Time, destination: IpAddr) {
        self.mode.handle_traffic(now, destination);
    }

    /// Has a neighbour hand over every bulletin. A mesh at rest floods so seldom that a capture would
    /// otherwise show only HELLOs.
    pub fn request_every_bulletin(&mut self, now: Time) {
        if let Some((_, neighbor)) = self.neighborhood.symmetric().next() {
            self.bulletins.request_all(neighbor.symmetric_links[0], &mut self.outbox);
        }
        self.hello_sender.repeat_soon(now);
    }

    /// Withdraws our links and then declares them lost, as olsrd does when it stops.
    pub fn say_goodbye(&mut self, now: Time) {
        let farewell = self.own_links.originate_farewell(&mut self.outbox);
        self.outbox.broadcast_by(now, farewell.into());
        self.outbox.flush(now, Hellos::new());
        let links: Vec<_> = self.neighborhood.links().iter().map(|(id, _)| id).collect();
        for link in links {
            self.handle_link_down(now, link.local, link.remote);
        }
        self.hello_sender.make_due(now);
        self.send_due(now);
    }
}

/// Packet processing (section 3.4).
impl Router {
    /// Takes a packet that interface `local` received from interface `remote`.
    /// A malformed body is reported, and does not cost the packet's other messages.
    pub fn handle_packet(
        &mut self,
        now: Time,
        local: IpAddr,
        remote: IpAddr,
        bytes: &[u8],
    ) -> Result<(), Malformed> {
        self.handle_envelope(now, LinkId { local, remote }, &Envelope::parse(self.framing.family, bytes)?)
    }

    /// Does the same as `handle_packet`, for a caller that gives one packet to many routers.
    pub fn handle_envelope(&mut self, now: Time, link: LinkId, envelope: &Envelope) -> Result<(), Malformed> {
        self.process(now, link, envelope, |mut processor, sender, item| {
            processor.handle_message(now, sender, item)
        })
    }

    /// Takes a packet from a neighbour that the link layer has authenticated, and believes only what is
    /// authentic. [`Self::take_refusals`] tells what was not.
    pub fn handle_signed(
        &mut self,
        now: Time,
        neighbor: IpAddr,
        envelope: &Envelope,
        registry: &mut impl Registry,
    ) -> Result<(), Refusal> {
        // A HELLO's originator becomes the main address of its link (section 8.1).
        let mut messages = envelope.items.iter().map(|item| &item.message);
        if messages.any(|message| message.kind.is_hello() && message.originator != neighbor) {
            return Err(Refusal::Forged);
        }
        let link = LinkId { local: self.neighborhood.main_address(), remote: neighbor };
        let authenticate = |mut processor: Processor, sender, item| {
            processor.handle_untrusted(now, sender, item, registry);
            Ok(())
        };
        Ok(self.process(now, link, envelope, authenticate)?)
    }

    /// Processes a packet's HELLOs, and gives its other messages to `handle` if their sender is symmetric.
    fn process(
        &mut self,
        now: Time,
        link: LinkId,
        envelope: &Envelope,
        mut handle: impl FnMut(Processor, Sender, Stamped) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        self.expire(now);
        let mut sender = self.flooder.sender(link, &self.neighborhood);
        let mut outcome = Ok(());
        for item in &envelope.items {
            if item.message.kind.is_hello() {
                outcome = outcome.and(self.handle_hello(now, link, &item.message));
                sender = self.flooder.sender(link, &self.neighborhood);
            } else if let Some(sender) = sender {
                outcome = outcome.and(handle(self.processor(), sender, item.clone()));
            }
        }
        self.neighborhood.links_mut().handle_packet(now, link, envelope.sequence);
        self.translator.handle_packet(now, link, envelope.sequence);
        self.settle(now);
        outcome
    }

    fn handle_hello(&mut self, now: Time, link: LinkId, message: &Message) -> Result<(), Malformed> {
        // Step 2, and a HELLO must never have been relayed (section 6.3).
        if message.ttl == 0 || message.originator == self.neighborhood.main_address() || message.hops > 0 {
            return Ok(());
        }
        let Some(hello) = self.translator.read_hello(link, message, &self.neighborhood)? else {
            return Ok(());
        };
        self.neighborhood.handle_hello(now, link, message, &hello, &self.remote.interfaces);
        self.mode.handle_hello(message.originator, &hello);
        if hello.lists_as_asymmetric(link.local) {
            self.hello_sender.repeat_soon(now);
        }
        Ok(())
    }

    fn processor(&mut self) -> Processor<'_> {
        Processor {
            dialect: self.settings.dialect,
            neighborhood: &self.neighborhood,
            translator: &self.translator,
            remote: &mut self.remote,
            mode: &mut *self.mode,
            advertiser: &mut self.advertiser,
            flooder: &mut self.flooder,
            bulletins: &mut self.bulletins,
            outbox: &mut self.outbox,
            authenticator: &mut self.authenticator,
        }
    }
}

/// Timers and output.
impl Router {
    /// Does all that is due at `now`.
    pub fn handle_timeout(&mut self, now: Time) {
        self.expire(now);
        if self.remote.confirmations.is_required && self.hello_sender.deadline() <= now {
            self.neighborhood.review_two_hop(|neighbor, node| self.remote.is_confirmed(neighbor, node));
        }
        self.settle(now);
        if self.own_links.release_due(now, &self.neighborhood, &*self.mode, &mut self.advertiser) {
            self.route_changes.record_sweeping();
        }
        let state = self.own_links.link_state(&self.neighborhood, &self.remote);
        self.mode.handle_timeout(now, state, &mut self.advertiser);
        if self.hello_sender.deadline() <= now && self.translator.review_qualities(now, &self.neighborhood) {
            self.own_links.update_lq_tc(now, &self.neighborhood, &self.translator, &mut self.advertiser);
            self.route_changes.record_sweeping();
        }
        self.send_due(now);
    }

    /// Returns when `handle_timeout` is next due.
    pub fn poll_timeout(&self) -> Time {
        let expiry =
            self.neighborhood.deadline().min(self.remote.deadline()).min(self.authenticator.deadline());
        let sending =
            self.hello_sender.deadline().min(self.advertiser.deadline()).min(self.outbox.deadline());
        expiry
            .min(sending)
            .min(self.bulletins.deadline())
            .min(self.mode.deadline())
            .min(self.own_links.damper.deadline())
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.poll_transmit()
    }

    pub fn poll_changes(&mut self) -> Changes {
        Changes { routes: self.route_changes.take_news(), ..std::mem::take(&mut self.changes) }
    }

    /// Returns new routes, unless nothing that has changed can affect `known`. Those must be the routes that
    /// this has last returned.
    pub fn poll_routes(&mut self, known: &Routes) -> Option<Routes> {
        let state = self.own_links.link_state(&self.neighborhood, &self.remote);
        (!self.route_changes.confirm(known, state)).then(|| self.mode.routes(state))
    }

    /// Returns a node info that came in our name. It is our own come back, an earlier run's, or that of
    /// another node with our address.
    pub fn poll_own_node_info(&mut self) -> Option<Bytes> {
        self.bulletins.poll_own_node_info()
    }

    /// Returns the reason for each flooded message that has been refused since the last call.
    pub fn take_refusals(&mut self) -> Vec<Refusal> {
        self.authenticator.take_refusals()
    }

    /// Returns the interface address of a neighbour whose HELLOs we cannot use, and the reason.
    pub fn poll_dialect_mismatch(&mut self) -> Option<(IpAddr, DialectMismatch)> {
        self.translator.poll_mismatch()
    }

    fn expire(&mut self, now: Time) {
        self.neighborhood.expire(now);
        self.remote.expire(now);
        self.mode.expire(now);
        self.authenticator.expire(now);
        self.bulletins.expire(now, &mut self.remote);
    }

    /// Draws the consequences of whatever has changed in the information bases (section 8.5).
    fn settle(&mut self, now: Time) {
        let settled = self.neighborhood.settle(now);
        let settled = self.mode.settle(now, settled, &mut self.neighborhood, &mut self.advertiser);
        if settled.hello_may_differ {
            self.bulletins.handle_links_changed(now, &self.neighborhood);
            self.mode.handle_links_changed(now, &self.neighborhood, &self.remote);
            // A congested medium has no room for an early HELLO after each change.
            if !self.bulletins.is_congested() {
                self.hello_sender.handle_change(now);
            }
        }
        if self.weigh_load(now) || settled.routes_may_differ {
            self.advertise_links(now);
        }
        self.bulletins.watch(now, self.own_links.damper.is_busy(now));

        let goes_by_costs = self.own_links.link_state(&self.neighborhood, &self.remote).goes_by_costs();
        let remote = self.remote.take_changes(goes_by_costs, |costs, revision| {
            self.route_changes.record_revision(costs, revision)
        });
        if settled.routes_may_differ || remote.costs || remote.other_links {
            self.mode.handle_topology_changed(now);
        }
        // Only where routes are simply the shortest paths can one tell which changes of Costs
        // leave them alone.
        let has_simple_paths =
            self.settings.mode.knows_whole_topology() && self.settings.dialect != Dialect::Lq;
        let is_sweeping = settled.routes_may_differ || remote.other_links || remote.interfaces;
        if self.mode.take_routes_changed() || is_sweeping || (remote.costs && !has_simple_paths) {
            self.route_changes.record_sweeping();
        }
        self.changes.gateways |= remote.networks;
        self.changes.node_infos |= remote.node_infos;
        self.changes.groups |= remote.groups;
    }

    /// Tells the parts that back off how loaded the mesh is. Returns whether our links must be
    /// advertised anew.
    fn weigh_load(&mut self, now: Time) -> bool {
        let strain = self.bulletins.strain(now);
        let members = self.authenticator.member_count().max(self.bulletins.archive().originator_count());
        let load = Load { news: self.bulletins.take_news_count(), members: members as u32, strain };
        self.outbox.set_strain(strain);
        self.own_links.handle_load(now, load, self.remote.confirmations.is_anyone_exempt())
    }

    fn advertise_links(&mut self, now: Time) {
        if self.settings.dialect == Dialect::Lq {
            self.own_links.update_lq_tc(now, &self.neighborhood, &self.translator, &mut self.advertiser);
        } else {
            self.own_links.update(now, &self.neighborhood, &*self.mode, &mut self.advertiser);
        }
    }

    /// Generates whatever is due, and lets everything else that waits ride with it (section 3.5).
    fn send_due(&mut self, now: Time) {
        for item in self.advertiser.poll(now, &mut self.outbox) {
            let item = self.outbox.sign(item);
            match item.stamp {
                Some(stamp) => self.bulletins.publish(now, stamp, item),
                None => self.outbox.broadcast_by(now, item),
            }
        }
        self.mode.send_due(now, &self.advertiser, &mut self.outbox);
        self.bulletins.watch(now, self.own_links.damper.is_busy(now));
        let extension = || self.mode.hello_extension();
        let hellos =
            self.hello_sender.poll(now, &self.neighborhood, extension, &self.translator, &mut self.outbox);
        if !hellos.is_empty() || self.outbox.deadline() <= now || self.bulletins.is_broadcast_due(now) {
            self.bulletins.prepare_broadcast(now, !hellos.is_empty(), &mut self.outbox);
            self.outbox.flush(now, hellos);
        }
        self.bulletins.send_to_neighbors(now, &self.neighborhood, &self.remote, &mut self.outbox);
    }
}

/// What the router can tell. Nothing here changes it.
impl Router {
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Returns the routing table. It is calculated on each call, so the caller decides how often that is
    /// worth it.
    pub fn routes(&self) -> Routes {
        self.mode.routes(self.own_links.link_state(&self.neighborhood, &self.remote))
    }

    /// Returns the routes that there would be without our link to `neighbor`, if the mode knows enough to
    /// tell.
    pub fn routes_avoiding(&self, neighbor: IpAddr) -> Option<Routes> {
        if !self.settings.mode.knows_whole_topology() {
            return None;
        }
        let state = self.own_links.link_state(&self.neighborhood, &self.remote);
        Some(Calculation::shortest_paths(state, Links::Avoiding(neighbor)))
    }

    /// Returns the ways round our link to `neighbor` that are free of loops at once, if the mode knows
    /// enough.
    pub fn alternates(&self, neighbor: IpAddr) -> Option<Alternates> {
        let state = self.own_links.link_state(&self.neighborhood, &self.remote);
        self.settings.mode.knows_whole_topology().then(|| Alternates::new(state, neighbor))
    }

    /// Returns each announced network with the gateways to it that `routes` reach, nearest first.
    pub fn gateways(&self, routes: &Routes) -> BTreeMap<IpNetwork, Vec<IpAddr>> {
        routes.gateways(&self.remote.associations)
    }

    /// Returns the same as `gateways`, for the networks that nodes announce with `set_bridged`.
    pub fn bridges(&self, routes: &Routes) -> BTreeMap<IpNetwork, Vec<IpAddr>> {
        routes.gateways(&self.remote.bridged)
    }

    /// Returns what each other node has set with `set_node_info`.
    pub fn node_infos(&self) -> impl Iterator<Item = (IpAddr, &Bytes)> {
        self.remote.node_infos.iter()
    }

    /// Returns what the other nodes have set with `set_groups`, each entry with its node.
    pub fn groups(&self) -> impl Iterator<Item = (IpAddr, GroupEntry)> {
        self.remote.groups.iter().map(|(node, entry, ())| (node, entry))
    }

    /// Returns the network as it is for something that only the nodes that `may_relay` accepts pass on.
    pub fn subnetwork<'a>(&'a self, may_relay: &'a dyn Fn(IpAddr) -> bool) -> Subnetwork<'a> {
        let state = self.own_links.link_state(&self.neighborhood, &self.remote);
        Subnetwork::new(state, self.settings.mode, may_relay)
    }

    pub fn neighbor(&self, main_address: IpAddr) -> NeighborStatus {
        self.neighborhood.status_of(main_address)
    }

    /// Returns each link that HELLOs have been heard on, with the neighbour's main address and, in olsrd's
    /// dialect, its quality.
    pub fn links(&self) -> impl Iterator<Item = (LinkId, IpAddr, Option<Quality>)> {
        self.neighborhood
            .links()
            .iter()
            .map(|(id, link)| (id, link.main_address, self.translator.quality_of(id)))
    }

    pub fn has_link(&self, link: LinkId) -> bool {
        self.neighborhood.links().contains(link)
    }

    /// Returns every link in the network that this node knows of.
    pub fn known_links(&self) -> KnownLinks {
        known_links::collect(
            &self.neighborhood,
            &self.remote,
            self.own_links.link_costs(),
            self.settings.mode,
        )
    }

    /// Whether `node` is somebody's MPR. By default, a TC of its own shows that.
    pub fn is_anyones_mpr(&self, node: IpAddr) -> bool {
        let is_us_and_selected =
            node == self.neighborhood.main_address() && !self.neighborhood.selectors().is_empty();
        is_us_and_selected || self.neighborhood.is_mpr(node) || self.remote.is_mpr(node)
    }

    /// Returns the time until which so much is being flooded that more changes must be expected.
    pub fn busy_until(&self) -> Time {
        self.own_links.damper.busy_until()
    }

    /// Returns how many of the neighbours' neighbours have no node info here yet.
    pub fn awaited_node_infos(&self) -> usize {
        let two_hop = self.neighborhood.two_hop().tuples.iter().map(|(_, node, ())| node);
        BTreeSet::from_iter(two_hop.filter(|&node| self.authenticator.speaker(node).is_none())).len()
    }

    /// Whether routes beyond the neighbours exist only after `request_route`.
    pub fn is_reactive(&self) -> bool {
        self.settings.mode.finds_routes_on_demand()
    }

    /// Returns this node's clusterhead, if the mode has clusters.
    pub fn clusterhead(&self) -> Option<IpAddr> {
        self.mode.clusterhead()
    }

    /// Returns the clusterhead that packets for `node` go toward, if `node` is in another cluster.
    pub fn foreign_head_of(&self, node: IpAddr) -> Option<IpAddr> {
        self.mode.foreign_head_of(node)
    }

    /// Returns how many links, reverse routes and memberships this node keeps from beyond its neighbourhood.
    pub fn remote_entries(&self) -> usize {
        self.remote.link_count() + self.mode.entry_count()
    }

    /// Returns the types in which this node holds something that `member` has said.
    #[cfg(test)]
    pub fn kinds_held_of(&self, member: IpAddr) -> Vec<Kind> {
        let is_held = |&kind: &Kind| {
            let topic = super::wire::Topic { originator: member, kind };
            self.bulletins.archive().get(topic).is_some() || self.remote.holds(topic)
        };
        (0..=u8::MAX).map(Kind).filter(is_held).collect()
    }

    /// Returns how many tuples and messages were refused because a table was full.
    pub fn refused(&self) -> u64 {
        let two_hop = self.neighborhood.two_hop().tuples.refused();
        two_hop + self.remote.refused() + self.bulletins.archive().refused() + self.mode.refused()
    }
}
