//! Handshake and control frames coming in.

use std::sync::Arc;

use super::{Dial, Event, Loss, Overlay};
use crate::overlay::control::Control;
use crate::overlay::frame::Kind;
use crate::overlay::handshake::{Envelope, Goal};
use crate::overlay::link::Link;
use crate::overlay::peer::Peer;
use crate::overlay::tuning::{MAX_PEERS, REDIAL_GAP};
use crate::overlay::{DropReason, Endpoint, Session, Via};
use crate::time::Time;
use crate::trust::NodeId;

impl Overlay {
    /// Takes a frame that the gate has admitted.
    pub fn handle_handshake(&mut self, now: Time, via: Via, frame: &[u8]) -> Result<(), DropReason> {
        let (envelope, tag) = Envelope::parse(frame)?;
        match envelope.kind {
            Kind::Knock => self.responder.handle_knock(now, &mut self.local, via, &envelope, tag),
            Kind::Cookie => self.handle_cookie(now, &envelope),
            Kind::Initiation => {
                let index = self.new_index();
                self.responder.handle_initiation(now, &mut self.local, index, via, &envelope, tag)
            }
            Kind::Response => {
                self.initiator.handle_response(now, &mut self.local, &envelope)?;
                self.changed = true;
                Ok(())
            }
            Kind::Finish => {
                let (session, way) = self.responder.handle_finish(now, &self.local, &envelope, tag)?;
                self.vet(now, &session)?;
                self.send(&session, way, Control::Confirm);
                if !self.holds(&session) {
                    self.establish(now, session, way);
                }
                Ok(())
            }
            _ => Err(DropReason::Malformed),
        }
    }

    /// Takes the payload of a control frame that `session` has opened.
    pub fn handle_control(
        &mut self,
        now: Time,
        session: &Arc<Session>,
        via: Via,
        payload: &[u8],
    ) -> Result<(), DropReason> {
        let control = Control::parse(payload)?;
        if let Some(way) = self.initiator.confirm(session) {
            self.vet(now, session)?;
            self.establish(now, session.clone(), way);
        }
        let id = session.terms.peer.id;
        if !self.holds(session) {
            return Err(DropReason::UnknownKey);
        }
        match (control, via) {
            (Control::Goodbye, _) => {
                self.remove_peer(id, Loss::Goodbye);
                self.dial(now);
            }
            (Control::Probe(number), Via::Direct(from)) => {
                self.hear(now, id, from);
                self.send(&self.peers[&id].session.clone(), via, Control::Reply(number));
            }
            (Control::Reply(number), Via::Direct(from)) => {
                if let Some(link) = self.hear(now, id, from) {
                    link.on_reply(now, number);
                }
            }
            (Control::Olsr(packet), Via::Direct(from)) => {
                self.hear(now, id, from);
                self.events.push_back(Event::Olsr(id, packet.to_vec()));
            }
            // A confirmation may have been relayed, and a relay could pass it off as direct.
            _ => {}
        }
        Ok(())
    }

    fn handle_cookie(&mut self, now: Time, envelope: &Envelope) -> Result<(), DropReason> {
        let mut answered = None;
        let (own_boot, peers) = (self.local.boot, &self.peers);
        self.initiator.handle_cookie(now, &mut self.local, envelope, |goal, boot| {
            let Goal::Dial(address) = goal else { return true };
            answered = Some((address, boot));
            let is_linked_here = |link: &Link| !link.is_doubtful() || link.endpoint.remote == address;
            let is_linked = |peer: &Peer| {
                peer.session.terms.peer_boot == boot && peer.link.as_ref().is_some_and(is_linked_here)
            };
            boot != own_boot && !peers.values().any(is_linked)
        })?;
        if let Some((address, boot)) = answered {
            self.dials
                .entry(address)
                .and_modify(|dial| *dial = Dial { answered_by: Some(boot), not_before: now + REDIAL_GAP });
        }
        Ok(())
    }

    fn holds(&self, session: &Arc<Session>) -> bool {
        self.peers
            .get(&session.terms.peer.id)
            .is_some_and(|peer| peer.sessions().any(|held| Arc::ptr_eq(held, session)))
    }

    /// Whether a member that has proved itself may become a peer.
    fn vet(&mut self, now: Time, session: &Session) -> Result<(), DropReason> {
        let peer = &session.terms.peer;
        // Another run of a neighbour takes over only once the first has failed to answer.
        let rival = self
            .peers
            .get_mut(&peer.id)
            .filter(|known| known.session.terms.peer_boot != session.terms.peer_boot);
        if let Some(link) = rival.and_then(|known| known.link.as_mut()).filter(|link| !link.is_doubtful()) {
            if session.terms.we_initiated || link.has_answered_since(session.terms.created) {
                self.events.push_back(Event::AddressClash(peer.clone()));
            }
            link.probe_soon(now);
            return Err(DropReason::BadHandshake);
        }
        if peer.id == self.local.identity.certificate.id {
            self.events.push_back(Event::AddressClash(peer.clone()));
            return Err(DropReason::BadHandshake);
        }
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&peer.id) {
            return Err(DropReason::OverLimit);
        }
        Ok(())
    }

    fn establish(&mut self, now: Time, session: Arc<Session>, via: Via) {
        let id = session.terms.peer.id;
        match self.peers.get_mut(&id) {
            Some(peer) if peer.session.terms.peer_boot == session.terms.peer_boot => peer.rotate_to(session),
            _ => {
                self.remove_peer(id, Loss::Restart);
                self.peers.insert(id, Peer::new(session));
            }
        }
        self.changed = true;
        if let Via::Direct(from) = via {
            self.hear(now, id, from);
        }
    }

    /// A peer that is heard directly is a neighbour.
    fn hear(&mut self, now: Time, id: NodeId, from: Endpoint) -> Option<&mut Link> {
        let peer = self.peers.get_mut(&id)?;
        if peer.link.is_none() {
            self.events.push_back(Event::LinkUp(peer.certificate().clone(), from.remote));
            self.changed = true;
        }
        let link = peer.link.get_or_insert_with(|| Link::new(now, from));
        self.changed |= link.on_heard(now, from);
        Some(link)
    }
}
