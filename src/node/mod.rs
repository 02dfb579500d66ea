//! One node's control plane. It runs OLSR over the overlay's links, and publishes the routes, keys and
//! addresses that result as a forwarding [`Table`].
//!
//! [`Node`] only passes inputs and outputs between the OLSR router, the overlay and these parts:
//!
//! - `members` knows each member's certificate, and detects address conflicts.
//! - `extra_links` chooses the members to link to beyond the configured peers.
//! - `gateways` chooses a gateway for each announced prefix.
//! - `table` keeps the routes, builds the address book, and publishes the forwarding table.
//! - `multicast` plans floods and grows the trees of streams.
//! - `inquiry` asks and answers the questions of `tunhop ping` and `tunhop trace`.
//! - [`status`] is what the node tells of itself.

mod extra_links;
mod gateways;
mod inquiry;
pub mod members;
mod multicast;
mod output;
mod settings;
pub mod status;
mod table;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnetwork::IpNetwork;

use self::extra_links::ExtraLinks;
pub use self::extra_links::Remembered;
pub use self::gateways::{Exit, GatewayPolicy, SHORTEST_IPV4_SUBNET, SHORTEST_IPV6_SUBNET, is_default_route};
use self::inquiry::{Action, Inquiries, Step};
pub use self::members::AddressConflict;
use self::members::{ClaimSource, ConflictDetector, Directory, NodeInfo, Vetter};
pub use self::multicast::Obstruction;
use self::multicast::{MeshView, Multicast};
pub use self::output::{Datagram, Event};
pub use self::settings::Settings;
use self::status::Status;
use self::table::{BookBuilder, Pace, Publisher, Roster, RoutingTable, Stale};
use crate::forward::firewall::Rule;
use crate::forward::{AddressBook, Report, Table};
use crate::olsr::wire::{Envelope, Family};
use crate::olsr::{self, Refusal, Router};
pub use crate::olsr::{MAX_GROUPS, MAX_PREFIXES};
use crate::overlay::{self, Beacon, Counters, DropReason, HostNetwork, Overlay, Rotations, Target, Via};
use crate::time::Time;
use crate::trust::{
    AddressClaim, Certificate, Entropy, Identity, Mesh, NodeId, Revocation, Rotation, WallClock,
};

/// The control plane of one node. Inputs go in through `set_*` and `handle_*`. Tables, datagrams, events and
/// the next deadline come out through `poll_*`.
pub struct Node {
    counters: Arc<Counters>,
    /// Whether the node may dial members that it has only heard of, and publishes its own endpoints.
    direct_paths: bool,
    router: Router,
    overlay: Overlay,
    directory: Directory,
    conflicts: ConflictDetector,
    configured_peers: Vec<Target>,
    extra_links: ExtraLinks,
    routes: RoutingTable,
    book_builder: BookBuilder,
    publisher: Publisher,
    multicast: Multicast,
    inquiries: Inquiries,
    stale: Stale,
    pace: Pace,
    /// This node's address claim or endpoints may differ from what its node info says.
    is_node_info_stale: bool,
    /// How many of the router's refusals have been added to `counters`.
    refusals_counted: u64,
    events: VecDeque<Event>,
}

impl Node {
    /// Creates a node that has no peers yet. All its randomness comes from `entropy`.
    pub fn new(
        now: Time,
        identity: Identity,
        settings: Settings,
        mut entropy: Entropy,
        counters: Arc<Counters>,
    ) -> Self {
        let own = identity.certificate.clone();
        let direct_paths = settings.overlay.direct_paths;
        let routing = olsr::Settings { has_link_layer: true, ..settings.routing };
        let router_seed = u64::from_be_bytes(entropy.array());
        let routes = RoutingTable::new(&routing, &settings.overlay);
        let overlay = Overlay::new(identity.clone(), settings.overlay, entropy, counters.clone());
        let own_key = members::own_key(&identity, overlay.address_claim());
        let mut router = Router::signing(now, own.id.address(), routing, router_seed, own_key);
        router.set_node_info(now, NodeInfo::emit(overlay.address_claim(), &[], router.settings()));
        Self {
            publisher: Publisher::new(own.clone(), overlay.gates().clone()),
            multicast: Multicast::new(&overlay),
            directory: Directory::new(),
            counters,
            direct_paths,
            router,
            overlay,
            conflicts: ConflictDetector::default(),
            configured_peers: Vec::new(),
            extra_links: ExtraLinks::new(own.id),
            routes,
            book_builder: BookBuilder::new(own.clone(), settings.gateways),
            inquiries: Inquiries::new(own.id),
            stale: Stale::default(),
            pace: Pace::new(),
            is_node_info_stale: false,
            refusals_counted: 0,
            events: VecDeque::new(),
        }
    }

    /// Continues from the node that this process ran before a conflict or a setting had it replaced.
    pub fn take_over_from(&mut self, now: Time, before: &Self) {
        self.overlay.add_past_traffic(before.overlay.traffic());
        self.publisher.continue_after(before.table());
        self.set_clock(now, before.overlay.clock());
        self.recall(now, before.remembered());
        self.set_rotation(now, before.rotations().current().clone());
        if before.rotations().is_left_out() {
            self.set_rotation(now, before.rotations().newest().clone());
        }
        self.set_rules(now, before.book_builder.rules().cloned());
        let outcome = self.revoke(now, before.revocations().cloned().collect());
        self.counters.count_failure(outcome);
    }

    /// Sets the configured peers. Each peer is a list of addresses at which it may be found.
    pub fn set_peers(&mut self, now: Time, peers: Vec<Vec<SocketAddr>>) {
        self.configured_peers = peers.into_iter().map(|addresses| Target { addresses, id: None }).collect();
        self.review_links(now);
        self.settle(now);
    }

    /// Sets the prefixes that this node is a gateway to.
    pub fn set_announced(&mut self, now: Time, prefixes: Vec<IpNetwork>) {
        self.router.set_networks(now, &prefixes);
        self.book_builder.set_announced(prefixes);
        self.rebuild_book_soon(now);
    }

    /// Sets what this node can reach in the plain network. It offers those that it is granted and accepts.
    pub fn set_bridged(&mut self, now: Time, networks: &[IpNetwork]) {
        if let Some(offered) = self.book_builder.set_bridged(networks) {
            self.router.set_bridged(now, offered);
            self.rebuild_book_soon(now);
        }
    }

    pub fn set_gateway_policy(&mut self, now: Time, policy: GatewayPolicy) {
        self.book_builder.set_gateway_policy(policy);
        self.rebuild_book_soon(now);
    }

    /// Sets the firewall's rules. `None` turns the firewall off.
    pub fn set_rules(&mut self, now: Time, rules: Option<Arc<[Rule]>>) {
        self.book_builder.set_rules(rules);
        self.rebuild_book_soon(now);
    }

    /// Sets the multicast groups that the host has joined. With `None`, the node only relays multicast.
    pub fn set_groups(&mut self, now: Time, joined: Option<&[IpAddr]>) {
        self.multicast.set_joined(joined);
        self.settle(now);
    }

    /// Sets the outside endpoint that a port mapping forwards to this node.
    pub fn set_mapped_endpoint(&mut self, now: Time, mapped: Option<SocketAddr>) {
        self.overlay.set_mapped_endpoint(mapped);
        self.is_node_info_stale = true;
        self.settle(now);
    }

    /// Sets the date by which certificates expire. It does not advance until the next call.
    pub fn set_clock(&mut self, now: Time, clock: WallClock) {
        self.overlay.set_clock(clock);
        self.stale.directory |= self.directory.is_outdated(clock);
        self.settle(now);
    }

    /// Applies revocations and passes them on. It fails if the node's list is too full to hold them all.
    pub fn revoke(&mut self, now: Time, revocations: Vec<Revocation>) -> Result<(), DropReason> {
        let outcome = self.overlay.revoke(now, revocations);
        self.settle(now);
        outcome
    }

    /// Takes a verified record: this generation's from an earlier run, or a rotation that is to start here.
    pub fn set_rotation(&mut self, now: Time, rotation: Rotation) {
        self.overlay.set_rotation(now, rotation);
        self.settle(now);
    }

    /// Takes back what [`Self::remembered`] returned in an earlier run.
    pub fn recall(&mut self, now: Time, members: Vec<Remembered>) {
        if self.direct_paths {
            for member in members {
                self.extra_links.set_published(now, NodeId(member.id), member.endpoints);
            }
        }
    }

    /// Asks `to` for an answer, which also tells its next hop toward `about`.
    ///
    /// An [`Event::Answer`] with the returned number always follows. Returns `None`, and asks nothing, if too
    /// many inquiries are under way.
    pub fn inquire(&mut self, now: Time, to: NodeId, about: Option<NodeId>) -> Option<u32> {
        let number = self.inquiries.start(now, to, about)?;
        self.perform_inquiry_actions(now);
        self.settle(now);
        Some(number)
    }

    /// Has a neighbour resend every bulletin, so that a capture shows all that the mesh currently says.
    pub fn begin_capture(&mut self, now: Time) {
        self.router.request_every_bulletin(now);
        self.settle(now);
    }

    /// Says goodbye to its peers, so that they route around this node at once, and ends its inquiries.
    pub fn stop(&mut self) {
        self.events.extend(self.inquiries.abandon().map(|number| Event::Answer(number, None)));
        self.overlay.say_goodbye();
    }

    /// Handles a report from a packet thread.
    pub fn handle_report(&mut self, now: Time, report: Report) {
        match report {
            Report::Handshake { via, frame } => {
                self.counters.count_failure(self.overlay.handle_handshake(now, via, &frame))
            }
            Report::Control { session, via, payload, arrived } => self
                .counters
                .count_failure(self.overlay.handle_control(now, arrived, &session, via, &payload)),
            Report::KeysNeeded(id) => self.overlay.request_keys(now, id),
            Report::RouteNeeded(id) => self.router.request_route(id.address()),
            Report::TreeNeeded(group) => self.multicast.request_tree(now, group),
            // The agent answers this by reading the host's groups, and then calls `set_groups`.
            Report::GroupsChanged => {}
            Report::Traffic(id) => self.overlay.handle_traffic(now, id),
            Report::Unreachable(remote, error) => self.overlay.handle_send_error(now, remote, error),
        }
        self.settle(now);
    }

    /// Handles a member's beacon, which came from the address `from` on the LAN.
    pub fn handle_beacon(&mut self, now: Time, beacon: Beacon, mut from: SocketAddr) {
        from.set_port(beacon.port);
        let is_present = is_present(beacon.id, &self.routes, &self.directory);
        self.extra_links.handle_beacon(now, beacon.id, from, is_present);
    }

    /// Handles the beacon of a member that is `behind` by this many rotations.
    pub fn handle_former_beacon(&mut self, now: Time, behind: usize, beacon: Beacon, mut from: SocketAddr) {
        from.set_port(beacon.port);
        self.overlay.handle_former_beacon(now, behind, beacon.id, from);
    }

    /// Handles a change of the host's interfaces, addresses or routes, or its waking from sleep.
    pub fn handle_network_change(&mut self, now: Time, network: HostNetwork) {
        self.overlay.handle_network_change(now, network);
        self.extra_links.handle_network_change(now);
        self.settle(now);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if self.extra_links.poll_timeout() <= now {
            self.is_node_info_stale = true;
            if !self.postpone_review(now) {
                self.review_links(now);
            }
        }
        if self.overlay.poll_timeout() <= now {
            self.overlay.handle_timeout(now);
        }
        if self.routes.usage_deadline() <= now {
            for destination in self.routes.take_used(now) {
                self.router.handle_traffic(now, destination.address());
            }
        }
        if self.router.poll_timeout() <= now {
            self.router.handle_timeout(now);
        }
        self.settle(now);
    }

    pub fn poll_timeout(&self) -> Time {
        self.router
            .poll_timeout()
            .min(self.overlay.poll_timeout())
            .min(self.recalculation_deadline())
            .min(self.extra_links.poll_timeout())
            .min(self.routes.usage_deadline())
            .min(self.multicast.poll_timeout())
            .min(self.inquiries.poll_timeout())
    }

    /// Returns the forwarding table if it is new since the last call.
    ///
    /// Put it to use before sending what [`Self::poll_transmit`] returns, because the answers need its keys.
    pub fn poll_table(&mut self) -> Option<Arc<Table>> {
        self.publisher.poll_table()
    }

    pub fn poll_transmit(&mut self) -> Option<Datagram> {
        loop {
            let overlay::Transmit { via, frame, purpose } = self.overlay.poll_transmit()?;
            match via {
                Via::Direct(to) => return Some(Datagram { to, frame, purpose }),
                Via::Relayed(destination) => match self.table().wrap_control(destination, &frame) {
                    Ok((to, frame)) => return Some(Datagram { to, frame, purpose }),
                    Err(reason) => {
                        // The handshake retransmits the frame, and by then there may be a route.
                        self.router.request_route(destination.address());
                        self.counters.count(reason);
                    }
                },
            }
        }
    }

    /// Takes the time by which all that was polled has left the host.
    pub fn handle_sent(&mut self, now: Time) {
        self.overlay.handle_sent(now);
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Returns this node's certificate.
    pub fn own(&self) -> &Certificate {
        &self.identity().certificate
    }

    pub fn identity(&self) -> &Identity {
        self.overlay.identity()
    }

    pub fn rotations(&self) -> &Rotations {
        self.overlay.rotations()
    }

    /// Returns the keys of this node's generation of the mesh, and then those of the earlier ones.
    pub fn generations(&self) -> &[Mesh] {
        self.overlay.generations()
    }

    /// Returns the newest forwarding table.
    pub fn table(&self) -> &Arc<Table> {
        self.publisher.table()
    }

    /// Returns a view that answers questions about the node and its mesh.
    pub fn status(&self) -> Status<'_> {
        Status::new(
            &self.router,
            &self.overlay,
            &self.directory,
            &self.routes,
            &self.book_builder,
            &self.multicast,
            self.table(),
        )
    }

    pub fn revocations(&self) -> impl ExactSizeIterator<Item = &Revocation> {
        self.overlay.revocations()
    }

    pub fn is_revoked(&self, member: &Certificate) -> bool {
        self.overlay.is_revoked(member)
    }

    /// Returns the members to store, so that the next run finds the mesh even if the configured peers are
    /// gone.
    pub fn remembered(&self) -> Vec<Remembered> {
        self.extra_links.worth_remembering()
    }

    /// Returns whether dialling `address` has led to a link.
    pub fn has_reached(&self, address: SocketAddr) -> bool {
        self.overlay.has_reached(address)
    }

    /// Returns the spare UDP ports that must stay bound. A port is bound when a datagram first needs it.
    pub fn spare_ports(&self) -> BTreeSet<u16> {
        self.overlay.spare_ports()
    }

    /// Draws the consequences of an input, by passing on what the parts have for each other.
    fn settle(&mut self, now: Time) {
        loop {
            while let Some(event) = self.overlay.poll_event() {
                self.handle_overlay_event(now, event);
            }
            while let Some(change) = self.extra_links.poll_change() {
                change.log(|id| Roster::new(&self.overlay, &self.directory, &self.routes).name(id));
            }
            self.send_olsr_packets();
            self.count_refusals();
            self.events.extend(self.directory.shut_out.take_new().into_iter().map(Event::ShutOut));
            self.refresh_table(now);
            self.multicast.send_due(now, &mut self.router, &mut self.overlay);
            self.refresh_node_info(now);
            self.inquiries.advance(now, self.publisher.table());
            self.perform_inquiry_actions(now);
            // Refreshing the table may have promoted a shortcut to a link, which is a new event.
            if !self.overlay.has_event() {
                return;
            }
        }
    }

    fn handle_overlay_event(&mut self, now: Time, event: overlay::Event) {
        let own = self.own().id.address();
        match event {
            overlay::Event::LinkUp(peer, endpoint) => {
                self.router.handle_link_up(now, own, peer.id.address());
                self.multicast.handle_link_up(now, peer.id);
                self.extra_links.review_soon(now);
                self.events.push_back(Event::LinkUp(peer, endpoint));
            }
            overlay::Event::LinkMoved(peer, endpoint) => {
                self.events.push_back(Event::LinkMoved(peer, endpoint))
            }
            overlay::Event::LinkCost(peer, cost) => self.router.set_link_cost(now, peer.address(), cost),
            overlay::Event::LinkDown(peer, reason) => {
                self.router.handle_link_down(now, own, peer.id.address());
                self.multicast.handle_link_down(peer.id, reason);
                self.pace.hasten();
                self.extra_links.review_soon(now);
                self.events.push_back(Event::LinkDown(peer, reason));
            }
            overlay::Event::Olsr(peer, packet) => self.handle_olsr_packet(now, peer.address(), packet),
            overlay::Event::Joins(peer, message) => {
                self.counters.count_failure(self.multicast.handle_joins(now, peer, &message))
            }
            overlay::Event::Inquiry(from, payload) => {
                let outcome = self.inquiries.handle_message(now, from, &payload);
                self.counters.count_failure(outcome.map_err(DropReason::from));
                self.perform_inquiry_actions(now);
            }
            overlay::Event::ConflictingClaim(claim) => {
                self.check_for_conflict(&claim, ClaimSource::Handshake)
            }
            overlay::Event::ConflictBetweenOthers(members) => {
                self.events.push_back(Event::ConflictBetweenOthers(members))
            }
            overlay::Event::ShutOut(member, Via::Direct(from)) => {
                self.directory.shut_out.record(member, Some(from.remote))
            }
            overlay::Event::ShutOut(member, Via::Relayed(_)) => self.directory.shut_out.record(member, None),
            overlay::Event::PortMappingWanted => self.events.push_back(Event::PortMappingWanted),
            overlay::Event::Revoked(revocation) => {
                let revoked = self.directory.remove_where(|member| member.key == revocation.key);
                self.purge(now, revoked);
                self.events.push_back(Event::Revoked(revocation));
            }
            overlay::Event::Rotation(milestone) => {
                let left_out = self.directory.remove_where(|member| self.overlay.has_left_out(member));
                self.purge(now, left_out);
                self.is_node_info_stale = true;
                self.events.push_back(Event::Rotation(milestone));
            }
        }
    }

    /// Forgets all that these former members have said.
    fn purge(&mut self, now: Time, ids: Vec<NodeId>) {
        for id in ids {
            self.router.set_speaker(now, id.address(), None);
            self.extra_links.handle_expulsion(now, id);
        }
        self.stale.directory = true;
        self.pace.hasten();
    }

    fn handle_olsr_packet(&mut self, now: Time, from: IpAddr, packet: Vec<u8>) {
        let own = self.own().id.address();
        let mut vetter = Vetter { directory: &mut self.directory, overlay: &self.overlay };
        let outcome = Envelope::parse_signed(Family::V4, &packet)
            .map_err(Refusal::from)
            .and_then(|envelope| self.router.handle_signed(now, from, &envelope, &mut vetter));
        self.counters.count_failure(outcome.map_err(members::drop_reason));
        self.events.push_back(Event::Olsr { from, to: Some(own), packet });
        // A node info from this node's address may be that of another node with the same address.
        if let Some(node_info) = self.router.poll_own_node_info()
            && let Some(claim) =
                NodeInfo::claim_other_than(self.overlay.address_claim(), self.rotations(), &node_info)
        {
            self.check_for_conflict(&claim, ClaimSource::NodeInfo);
        }
    }

    fn send_olsr_packets(&mut self) {
        let from = self.own().id.address();
        while let Some(olsr::Transmit { to, envelope, .. }) = self.router.poll_transmit() {
            let packet = envelope.emit();
            self.overlay.send_olsr(to.and_then(NodeId::from_address), &packet);
            self.events.push_back(Event::Olsr { from, to, packet });
        }
    }

    /// Counts as drops the tuples and messages that the router has refused since the last call.
    fn count_refusals(&mut self) {
        let refused = self.router.refused();
        self.counters.add(DropReason::OverLimit, refused - self.refusals_counted);
        self.refusals_counted = refused;
        for refusal in self.router.take_refusals() {
            self.counters.count(members::drop_reason(refusal));
        }
    }

    /// Puts the choice of extra links off while members are still being heard of. Returns whether it has.
    fn postpone_review(&mut self, now: Time) -> bool {
        /// This many awaited node infos do not put a review off, since those of members that this node
        /// shuts out never come.
        const FEW_STRANGERS: usize = 3;
        let has_link = self.overlay.links().any(|(_, link)| link.announced.is_some());
        let strangers = self.router.awaited_node_infos();
        let is_unsettled = now < self.router.busy_until() || strangers > FEW_STRANGERS;
        has_link && is_unsettled && self.extra_links.postpone_review(now, strangers)
    }

    /// Tells the overlay whom to keep links to: the configured peers, and the extra links chosen now.
    fn review_links(&mut self, now: Time) {
        let is_linked = |id| self.overlay.link(id).is_some_and(|link| link.announced.is_some());
        let is_present = |id| is_present(id, &self.routes, &self.directory);
        let extra =
            self.extra_links.review(now, is_linked, is_present, |endpoint| self.overlay.is_usable(endpoint));
        for id in Vec::from_iter(self.overlay.links().map(|(id, _)| id)) {
            self.overlay.set_endpoints_of(id, self.extra_links.endpoints_of(id));
        }
        self.overlay.set_targets(now, self.configured_peers.iter().cloned().chain(extra).collect());
        self.is_node_info_stale = true;
    }

    fn refresh_node_info(&mut self, now: Time) {
        if !self.is_node_info_stale {
            return;
        }
        self.is_node_info_stale = false;
        let endpoints = if self.direct_paths { self.overlay.dialable_endpoints() } else { Vec::new() };
        let node_info = NodeInfo::emit(self.overlay.address_claim(), &endpoints, self.router.settings());
        self.router.set_node_info(now, node_info);
    }

    fn check_for_conflict(&mut self, claim: &AddressClaim, source: ClaimSource) {
        if self.overlay.is_revoked(&claim.certificate) || claim.certificate.has_expired(self.overlay.clock())
        {
            return;
        }
        let reaction = self.conflicts.handle_claim(self.overlay.address_claim(), claim, source);
        if reaction.must_list {
            self.overlay.list_conflict(claim.boot);
            self.is_node_info_stale = true;
        }
        if let Some(conflict) = reaction.newly_proven {
            self.events.push_back(Event::AddressConflict(conflict));
        }
    }

    fn rebuild_book_soon(&mut self, now: Time) {
        self.stale.book = true;
        self.settle(now);
    }

    fn recalculation_deadline(&self) -> Time {
        let waits = self.routes.repair_deadline().min(self.book_builder.gateways().poll_timeout());
        let waits = waits.min(self.directory.poll_timeout());
        let due = if self.stale.any() { Time::ZERO } else { waits };
        due.max(self.pace.not_before(self.router.busy_until()))
    }

    /// Publishes a new table if one is needed: at once when keys change, and at a bounded rate when routes
    /// do.
    fn refresh_table(&mut self, now: Time) {
        let changes = self.router.poll_changes();
        self.stale.routes |= changes.routes;
        self.stale.directory |= changes.node_infos;
        self.stale.book |= changes.gateways;

        let new_book = if self.recalculation_deadline() <= now { self.recalculate(now) } else { None };
        let has_overlay_changed = self.overlay.poll_changed();
        // The gateway that is being waited for may have said that it has left.
        self.stale.book |= has_overlay_changed && self.book_builder.gateways().poll_timeout() != Time::NEVER;
        if changes.routes || changes.node_infos || changes.groups || new_book.is_some() {
            self.multicast.handle_mesh_change(&self.router);
        }
        let has_new_plan = self.refresh_multicast(now);
        if has_overlay_changed || new_book.is_some() || has_new_plan {
            let plan = self.multicast.plan().clone();
            self.publisher.publish(
                new_book,
                plan,
                &self.router,
                &self.overlay,
                &self.directory,
                &self.routes,
            );
        }
    }

    /// Returns whether there is a new plan for multicast.
    fn refresh_multicast(&mut self, now: Time) -> bool {
        let Self { router, overlay, directory, routes, .. } = self;
        let has_new_plan = self.multicast.refresh(now, MeshView { router, overlay, directory, routes });
        if has_new_plan {
            self.multicast.advertise(now, router);
        }
        has_new_plan
    }

    /// Brings all that is stale up to date. Returns a new address book, unless nothing turns out to differ.
    fn recalculate(&mut self, now: Time) -> Option<AddressBook> {
        let mut stale = std::mem::take(&mut self.stale);
        stale.book |= self.book_builder.gateways().poll_timeout() <= now;
        stale.directory |= self.directory.poll_timeout() <= now;
        if stale.directory {
            self.update_directory(now);
            // A member that has gone or been replaced takes its links with it.
            stale.routes |= self.router.poll_changes().routes;
        }
        let new_routes = if stale.routes { self.router.poll_routes(self.routes.olsr_routes()) } else { None };
        let update = self.routes.update(now, new_routes);
        self.pace.record(now, self.routes.count());
        if self.direct_paths {
            for &id in &update.lost {
                self.overlay.promote_shortcut(now, id);
            }
        }
        if !(stale.directory || stale.book || update.has_changed) {
            return None;
        }
        let roster = Roster::new(&self.overlay, &self.directory, &self.routes);
        Some(self.book_builder.build(now, roster, &self.router, &self.routes))
    }

    /// Drops the members whose node infos have expired, and acts on each node info that is new.
    fn update_directory(&mut self, now: Time) {
        for id in self.directory.retain(self.router.node_infos().map(|(originator, _)| originator)) {
            self.router.set_speaker(now, id.address(), None);
        }
        for id in self.directory.update(now, self.overlay.clock()) {
            let Some(info) = self.directory.get(id) else { continue };
            self.router.set_speaker(now, id.address(), Some(info.speaker));
            let claim = info.address_claim.clone();
            self.overlay.handle_restart(id, claim.boot);
            if let Some(warning) = info.mismatch(self.router.settings()) {
                self.events.push_back(Event::Mismatch(warning));
            }
            if claim.certificate.is_invited() {
                self.events.push_back(Event::Invited(claim.certificate.clone()));
            }
            if self.direct_paths {
                self.extra_links.set_published(now, id, info.endpoints.clone());
            }
            self.check_for_conflict(&claim, ClaimSource::NodeInfo);
        }
    }

    fn perform_inquiry_actions(&mut self, now: Time) {
        while let Some(action) = self.inquiries.poll_action() {
            match action {
                Action::RequestRoute(id) => self.router.request_route(id.address()),
                Action::RequestKeys(id) => self.overlay.request_keys(now, id),
                Action::Send { to, message } => self.overlay.send_inquiry(to, &message.emit()),
                Action::FindStep { question, about } => {
                    self.inquiries.handle_step(now, question, self.step_toward(about))
                }
                Action::Finish { number, answer } => self.events.push_back(Event::Answer(number, answer)),
            }
        }
    }

    fn step_toward(&self, destination: NodeId) -> Option<Step> {
        let path = self.table().path(destination).ok()?;
        Step::explain(destination, path, &self.router, &self.overlay, &self.routes)
    }
}

/// Whether a member is in the mesh. With routes on demand, one that is known need have no route.
fn is_present(id: NodeId, routes: &RoutingTable, directory: &Directory) -> bool {
    routes.cost(id).is_some() || routes.is_on_demand() && directory.get(id).is_some()
}
