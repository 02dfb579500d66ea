//! Handshake and control frames coming in.

use std::sync::Arc;

use super::{Event, LinkDownReason, Overlay};
use crate::overlay::control::Control;
use crate::overlay::frame::Kind;
use crate::overlay::handshake::Envelope;
use crate::overlay::peer::Peer;
use crate::overlay::{DropReason, Session, Via};
use crate::time::Time;

impl Overlay {
    /// Takes a frame that the gate has admitted.
    pub fn handle_handshake(&mut self, now: Time, via: Via, frame: &[u8]) -> Result<(), DropReason> {
        let (envelope, tag) = Envelope::parse(frame)?;
        match envelope.kind {
            _ if self.is_self_revoked() => Err(DropReason::Revoked),
            Kind::Knock => self.responder.handle_knock(now, &mut self.local, via, &envelope, tag),
            Kind::Cookie if let Via::Direct(from) = via => self.handle_cookie(now, from, &envelope),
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
                self.vet(now, &session, way)?;
                self.send(&session, way, &Control::Confirm);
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
        // These two prove themselves, and are also how a node hears why it is refused. So they confirm nothing.
        let control = match Control::parse(payload)? {
            Control::Revocations(list) => return self.handle_revocations(now, &list),
            Control::AddressClaim(address_claim) => return self.handle_address_claim(session, address_claim),
            other => other,
        };
        if let Some(way) = self.initiator.confirm(session) {
            self.vet(now, session, way)?;
            self.establish(now, session.clone(), way);
        }
        let id = session.terms.peer.id;
        if !self.holds(session) {
            return Err(DropReason::UnknownKey);
        }
        match (control, via) {
            (Control::Goodbye, _) => {
                self.remove_peer(id, LinkDownReason::Goodbye);
                self.dial(now);
            }
            (Control::Probe(probe), Via::Direct(from)) => self.handle_probe(now, id, from, probe),
            (Control::Reply(number, observed), Via::Direct(from)) => {
                self.handle_reply(now, id, from, number, observed)
            }
            (Control::Olsr(packet), Via::Direct(_))
                if self.link(id).is_some_and(|link| link.announced.is_some()) =>
            {
                self.events.push_back(Event::Olsr(id, packet.to_vec()));
            }
            (Control::Inquiry(inquiry), _) => self.events.push_back(Event::Inquiry(id, inquiry.to_vec())),
            (Control::Tally { sum, asks }, _) => self.handle_tally(id, via, sum, asks),
            (Control::Offer { is_answer, endpoints }, _) => self.handle_offer(now, id, is_answer, endpoints),
            // A confirmation may have been relayed, and a relay could pass it off as direct.
            _ => {}
        }
        Ok(())
    }

    fn holds(&self, session: &Arc<Session>) -> bool {
        self.peers
            .get(&session.terms.peer.id)
            .is_some_and(|peer| peer.sessions().any(|held| Arc::ptr_eq(held, session)))
    }

    fn establish(&mut self, now: Time, session: Arc<Session>, via: Via) {
        let (id, we_initiated) = (session.terms.peer.id, session.terms.we_initiated);
        match self.peers.get_mut(&id) {
            Some(peer) if peer.session.terms.address_claim.boot == session.terms.address_claim.boot => {
                peer.rotate_to(session)
            }
            _ => {
                self.remove_peer(id, LinkDownReason::Restart);
                self.peers.insert(id, Peer::new(session));
            }
        }
        self.changed = true;
        if let Via::Direct(from) = via {
            self.hear(now, id, from);
            self.change_link(now, id, |link| link.was_dialled |= !we_initiated && !link.is_up());
            self.dial(now);
            self.compare_revocations(id);
        }
    }
}
