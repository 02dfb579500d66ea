//! Decides when this node moves to the next generation, and whom it then drops.

use std::sync::Arc;
use std::time::Duration;

use super::catch_up::{CatchUp, Tickets};
use super::gossip;
use super::rotations::Rotations;
use crate::overlay::control::Tally;
use crate::overlay::frame::Kind;
use crate::overlay::handshake::{Gates, Handshaker, Incoming};
use crate::overlay::outbox::Outbox;
use crate::overlay::peers::{Peer, PeerTable};
use crate::overlay::revocations::RevocationList;
use crate::overlay::{DropReason, Endpoint, Event, LinkDownReason, Milestone};
use crate::time::Time;
use crate::trust::{Certificate, Mesh, NodeId, Passage, Rotation};

/// A neighbour that has more tickets sends a turn of them each second.
const GOSSIP_PATIENCE: Duration = Duration::from_secs(3);

/// The other parts of the overlay that a rotation acts on.
pub struct Parts<'a> {
    pub handshaker: &'a mut Handshaker,
    pub peers: &'a mut PeerTable,
    pub revocations: &'a mut RevocationList,
    pub outbox: &'a mut Outbox,
}

pub struct Follower {
    rotations: Rotations,
    catch_up: CatchUp,
    /// Whether those without a ticket for this generation have been dropped.
    is_settled: bool,
    has_reported_being_left_out: bool,
    /// Until this time, neighbours are taken to be sending the rest of a rotation.
    gossip_expected_until: Time,
}

impl Follower {
    pub fn new(handshaker: &Handshaker) -> Self {
        let rotations = Rotations::new(handshaker.mesh());
        Self {
            catch_up: CatchUp::new(handshaker.identity(), handshaker.address_claim().boot),
            is_settled: rotations.current().is_complete(),
            rotations,
            has_reported_being_left_out: false,
            gossip_expected_until: Time::ZERO,
        }
    }

    pub fn rotations(&self) -> &Rotations {
        &self.rotations
    }

    pub fn generations(&self) -> &[Mesh] {
        self.catch_up.generations()
    }

    pub fn gates(&self) -> &Gates {
        self.catch_up.gates()
    }

    /// Whether `member` is of an earlier generation, and is known to have no ticket for this one.
    pub fn has_left_out(&self, member: &Arc<Certificate>) -> bool {
        let is_carried = |rotation: &Rotation| rotation.carried(member).is_some();
        self.is_settled && !is_carried(self.rotations.current()) && !is_carried(self.rotations.newest())
    }

    /// Takes a verified record: this generation's from an earlier run, or a rotation that is to start here.
    pub fn set_rotation(&mut self, now: Time, rotation: Rotation, parts: &mut Parts) {
        if rotation.generation() > self.rotations.current().generation() {
            gossip::begin(&rotation, parts.peers, parts.outbox);
        }
        self.rotations.set(now, rotation);
        self.follow(now, parts);
    }

    /// Stores those of a neighbour's items that verify, and passes the new ones on.
    pub fn handle_items(&mut self, now: Time, source: NodeId, items: &[&[u8]], parts: &mut Parts) {
        let mut news = Vec::new();
        for &item in items {
            match self.rotations.insert(now, item) {
                Ok(is_new) => news.extend(is_new.then_some(item)),
                Err(fault) => parts.outbox.count_drop(fault.into()),
            }
        }
        if !news.is_empty() {
            self.gossip_expected_until = now + GOSSIP_PATIENCE;
            // Those who are left out hear it too, so that they can tell their users why they are alone.
            gossip::pass_on(self.rotations.newest(), &news, Some(source), parts.peers, parts.outbox);
            self.follow(now, parts);
        }
    }

    pub fn handle_tally(&self, id: NodeId, tally: Tally, peers: &mut PeerTable, outbox: &mut Outbox) {
        gossip::handle_tally(id, tally, self.rotations.newest(), peers, outbox);
    }

    /// Handles a handshake frame that is part of catching up. Returns `false` for any other.
    pub fn handle_frame(
        &mut self,
        now: Time,
        frame: &[u8],
        incoming: &Incoming,
        parts: &mut Parts,
    ) -> Result<bool, DropReason> {
        // The packet threads have checked the tag, but their gates may have been those before a move.
        let behind = if self.generations().len() > 1 { self.gates().admit(frame)? } else { 0 };
        if behind > 0 {
            let tickets = Tickets { rotation: self.rotations.current(), revocations: parts.revocations };
            self.catch_up.handle_straggler(now, behind, incoming, tickets, parts.outbox)?;
        } else if incoming.envelope.kind == Kind::CatchUp {
            let own_label = parts.handshaker.identity().certificate.key.label();
            if let Some(item) = self.catch_up.handle_own(incoming, own_label, parts.outbox)? {
                self.handle_caught_up_item(now, &item, parts)?;
            }
        }
        Ok(behind > 0 || incoming.envelope.kind == Kind::CatchUp)
    }

    /// Handles the beacon of a member that is `behind` by this many rotations.
    pub fn handle_beacon(&self, now: Time, behind: usize, id: NodeId, from: Endpoint, parts: &mut Parts) {
        let is_sender = |member: &Arc<Certificate>| member.id == id && parts.revocations.of(member).is_none();
        if behind < self.generations().len() && self.rotations.current().members().any(is_sender) {
            self.catch_up.send_notice(now, behind, from, parts.outbox);
        }
    }

    /// Sends notices to where knocks get no answer. A member there may be behind, and have
    /// nobody to knock at.
    pub fn notify_silent(&self, now: Time, endpoints: &[Endpoint], outbox: &mut Outbox) {
        for behind in 1..self.generations().len() {
            endpoints.iter().for_each(|&endpoint| self.catch_up.send_notice(now, behind, endpoint, outbox));
        }
    }

    /// Runs each second.
    pub fn maintain(&mut self, now: Time, peers: &mut PeerTable, outbox: &mut Outbox) {
        self.catch_up.begin_second();
        if self.rotations.newest().generation() > 0 {
            for id in peers.ids() {
                gossip::sync(now, id, self.rotations.newest(), peers, outbox);
            }
        }
    }

    /// A node that catches up moves with its own ticket alone, since it needs a link to get the others. One
    /// that is getting them from a neighbour waits for them all, in case the rotation's maker dies.
    fn handle_caught_up_item(&mut self, now: Time, item: &[u8], parts: &mut Parts) -> Result<(), DropReason> {
        if self.rotations.insert(now, item)? {
            gossip::pass_on(self.rotations.newest(), &[item], None, parts.peers, parts.outbox);
        }
        let own_label = parts.handshaker.identity().certificate.key.label();
        let is_own_ticket = self.rotations.newest().tickets_for(own_label).any(|(_, ticket)| ticket == item);
        if is_own_ticket && now >= self.gossip_expected_until {
            self.advance(now, parts);
        }
        self.follow(now, parts);
        Ok(())
    }

    /// Draws the consequences of new items.
    fn follow(&mut self, now: Time, parts: &mut Parts) {
        if self.rotations.newest().is_complete() {
            self.advance(now, parts);
        }
        if self.rotations.is_left_out() && !std::mem::replace(&mut self.has_reported_being_left_out, true) {
            parts.outbox.report(Event::Rotation(Milestone::LeftOut));
        }
        let generations = self.rotations.current().generations(parts.handshaker.mesh());
        if generations != self.generations() {
            self.catch_up.set_generations(generations);
            parts.outbox.mark_changed();
            parts.outbox.report(Event::Rotation(Milestone::KeysChanged));
        }
        if !self.is_settled && self.rotations.current().is_complete() {
            self.is_settled = true;
            let is_left_out = |peer: &Peer| self.has_left_out(peer.certificate());
            parts.peers.remove_where(is_left_out, LinkDownReason::LeftOut, parts.outbox);
            parts.outbox.report(Event::Rotation(Milestone::Complete));
        }
    }

    /// Moves to the next generation, if there is one and this node has a ticket for it.
    fn advance(&mut self, now: Time, parts: &mut Parts) {
        let Some(Passage { identity, secret }) = self.rotations.advance(parts.handshaker.identity()) else {
            return;
        };
        // The old authority's word counts no more. It may be a thief's, who would revoke those who are kept.
        *parts.revocations = RevocationList::default();
        parts.handshaker.rotate(now, identity, parts.outbox);
        self.is_settled = false;
        self.has_reported_being_left_out = false;
        parts.outbox.report(Event::Rotation(Milestone::Moved(secret)));
    }
}
