//! Decides whether a member that has completed a handshake may become a peer.
//!
//! A node keeps one session for each id. So two nodes with the same id that meet, or that share a neighbour,
//! never hear each other's floods. Their address claims are passed between them here instead, which lets them
//! settle the conflict.

use tracing::debug;

use super::control::Control;
use super::outbox::Outbox;
use super::peers::PeerTable;
use super::revocations::RevocationList;
use super::session::Role;
use super::tuning::MAX_PEERS;
use super::{DropReason, Event, Session, Via};
use crate::time::Time;
use crate::trust::AddressClaim;

/// A member that has proved its certificate, and is not a peer under this session yet.
pub struct Candidate<'a> {
    pub session: &'a Session,
    /// The path by which the handshake ran.
    pub via: Via,
}

impl Candidate<'_> {
    /// Admits the candidate, or refuses it. One that is revoked or in a conflict is told so.
    pub fn admit(
        &self,
        now: Time,
        own_claim: &AddressClaim,
        revocations: &RevocationList,
        peers: &mut PeerTable,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        let member = &self.session.terms.peer;
        if let Some(revocation) = revocations.of(member) {
            peers.send(self.session, self.via, &Control::Revocations(vec![revocation.encoded()]), outbox);
            return self.refuse(DropReason::Revoked, "it has been revoked");
        }
        if member.id == own_claim.certificate.id {
            outbox.report(Event::ConflictingClaim(self.session.terms.address_claim.clone()));
            peers.send(self.session, self.via, &Control::AddressClaim(own_claim.encoded()), outbox);
            return self.refuse(DropReason::BadHandshake, "it has this node's address");
        }
        self.check_against_incumbent(now, peers, outbox)?;
        if peers.len() >= MAX_PEERS && peers.get(member.id).is_none() {
            return self.refuse(DropReason::OverLimit, "there are too many peers");
        }
        Ok(())
    }

    /// Refuses the candidate while another run with its id, the incumbent, is a neighbour that still answers.
    ///
    /// If the candidate is that neighbour after a restart, the incumbent soon misses a probe, and the
    /// candidate's next try succeeds.
    fn check_against_incumbent(
        &self,
        now: Time,
        peers: &mut PeerTable,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        let terms = &self.session.terms;
        let id = terms.peer.id;
        let Some(peer) = peers.get_mut(id).filter(|peer| peer.address_claim.boot != terms.address_claim.boot)
        else {
            return Ok(());
        };
        let Some(link) = peer.link.as_mut().filter(|link| link.is_healthy()) else { return Ok(()) };
        let incumbent = peer.address_claim.clone();
        let to_incumbent = Via::Direct(link.endpoint());
        let are_both_alive =
            terms.role == Role::Initiator || link.path().liveness.last_reply() > terms.created;
        link.probe_soon(now);

        if are_both_alive {
            peers.send_to(id, to_incumbent, &Control::AddressClaim(terms.address_claim.encoded()), outbox);
            peers.send(self.session, self.via, &Control::AddressClaim(incumbent.encoded()), outbox);
            outbox.report(Event::ConflictBetweenOthers([incumbent.certificate.clone(), terms.peer.clone()]));
        }
        // An invited member that refuses to give way must not keep out the member with the better right.
        let displaces_incumbent = incumbent.certificate.is_invited()
            && terms.peer.claims.admission < incumbent.certificate.claims.admission;
        if displaces_incumbent {
            return Ok(());
        }
        self.refuse(DropReason::BadHandshake, "another run with its address still answers")
    }

    fn refuse(&self, counted_as: DropReason, reason: &str) -> Result<(), DropReason> {
        debug!(peer = %self.session.terms.peer.name(), via = %self.via, reason, "handshake refused");
        Err(counted_as)
    }
}
