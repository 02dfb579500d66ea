//! The overlay's coordinator. It hands each input to the part that owns it, and draws the consequences.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tracing::{debug, warn};

use super::control::{Control, Probe, Reply};
use super::dialer::Dialer;
use super::frame::Kind;
use super::handshake::{Gates, Goal, Handshaker, Incoming};
use super::hole_punching::HolePuncher;
use super::host_addresses::{HostAddresses, HostNetwork};
use super::link::{Link, SendError};
use super::outbox::Outbox;
use super::peers::{Peer, PeerTable};
use super::revocations::{self, RevocationList};
use super::rotation::{self, Follower};
use super::tuning::{LEAST_SEND_DELAY, UPKEEP_INTERVAL};
use super::{
    Counters, DropReason, Endpoint, Event, LinkDownReason, Nat, Rotations, Session, Settings, Target,
    Traffic, Transmit, Via, admission,
};
use crate::time::Time;
use crate::trust::{
    AddressClaim, BootId, Certificate, Entropy, Identity, Mesh, NodeId, Revocation, Rotation, WallClock,
};

/// One node's end of every link and session. It does no I/O: frames and the time go in through `handle_*`,
/// and frames, events and the next deadline come out through `poll_*`.
pub struct Overlay {
    settings: Settings,
    handshaker: Handshaker,
    peers: PeerTable,
    dialer: Dialer,
    hole_puncher: HolePuncher,
    revocations: RevocationList,
    follower: Follower,
    host_addresses: HostAddresses,
    outbox: Outbox,
    next_upkeep: Time,
    /// When the first of the probes that may still be waiting to leave the host was made.
    unsent_since: Option<Time>,
}

impl Overlay {
    pub fn new(identity: Identity, settings: Settings, entropy: Entropy, counters: Arc<Counters>) -> Self {
        let host_addresses = HostAddresses::new(&identity.certificate);
        let handshaker = Handshaker::new(identity, &settings, entropy);
        Self {
            dialer: Dialer::new(handshaker.address_claim().boot),
            hole_puncher: HolePuncher::new(&settings, handshaker.address_claim().boot),
            peers: PeerTable::default(),
            revocations: RevocationList::default(),
            follower: Follower::new(&handshaker),
            outbox: Outbox::new(counters),
            next_upkeep: Time::ZERO,
            unsent_since: None,
            settings,
            handshaker,
            host_addresses,
        }
    }

    /// Sets the nodes to keep links to.
    pub fn set_targets(&mut self, now: Time, targets: Vec<Target>) {
        self.dialer.set_targets(targets);
        self.dial(now);
    }

    /// Sets the date, and ends every session with a member whose certificate has expired by it.
    pub fn set_clock(&mut self, clock: WallClock) {
        self.handshaker.set_clock(clock);
        let has_expired = |peer: &Peer| peer.certificate().has_expired(clock);
        self.peers.remove_where(has_expired, LinkDownReason::Expired, &mut self.outbox);
    }

    pub fn clock(&self) -> WallClock {
        self.handshaker.clock()
    }

    /// Starts a handshake through relays, because packets wait for keys with `id`, or it has sent one under
    /// keys that this node does not have.
    pub fn request_keys(&mut self, now: Time, id: NodeId) {
        // A request that comes just after a handshake was made before the packet threads had its keys.
        let is_fresh = self.peer(id).is_some_and(|peer| now < peer.session.terms.created + UPKEEP_INTERVAL);
        if !is_fresh {
            self.begin_handshake(now, id, Via::Relayed(id));
        }
    }

    /// Makes the shortcut to `id`, if there is one, an OLSR link, because nothing else leads there any more.
    pub fn promote_shortcut(&mut self, now: Time, id: NodeId) {
        self.peers.change_link(now, id, &mut self.outbox, |link| link.promote_if_shortcut(now));
    }

    /// Sends an OLSR packet to one neighbour, or to all.
    pub fn send_olsr(&mut self, to: Option<NodeId>, packet: &[u8]) {
        let control = Control::Olsr(packet);
        match to {
            Some(to) => self.peers.send_on_olsr_link(to, &control, &mut self.outbox),
            None => self.peers.send_on_links(|link| link.announced.is_some(), &control, &mut self.outbox),
        }
    }

    /// Tells a neighbour which multicast streams this node wants from it.
    pub fn send_joins(&mut self, to: NodeId, joins: &[u8]) {
        self.peers.send_on_olsr_link(to, &Control::Joins(joins), &mut self.outbox);
    }

    /// Sends a message of `tunhop ping` or `tunhop trace` to any peer, along its route.
    pub fn send_inquiry(&mut self, to: NodeId, inquiry: &[u8]) {
        self.peers.send_to(to, Via::Relayed(to), &Control::Inquiry(inquiry), &mut self.outbox);
    }

    /// Sets where a peer is said to listen, by its beacons and its node info.
    pub fn set_endpoints_of(&mut self, id: NodeId, endpoints: BTreeSet<SocketAddr>) {
        if let Some(peer) = self.peers.get_mut(id) {
            peer.exploration.set_endpoints(endpoints);
        }
    }

    /// Sets the endpoint that the router forwards to this node.
    pub fn set_mapped_endpoint(&mut self, mapped: Option<SocketAddr>) {
        if self.host_addresses.set_mapped(mapped) {
            self.peers.retry_paths();
        }
    }

    /// Tells every peer that this node is stopping.
    pub fn say_goodbye(&mut self) {
        // The relays hear of it last, since they then drop what this node sends.
        for id in self.peers.ids_where(|peer| peer.working_link().is_none()) {
            self.peers.send_to(id, Via::Relayed(id), &Control::Goodbye, &mut self.outbox);
        }
        // It is sent twice, since there is no later chance to repair a loss.
        for _ in 0..2 {
            self.peers.send_on_links(|_| true, &Control::Goodbye, &mut self.outbox);
        }
    }

    /// Lists a run that has one of our addresses in our address claim, and shows the neighbours the new
    /// claim.
    pub fn list_conflict(&mut self, other: BootId) {
        self.handshaker.list_conflict(other);
        let claim = Control::AddressClaim(self.handshaker.address_claim().encoded());
        self.peers.send_to_neighbors(&claim, &mut self.outbox);
    }

    /// Stores revocations, passes the new ones on, and ends every session that they forbid. It fails if the
    /// list is too full to hold them all.
    pub fn revoke(&mut self, now: Time, revocations: Vec<Revocation>) -> Result<(), DropReason> {
        let mut added = Vec::new();
        let mut outcome = Ok(());
        for revocation in revocations {
            match self.revocations.insert(&revocation) {
                Ok(true) => added.push(revocation),
                Ok(false) => {}
                Err(reason) => outcome = Err(reason),
            }
        }
        if !added.is_empty() {
            self.enforce_revocations(now, added);
        }
        outcome
    }

    /// Takes a verified record: this generation's from an earlier run, or a rotation that is to start here.
    pub fn set_rotation(&mut self, now: Time, rotation: Rotation) {
        self.with_follower(|follower, parts| follower.set_rotation(now, rotation, parts));
    }

    /// Handles the beacon of the member `id` at `from`, which is `behind` by this many rotations.
    pub fn handle_former_beacon(&mut self, now: Time, behind: usize, id: NodeId, from: SocketAddr) {
        self.with_follower(|follower, parts| follower.handle_beacon(now, behind, id, from.into(), parts));
    }

    /// Handles a handshake frame that the gate has admitted.
    pub fn handle_handshake(&mut self, now: Time, via: Via, frame: &[u8]) -> Result<(), DropReason> {
        let incoming = Incoming::parse(via, frame)?;
        self.advance_handshake(now, frame, &incoming).inspect_err(|reason| {
            debug!(%via, step = ?incoming.envelope.kind, %reason, "handshake frame dropped");
        })
    }

    /// Handles the payload of a control frame that `session` has opened, and that reached this
    /// host at `arrived`.
    pub fn handle_control(
        &mut self,
        now: Time,
        arrived: Time,
        session: &Arc<Session>,
        via: Via,
        payload: &[u8],
    ) -> Result<(), DropReason> {
        // A node that refuses a handshake says why with one of these two, so they must not confirm the keys.
        // They need no established session, because their signatures prove them.
        let control = match Control::parse(payload)? {
            Control::Revocations(list) => return self.handle_revocations(now, &list),
            Control::AddressClaim(claim) => return self.handle_address_claim(session, claim),
            other => other,
        };
        if let Some(handshake_via) = self.handshaker.confirm(session) {
            // If the session is refused, the packet threads must lose its keys too.
            self.admit(now, session, handshake_via).inspect_err(|_| self.outbox.mark_changed())?;
            self.establish(now, session.clone(), handshake_via);
        }
        if !self.peers.holds(session) {
            return Err(DropReason::UnknownKey);
        }
        self.handle_peer_control(now, now - arrived, session.terms.peer.id, via, control);
        Ok(())
    }

    /// Handles the first data in a while that has gone to or through `id`.
    pub fn handle_traffic(&mut self, now: Time, id: NodeId) {
        self.peers.change_link(now, id, &mut self.outbox, |link| link.handle_data_sent(now));
        self.hole_puncher.start_if_due(now, id, &mut self.peers);
    }

    /// Handles the news that `id` runs as `boot`. Keys that are shared with another run of it are of no use.
    pub fn handle_restart(&mut self, id: NodeId, boot: BootId) {
        if self.peer(id).is_some_and(|peer| peer.boot() != boot && peer.working_link().is_none()) {
            self.peers.remove(id, LinkDownReason::Restart, &mut self.outbox);
        }
    }

    /// Handles a send to `remote` that failed, or that ICMP says has failed.
    pub fn handle_send_error(&mut self, now: Time, remote: SocketAddr, error: SendError) {
        self.peers.handle_send_error(now, remote, error);
    }

    /// Handles a change of the host's interfaces, addresses or routes, or its waking from sleep.
    pub fn handle_network_change(&mut self, now: Time, network: HostNetwork) {
        for id in self.peers.ids() {
            self.peers.change_link(now, id, &mut self.outbox, |link| {
                link.handle_network_change(now, &network.listening)
            });
        }
        if self.host_addresses.set(network) {
            self.peers.retry_paths();
        }
        self.handshaker.resend_soon(now);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        let silent = self.handshaker.silent_endpoints(now);
        self.handshaker.handle_timeout(now, &mut self.outbox);
        self.follower.notify_silent(now, &silent, &mut self.outbox);
        if now >= self.next_upkeep {
            self.next_upkeep = now + UPKEEP_INTERVAL;
            self.handshaker.expire_responses(now);
            self.follower.maintain(now, &mut self.peers, &mut self.outbox);
            self.dial(now);
            for id in self.peers.ids() {
                self.maintain_peer(now, id);
            }
        }
        for id in self.peers.ids_due_for_probes(now) {
            self.collect_activity(now, id);
            self.peers.send_probes(now, id, &mut self.outbox);
            self.unsent_since.get_or_insert(now);
            self.explore(now, id);
        }
        self.hole_puncher.handle_timeout(now, &mut self.peers, &self.host_addresses, &mut self.outbox);
        if self.links().any(|(_, link)| !link.is_healthy()) {
            self.dial(now);
        }
    }

    pub fn poll_timeout(&self) -> Time {
        self.next_upkeep.min(self.handshaker.deadline()).min(self.peers.deadline())
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.poll_transmit()
    }

    /// Takes the time by which all that was polled has left the host. A long batch holds its last probes up,
    /// which their links must not be blamed for.
    pub fn handle_sent(&mut self, now: Time) {
        if let Some(since) = self.unsent_since.take().filter(|&since| now - since >= LEAST_SEND_DELAY) {
            self.peers.handle_sent(now, since);
        }
    }

    pub fn has_event(&self) -> bool {
        self.outbox.has_event()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.outbox.poll_event()
    }

    /// Returns whether a session or a link has changed since the last call.
    pub fn poll_changed(&mut self) -> bool {
        self.outbox.poll_changed()
    }

    /// Returns this node's own address claim.
    pub fn address_claim(&self) -> &Arc<AddressClaim> {
        self.handshaker.address_claim()
    }

    pub fn identity(&self) -> &Identity {
        self.handshaker.identity()
    }

    pub fn rotations(&self) -> &Rotations {
        self.follower.rotations()
    }

    /// Returns the keys of this node's generation of the mesh, and then those of the earlier ones.
    pub fn generations(&self) -> &[Mesh] {
        self.follower.generations()
    }

    pub fn gates(&self) -> &Gates {
        self.follower.gates()
    }

    /// Returns whether `member` is of an earlier generation, and is known to have no ticket for this one.
    pub fn has_left_out(&self, member: &Arc<Certificate>) -> bool {
        self.follower.has_left_out(member)
    }

    /// Returns whether the run of `claim` is refused, because it cannot sign its routing messages.
    pub fn shuts_out(&self, claim: &AddressClaim) -> bool {
        self.settings.requires_signatures && !claim.signs_routing()
    }

    pub fn peer(&self, id: NodeId) -> Option<&Peer> {
        self.peers.get(id)
    }

    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter()
    }

    pub fn link(&self, id: NodeId) -> Option<&Link> {
        self.peers.link(id)
    }

    pub fn links(&self) -> impl Iterator<Item = (NodeId, &Link)> {
        self.peers.links()
    }

    /// Returns every session that may open a frame.
    pub fn sessions(&self) -> impl Iterator<Item = &Arc<Session>> {
        let is_welcome = |member: &Arc<Certificate>| {
            !self.is_revoked(member) && !member.has_expired(self.clock()) && !self.has_left_out(member)
        };
        let unconfirmed =
            self.handshaker.unconfirmed().filter(move |session| is_welcome(&session.terms.peer));
        self.peers().flat_map(Peer::sessions).chain(unconfirmed)
    }

    /// Returns the traffic of all links since the node started.
    pub fn traffic(&self) -> Traffic {
        self.peers.traffic()
    }

    /// Counts the traffic of an overlay that this one replaces.
    pub fn add_past_traffic(&mut self, traffic: Traffic) {
        self.peers.add_past_traffic(traffic);
    }

    pub fn revocations(&self) -> impl ExactSizeIterator<Item = &Revocation> {
        self.revocations.iter()
    }

    pub fn is_revoked(&self, member: &Certificate) -> bool {
        self.revocations.of(member).is_some()
    }

    /// Returns whether a member has a healthy link to this node through `address`, or this node itself
    /// listens there.
    pub fn has_reached(&self, address: SocketAddr) -> bool {
        self.dialer.has_reached(address, &self.peers)
    }

    /// Returns the endpoints at which any member might be able to dial this node.
    pub fn dialable_endpoints(&self) -> Vec<SocketAddr> {
        self.host_addresses.dialable_endpoints(&self.peers)
    }

    /// Returns whether another node's endpoint is worth a datagram.
    pub fn is_usable(&self, endpoint: SocketAddr) -> bool {
        self.host_addresses.is_usable(endpoint)
    }

    /// Returns the NAT that neighbours see this node behind, if any does.
    pub fn nat(&self) -> Option<Nat> {
        self.host_addresses.nat(&self.peers)
    }

    /// Returns whether any neighbour has said where it sees this node by UDP.
    pub fn has_been_seen(&self) -> bool {
        self.host_addresses.has_been_seen(&self.peers)
    }

    /// Returns whether a member is known to have stopped, or this node has no keys with it anyway.
    pub fn has_left(&self, id: NodeId) -> bool {
        self.peer(id).is_none() || self.link(id).is_some_and(Link::is_refused)
    }

    /// Returns the spare ports that paths run on, or that hole punching is trying.
    pub fn spare_ports(&self) -> BTreeSet<u16> {
        let in_use =
            self.links().flat_map(|(_, link)| link.paths()).filter_map(|path| path.endpoint.spare_port);
        let searches = self.peers().filter_map(|peer| peer.hole_punching.search());
        in_use.chain(searches.flat_map(|search| search.spare_ports())).collect()
    }

    /// Tries further paths to `id`, if that is due.
    fn explore(&mut self, now: Time, id: NodeId) {
        let Some(peer) = self.peers.get_mut(id) else { return };
        let Some(link) = &peer.link else { return };
        let configured = self.dialer.addresses_of(peer.boot());
        for endpoint in
            peer.exploration.poll_trials(now, link, configured, |remote| self.host_addresses.ways_to(remote))
        {
            self.outbox.send_control(
                &peer.session,
                Via::Direct(endpoint),
                &Control::Probe(Probe::TRIAL).emit(),
            );
        }
    }

    /// A link that works takes no second path through another VPN. That one could be doing the same, and each
    /// would then carry the other without end.
    fn is_unwelcome(&self, id: NodeId, from: Endpoint) -> bool {
        self.host_addresses.is_tunnelled(from)
            && self.link(id).is_some_and(|link| link.is_up() && !link.has_path(from))
    }

    /// A revoked node neither dials nor answers.
    fn is_self_revoked(&self) -> bool {
        self.is_revoked(&self.address_claim().certificate)
    }

    fn dial(&mut self, now: Time) {
        self.dialer.dial(now, &mut self.peers, &mut self.handshaker, &mut self.outbox);
    }

    fn begin_handshake(&mut self, now: Time, id: NodeId, via: Via) {
        self.handshaker.begin(now, Goal::Keys(id), via, &self.peers, &mut self.outbox);
    }

    fn advance_handshake(&mut self, now: Time, frame: &[u8], incoming: &Incoming) -> Result<(), DropReason> {
        if self.is_self_revoked() {
            return Err(DropReason::Revoked);
        }
        if self.with_follower(|follower, parts| follower.handle_frame(now, frame, incoming, parts))? {
            return Ok(());
        }
        match incoming.envelope.kind {
            Kind::Knock => self.handshaker.handle_knock(now, incoming, &mut self.outbox),
            Kind::Cookie => {
                let should_go_on = |address, boot| self.dialer.handle_answer(now, address, boot, &self.peers);
                self.handshaker.handle_cookie(now, incoming, should_go_on, &mut self.outbox)?;
                self.dial(now);
                Ok(())
            }
            Kind::Initiation => {
                self.handshaker.handle_initiation(now, incoming, &self.peers, &mut self.outbox)
            }
            Kind::Response => self.handshaker.handle_response(now, incoming, &mut self.outbox),
            Kind::Finish => {
                let (session, via) = self.handshaker.handle_finish(now, incoming)?;
                self.admit(now, &session, via)?;
                self.peers.send(&session, via, &Control::Confirm, &mut self.outbox);
                // A finish is resent if its confirmation was lost, and by then the session is established.
                if !self.peers.holds(&session) {
                    self.establish(now, session, via);
                }
                Ok(())
            }
            _ => Err(DropReason::Malformed),
        }
    }

    fn admit(&mut self, now: Time, session: &Session, via: Via) -> Result<(), DropReason> {
        // A certificate may end between its check in the handshake and a resent finish or a
        // late confirmation.
        if session.terms.peer.has_expired(self.clock()) {
            return Err(DropReason::Expired);
        }
        if self.has_left_out(&session.terms.peer) {
            return Err(DropReason::Stranger);
        }
        if self.shuts_out(&session.terms.address_claim) {
            self.outbox.report(Event::ShutOut(session.terms.peer.clone(), via));
            return Err(DropReason::Unsigned);
        }
        let candidate = admission::Candidate { session, via };
        let own_claim = self.handshaker.address_claim();
        candidate.admit(now, own_claim, &self.revocations, &mut self.peers, &mut self.outbox)
    }

    /// Puts the session of a completed handshake to use.
    fn establish(&mut self, now: Time, session: Arc<Session>, via: Via) {
        let id = session.terms.peer.id;
        let role = session.terms.role;
        let cipher = session.terms.cipher().name();
        let peer = session.terms.peer.name();
        debug!(%peer, %via, ?role, %cipher, "handshake completed");
        let pinned = self.settings.abilities.best_cipher.name();
        if self.settings.is_cipher_pinned && cipher != pinned && self.peers.get(id).is_none() {
            warn!("`keys.cipher` is {pinned}, which {peer} does not offer; using {cipher} with it");
        }
        self.peers.add_session(session, &mut self.outbox);
        if let Via::Direct(endpoint) = via {
            self.peers.handle_direct_handshake(now, id, endpoint, role, &mut self.outbox);
            self.dial(now);
            self.peers.sync_revocations(now, id, &self.revocations, &mut self.outbox);
        }
    }

    /// Handles a control message under an established session.
    fn handle_peer_control(&mut self, now: Time, waited: Duration, id: NodeId, via: Via, control: Control) {
        if control.is_about_trial() && matches!(via, Via::Direct(from) if self.is_unwelcome(id, from)) {
            return;
        }
        let outbox = &mut self.outbox;
        match (control, via) {
            (Control::Goodbye, _) => {
                self.peers.remove(id, LinkDownReason::Goodbye, outbox);
                self.dial(now);
            }
            (Control::Probe(probe), Via::Direct(from)) => {
                self.peers.handle_probe(now, waited, id, from, probe, outbox)
            }
            (Control::Reply(reply), Via::Direct(from)) => {
                // The time that the reply has waited here is no more the link's than the time
                // that the probe waited there.
                self.peers.handle_reply(now, id, from, Reply { held: reply.held + waited, ..reply }, outbox)
            }
            (Control::Olsr(packet), Via::Direct(_)) if self.peers.olsr_link(id).is_some() => {
                outbox.report(Event::Olsr(id, packet.to_vec()));
            }
            (Control::Joins(joins), Via::Direct(_)) if self.peers.olsr_link(id).is_some() => {
                outbox.report(Event::Joins(id, joins.to_vec()));
            }
            (Control::Inquiry(inquiry), _) => outbox.report(Event::Inquiry(id, inquiry.to_vec())),
            (Control::Tally(tally), _) => self.peers.handle_tally(id, via, tally, &self.revocations, outbox),
            (Control::Rotation(items), _) => {
                self.with_follower(|follower, parts| follower.handle_items(now, id, &items, parts))
            }
            (Control::RotationTally(tally), _) => {
                self.follower.handle_tally(id, tally, &mut self.peers, outbox)
            }
            (Control::Offer(offer), _) => {
                self.hole_puncher.handle_offer(now, id, offer, &mut self.peers, &self.host_addresses, outbox)
            }
            // A confirmation has done its work by arriving. It does not show a direct path, because a relay
            // could pass a relayed one off as direct.
            _ => {}
        }
    }

    /// Applies those of a neighbour's revocations that verify, and counts the others.
    fn handle_revocations(&mut self, now: Time, encoded: &[&[u8]]) -> Result<(), DropReason> {
        let mut verified = Vec::new();
        for outcome in self.revocations.verify_unknown(self.handshaker.mesh(), encoded) {
            match outcome {
                Ok(revocation) => verified.push(revocation),
                // The neighbour may be in another generation for a moment.
                Err(_) if self.rotations().is_recent(now) => {}
                Err(fault) => self.outbox.count_drop(fault.into()),
            }
        }
        self.revoke(now, verified)
    }

    /// Handles an address claim from a peer: either its own newest, or that of a node with our address.
    fn handle_address_claim(&mut self, session: &Session, encoded: &[u8]) -> Result<(), DropReason> {
        let claim = Arc::new(AddressClaim::parse(self.rotations(), encoded)?);
        if claim.certificate.id == self.address_claim().certificate.id {
            self.outbox.report(Event::ConflictingClaim(claim));
        } else if let Some(peer) = self.peers.get_mut(session.terms.peer.id) {
            peer.update_address_claim(claim);
        }
        Ok(())
    }

    /// Lends the follower of rotations the parts that it acts on.
    fn with_follower<T>(&mut self, act: impl FnOnce(&mut Follower, &mut rotation::Parts) -> T) -> T {
        let Self { follower, handshaker, peers, revocations, outbox, .. } = self;
        act(follower, &mut rotation::Parts { handshaker, peers, revocations, outbox })
    }

    fn enforce_revocations(&mut self, now: Time, added: Vec<Revocation>) {
        // A revoked neighbour hears it too, so that it can tell its user why it is alone.
        for message in revocations::messages(&added) {
            self.peers.send_to_neighbors(&message, &mut self.outbox);
        }
        if self.is_self_revoked() {
            self.dialer.stop();
            self.peers.remove_where(|_| true, LinkDownReason::Unwanted, &mut self.outbox);
        } else {
            let is_revoked = |peer: &Peer| self.revocations.of(peer.certificate()).is_some();
            self.peers.remove_where(is_revoked, LinkDownReason::Revoked, &mut self.outbox);
        }
        for revocation in added {
            self.outbox.report(Event::Revoked(revocation));
        }
        self.outbox.mark_changed();
        self.dial(now);
    }

    /// Acts on the data that the packet threads have exchanged with `id` since the last call.
    fn collect_activity(&mut self, now: Time, id: NodeId) {
        if self.peers.get_mut(id).is_some_and(|peer| peer.take_activity(now).has_sent) {
            self.handle_traffic(now, id);
        }
    }

    /// Runs each [`UPKEEP_INTERVAL`]: drops what has expired, and rotates keys that are due.
    fn maintain_peer(&mut self, now: Time, id: NodeId) {
        self.collect_activity(now, id);
        self.peers.review_link(now, id, &mut self.outbox);
        self.explore(now, id);
        if self.link(id).is_some_and(Link::is_up) {
            self.peers.sync_revocations(now, id, &self.revocations, &mut self.outbox);
        }
        self.peers.expire(now, id, &mut self.outbox);
        if let Some(peer) = self.peers.get(id)
            && let Some(reason) = peer.reason_to_rotate(now, &self.settings)
        {
            debug!(peer = %peer.name(), ?reason, "key rotation is due");
            let via = peer.working_link().map_or(Via::Relayed(id), |link| Via::Direct(link.endpoint()));
            self.begin_handshake(now, id, via);
        }
    }
}
