//! Whether a member that has proved itself may become a peer.
//!
//! One id can have only one session, so twins that meet, or that share a neighbour, never hear each
//! other's floods. Their address claims are passed between them here instead.

use std::sync::Arc;

use super::{Event, Overlay};
use crate::overlay::control::Control;
use crate::overlay::tuning::MAX_PEERS;
use crate::overlay::{DropReason, Session, Via};
use crate::time::Time;
use crate::trust::{AddressClaim, BootId};

impl Overlay {
    /// Adds a run to those that our address claim lists.
    pub fn list_conflict(&mut self, rival: BootId) {
        self.local.address_claim = Arc::new(self.local.address_claim.listing(&self.local.identity, rival));
        self.send_to_neighbors(&Control::AddressClaim(self.local.address_claim.clone().encoded()));
    }

    pub(super) fn vet(&mut self, now: Time, session: &Session, way: Via) -> Result<(), DropReason> {
        let (peer, address_claim) = (&session.terms.peer, &session.terms.address_claim);
        if let Some(revocation) = self.revocations.of(peer).cloned() {
            self.send(session, way, &Control::Revocations(vec![revocation.encoded()]));
            return Err(DropReason::Revoked);
        }
        if peer.id == self.local.identity.certificate.id {
            self.events.push_back(Event::ConflictingClaim(address_claim.clone()));
            self.send(session, way, &Control::AddressClaim(self.local.address_claim.clone().encoded()));
            return Err(DropReason::BadHandshake);
        }
        // Another run of a neighbour takes over only once the first has failed to answer.
        let known =
            self.peers.get_mut(&peer.id).filter(|known| known.address_claim.boot != address_claim.boot);
        if let Some(known) = known
            && let Some(link) = known.link.as_mut().filter(|link| link.is_sound())
        {
            let are_both_alive =
                session.terms.we_initiated || link.liveness.last_reply() > session.terms.created;
            let (incumbent, endpoint) = (known.address_claim.clone(), link.endpoint);
            link.liveness.probe_soon(now);
            if are_both_alive {
                self.send_to(peer.id, Via::Direct(endpoint), &Control::AddressClaim(address_claim.encoded()));
                self.send(session, way, &Control::AddressClaim(incumbent.encoded()));
                self.events
                    .push_back(Event::ConflictBetweenOthers([incumbent.certificate.clone(), peer.clone()]));
            }
            // An invited member that will not leave must not keep out the one that it should leave to.
            let is_squatting = incumbent.certificate.is_invited()
                && peer.claims.admission < incumbent.certificate.claims.admission;
            if !is_squatting {
                return Err(DropReason::BadHandshake);
            }
        }
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&peer.id) {
            return Err(DropReason::OverLimit);
        }
        Ok(())
    }

    /// A neighbour's own, for us to show its twins, or a twin's of ours.
    pub(super) fn handle_address_claim(
        &mut self,
        session: &Session,
        encoded: &[u8],
    ) -> Result<(), DropReason> {
        let address_claim = Arc::new(AddressClaim::parse(&self.local.identity.mesh, encoded)?);
        if address_claim.certificate.id == self.local.identity.certificate.id {
            self.events.push_back(Event::ConflictingClaim(address_claim));
        } else if let Some(peer) = self.peers.get_mut(&session.terms.peer.id)
            && (peer.address_claim.boot, &peer.address_claim.certificate)
                == (address_claim.boot, &address_claim.certificate)
        {
            peer.address_claim = address_claim;
        }
        Ok(())
    }
}
