//! The table of peers. It sends them control messages, probes their links, and reports each link's changes.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tracing::debug;

use super::{Peer, link_changes};
use crate::overlay::control::{Control, Probe, Reply, Tally};
use crate::overlay::frame::OVERHEAD;
use crate::overlay::link::{DueProbe, Link, SendError};
use crate::overlay::outbox::Outbox;
use crate::overlay::revocations::{self, RevocationList};
use crate::overlay::session::Role;
use crate::overlay::tuning::TRY_UDP_EVERY;
use crate::overlay::{Endpoint, Event, KeyIndex, LinkDownReason, Purpose, Session, Traffic, Via};
use crate::time::Time;
use crate::trust::{BootId, NodeId};

#[derive(Default)]
pub struct PeerTable {
    peers: BTreeMap<NodeId, Peer>,
    /// The traffic of the peers that have been removed.
    past_traffic: Traffic,
}

/// Looking peers up.
impl PeerTable {
    pub fn len(&self) -> usize {
        self.peers.len()
    }

    pub fn get(&self, id: NodeId) -> Option<&Peer> {
        self.peers.get(&id)
    }

    /// A change to the peer's link that routes depend on must go through [`Self::change_link`] instead.
    pub fn get_mut(&mut self, id: NodeId) -> Option<&mut Peer> {
        self.peers.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values()
    }

    /// Returns a copy of the ids, so that the caller can change the table as it goes through them.
    pub fn ids(&self) -> Vec<NodeId> {
        self.peers.keys().copied().collect()
    }

    pub fn ids_where(&self, is_chosen: impl Fn(&Peer) -> bool) -> Vec<NodeId> {
        self.peers.iter().filter(|(_, peer)| is_chosen(peer)).map(|(&id, _)| id).collect()
    }

    pub fn ids_due_for_probes(&self, now: Time) -> Vec<NodeId> {
        self.ids_where(|peer| peer.link.as_ref().is_some_and(|link| link.deadline() <= now))
    }

    pub fn id_with_boot(&self, boot: BootId) -> Option<NodeId> {
        self.peers.iter().find(|(_, peer)| peer.boot() == boot).map(|(&id, _)| id)
    }

    pub fn link(&self, id: NodeId) -> Option<&Link> {
        self.get(id)?.link.as_ref()
    }

    /// Returns the link to `id`, unless it is down or a shortcut.
    pub fn olsr_link(&self, id: NodeId) -> Option<&Link> {
        self.link(id).filter(|link| link.announced.is_some())
    }

    pub fn links(&self) -> impl Iterator<Item = (NodeId, &Link)> {
        self.peers.iter().filter_map(|(&id, peer)| Some((id, peer.link.as_ref()?)))
    }

    pub fn has_healthy_link(&self, id: NodeId) -> bool {
        self.link(id).is_some_and(Link::is_healthy)
    }

    /// Returns whether `session` is one of a peer's.
    pub fn holds(&self, session: &Arc<Session>) -> bool {
        let peer = self.get(session.terms.peer.id);
        peer.is_some_and(|peer| peer.sessions().any(|held| Arc::ptr_eq(held, session)))
    }

    /// Returns whether any session is found under `index`.
    pub fn has_index(&self, index: KeyIndex) -> bool {
        self.iter().flat_map(Peer::sessions).any(|session| session.terms.local_index == index)
    }

    pub fn traffic(&self) -> Traffic {
        self.iter().fold(self.past_traffic, |sum, peer| sum + peer.traffic())
    }

    pub fn deadline(&self) -> Time {
        self.iter().map(Peer::deadline).min().unwrap_or(Time::NEVER)
    }
}

/// Adding and removing peers.
impl PeerTable {
    /// Gives a peer new keys. If they are shared with a new run of the member, that replaces the old peer.
    pub fn add_session(&mut self, session: Arc<Session>, outbox: &mut Outbox) {
        let id = session.terms.peer.id;
        match self.get_mut(id) {
            Some(peer) if peer.boot() == session.terms.address_claim.boot => peer.rotate_to(session),
            _ => {
                self.remove(id, LinkDownReason::Restart, outbox);
                self.peers.insert(id, Peer::new(session));
            }
        }
        outbox.mark_changed();
    }

    pub fn remove(&mut self, id: NodeId, reason: LinkDownReason, outbox: &mut Outbox) {
        let Some(peer) = self.peers.remove(&id) else { return };
        debug!(peer = %peer.name(), ?reason, "all keys with a peer dropped");
        self.add_past_traffic(peer.traffic());
        if peer.link.as_ref().is_some_and(|link| link.announced.is_some()) {
            outbox.report(Event::LinkDown(peer.certificate().clone(), reason));
        }
        outbox.mark_changed();
    }

    pub fn add_past_traffic(&mut self, traffic: Traffic) {
        self.past_traffic = self.past_traffic + traffic;
    }

    pub fn remove_where(
        &mut self,
        is_chosen: impl Fn(&Peer) -> bool,
        reason: LinkDownReason,
        outbox: &mut Outbox,
    ) {
        for id in self.ids_where(is_chosen) {
            self.remove(id, reason, outbox);
        }
    }

    /// Drops a peer's expired sessions, its link if that is abandoned, and the peer itself if no session is
    /// left.
    pub fn expire(&mut self, now: Time, id: NodeId, outbox: &mut Outbox) {
        let Some(peer) = self.get_mut(id) else { return };
        if peer.drop_expired_sessions(now) {
            outbox.mark_changed();
        }
        if let Some(link) = peer.link.take_if(|link| link.announced.is_none() && link.is_abandoned(now)) {
            debug!(peer = %peer.name(), endpoint = %link.endpoint(), "direct path forgotten");
            outbox.mark_changed();
        }
        if peer.is_expired(now) {
            self.remove(id, LinkDownReason::Silence, outbox);
        }
    }

    /// Has paths that failed tried again, because this node can now be reached in other ways.
    pub fn retry_paths(&mut self) {
        for peer in self.peers.values_mut() {
            peer.exploration.handle_change();
            peer.hole_punching.reset_backoff();
        }
    }
}

/// Sending control messages.
impl PeerTable {
    /// Sends a message under `session`, which need not be a peer's yet. On a link it is cut to the path MTU.
    pub fn send(&self, session: &Session, via: Via, control: &Control, outbox: &mut Outbox) {
        match (via, self.link(session.terms.peer.id)) {
            (Via::Direct(_), Some(link)) => {
                outbox.send_control_within(link.path().mtu(), session, via, &control.emit())
            }
            _ => outbox.send_control(session, via, &control.emit()),
        }
    }

    /// Sends a message to `id`, if that is a peer.
    pub fn send_to(&self, id: NodeId, via: Via, control: &Control, outbox: &mut Outbox) {
        if let Some(peer) = self.get(id) {
            self.send(&peer.session, via, control, outbox);
        }
    }

    /// Sends a message to `id`, if an OLSR link leads there.
    pub fn send_on_olsr_link(&self, id: NodeId, control: &Control, outbox: &mut Outbox) {
        if let Some(link) = self.olsr_link(id) {
            self.send_to(id, Via::Direct(link.endpoint()), control, outbox);
        }
    }

    /// Sends a message to the other end of each chosen link.
    pub fn send_on_links(&self, is_chosen: impl Fn(&Link) -> bool, control: &Control, outbox: &mut Outbox) {
        for (id, link) in self.links().filter(|&(_, link)| is_chosen(link)) {
            self.send_to(id, Via::Direct(link.endpoint()), control, outbox);
        }
    }

    /// Sends a message to the other end of every link that is up, shortcuts included.
    pub fn send_to_neighbors(&self, control: &Control, outbox: &mut Outbox) {
        self.send_on_links(Link::is_up, control, outbox);
    }

    /// Sends some revocations to a neighbour whose tally differs from ours, and then asks for its new tally.
    pub fn sync_revocations(&mut self, now: Time, id: NodeId, ours: &RevocationList, outbox: &mut Outbox) {
        let Some(peer) = self.get_mut(id) else { return };
        let Some(link) = &peer.link else { return };
        let via = Via::Direct(link.endpoint());
        let Some(turn) = ours.next_turn(now, &mut peer.revocation_sync) else { return };
        for message in revocations::messages(&turn) {
            self.send_to(id, via, &message, outbox);
        }
        self.send_to(id, via, &Control::Tally(Tally { sum: ours.tally(), wants_answer: true }), outbox);
    }

    pub fn handle_tally(
        &mut self,
        id: NodeId,
        via: Via,
        tally: Tally,
        ours: &RevocationList,
        outbox: &mut Outbox,
    ) {
        if let Some(peer) = self.get_mut(id) {
            peer.revocation_sync.handle_tally(tally.sum);
        }
        if tally.wants_answer {
            self.send_to(id, via, &Control::Tally(Tally { sum: ours.tally(), wants_answer: false }), outbox);
        }
    }
}

/// Probing links.
impl PeerTable {
    /// Changes the link to `id`, if there is one, and reports what that means for routing.
    pub fn change_link<T>(
        &mut self,
        now: Time,
        id: NodeId,
        outbox: &mut Outbox,
        change: impl FnOnce(&mut Link) -> T,
    ) -> Option<T> {
        let peer = self.peers.get_mut(&id)?;
        let link = peer.link.as_mut()?;
        let before = link.state();
        let result = change(link);
        link.settle(now);
        let after = link.state();
        if after != before {
            link_changes::log(&peer.session.terms.peer, &before, &after);
            link_changes::report(&peer.session.terms.peer, &before, &after, outbox);
        }
        Some(result)
    }

    /// Reports what the mere passing of time has done to a link, such as that nobody wants it any more.
    pub fn review_link(&mut self, now: Time, id: NodeId, outbox: &mut Outbox) {
        self.change_link(now, id, outbox, |_| ());
    }

    /// Sends all the probes that are due on the link to `id`.
    pub fn send_probes(&mut self, now: Time, id: NodeId, outbox: &mut Outbox) {
        while let Some(due) = self.change_link(now, id, outbox, |link| link.poll_probe(now)).flatten() {
            let DueProbe { probe, endpoint, path_mtu } = due;
            let peer = &self.peers[&id];
            let mut payload = Control::Probe(probe).emit();
            if let Some(trial) = path_mtu {
                if !trial.is_routine {
                    debug!(peer = %peer.name(), size = trial.size, attempt = trial.attempt, "path MTU probe sent");
                }
                payload.resize(trial.size - OVERHEAD, 0);
            }
            let purpose = if path_mtu.is_some() { Purpose::SizeProbe } else { Purpose::Ordinary };
            outbox.send_for(purpose, &peer.session, endpoint, &payload);
            if endpoint.is_tcp && probe.number.is_multiple_of(TRY_UDP_EVERY) {
                self.send_to(id, Via::Direct(endpoint.remote.into()), &Control::Probe(Probe::TRIAL), outbox);
            }
        }
    }

    /// Records that the probes that were sent from `since` on have left the host by `now`.
    pub fn handle_sent(&mut self, now: Time, since: Time) {
        for link in self.peers.values_mut().filter_map(|peer| peer.link.as_mut()) {
            link.handle_sent(now, since);
        }
    }

    /// Gives a peer a link after a handshake that ran on a direct path.
    pub fn handle_direct_handshake(
        &mut self,
        now: Time,
        id: NodeId,
        from: Endpoint,
        role: Role,
        outbox: &mut Outbox,
    ) {
        self.handle_heard(now, id, from, outbox);
        self.change_link(now, id, outbox, |link| {
            if role == Role::Responder && !link.is_up() {
                link.was_dialled = true;
            }
        });
    }

    /// Answers a probe that has `waited` at this host.
    pub fn handle_probe(
        &mut self,
        now: Time,
        waited: Duration,
        id: NodeId,
        from: Endpoint,
        probe: Probe,
        outbox: &mut Outbox,
    ) {
        let reply =
            Reply { number: probe.number, observed: probe.asks_address.then_some(from.remote), held: waited };
        self.send_to(id, Via::Direct(from), &Control::Reply(reply), outbox);

        if probe.is_lapsing && self.link(id).is_none() {
            return;
        }
        self.handle_heard(now, id, from, outbox);
        // A trial goes to many endpoints at once, so its flags say nothing about this one.
        if !probe.is_trial() {
            self.change_link(now, id, outbox, |link| link.wanted_by_peer = probe.wants_link);
        }
    }

    pub fn handle_reply(&mut self, now: Time, id: NodeId, from: Endpoint, reply: Reply, outbox: &mut Outbox) {
        if reply.is_to_trial() {
            self.handle_heard(now, id, from, outbox);
        } else {
            self.change_link(now, id, outbox, |link| link.handle_reply(now, from, reply));
        }
    }

    /// Casts doubt on each path that runs by UDP to `remote`.
    pub fn handle_send_error(&mut self, now: Time, remote: SocketAddr, error: SendError) {
        for link in self.peers.values_mut().filter_map(|peer| peer.link.as_mut()) {
            link.handle_send_error(now, remote, error);
        }
    }

    /// A peer that is heard directly gets a link, which is up once a probe of ours is answered.
    fn handle_heard(&mut self, now: Time, id: NodeId, from: Endpoint, outbox: &mut Outbox) {
        if let Some(peer) = self.get_mut(id) {
            peer.link.get_or_insert_with(|| Link::new(now, from));
        }
        self.change_link(now, id, outbox, |link| link.handle_heard(now, from));
    }
}
