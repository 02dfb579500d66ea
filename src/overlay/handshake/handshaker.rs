//! Joins the two roles of a handshake, which share the node's credentials and one space of key indexes.

use std::net::SocketAddr;
use std::sync::Arc;

use super::budget::Source;
use super::credentials::Credentials;
use super::initiator::Initiator;
use super::responder::Responder;
use super::{Gate, Goal, Incoming};
use crate::overlay::outbox::Outbox;
use crate::overlay::peers::PeerTable;
use crate::overlay::{DropReason, Endpoint, KeyIndex, Session, Settings, Via};
use crate::time::Time;
use crate::trust::{AddressClaim, BootId, Entropy, Identity, Mesh, WallClock};

/// All the handshakes that are under way. Each ends in a [`Session`], which the caller may still refuse.
pub struct Handshaker {
    credentials: Credentials,
    initiator: Initiator,
    responder: Responder,
}

impl Handshaker {
    pub fn new(identity: Identity, settings: &Settings, mut entropy: Entropy) -> Self {
        let responder = Responder::new(&mut entropy);
        let boot = BootId(entropy.array());
        let credentials = Credentials {
            gate: Gate::new(&identity.mesh),
            address_claim: Arc::new(AddressClaim::new(&identity, boot)),
            abilities: settings.abilities,
            identity,
            entropy,
            clock: WallClock::default(),
        };
        Self { credentials, initiator: Initiator::default(), responder }
    }

    pub fn mesh(&self) -> &Mesh {
        &self.credentials.identity.mesh
    }

    pub fn identity(&self) -> &Identity {
        &self.credentials.identity
    }

    /// Goes on as the same run, with the keys and the certificate of a new generation.
    pub fn rotate(&mut self, now: Time, identity: Identity, outbox: &mut Outbox) {
        self.credentials.gate = Gate::new(&identity.mesh);
        self.credentials.address_claim = Arc::new(self.address_claim().rotated(&identity));
        self.credentials.identity = identity;
        self.initiator.restart(now, &mut self.credentials, outbox);
    }

    pub fn address_claim(&self) -> &Arc<AddressClaim> {
        &self.credentials.address_claim
    }

    pub fn clock(&self) -> WallClock {
        self.credentials.clock
    }

    pub fn set_clock(&mut self, clock: WallClock) {
        self.credentials.clock = clock;
    }

    /// Signs a new address claim, which lists the run `other` as being in conflict with this one.
    pub fn list_conflict(&mut self, other: BootId) {
        let claim = self.address_claim().with_conflict(&self.credentials.identity, other);
        self.credentials.address_claim = Arc::new(claim);
    }

    /// Starts a handshake, unless one with the same goal is under way.
    pub fn begin(&mut self, now: Time, goal: Goal, via: Via, peers: &PeerTable, outbox: &mut Outbox) {
        if self.initiator.is_pursuing(goal) {
            return;
        }
        let index = self.unused_index(peers);
        if let Err(reason) = self.initiator.begin(now, index, goal, via, &mut self.credentials, outbox) {
            outbox.count_drop(reason);
        }
    }

    /// Calls off the knocks that nobody has answered, except those that are still wanted.
    pub fn retain_knocks(&mut self, is_wanted: impl Fn(Goal) -> bool) {
        self.initiator.retain_knocks(is_wanted);
    }

    /// Resends every unanswered frame now, because it may get through after a change of network.
    pub fn resend_soon(&mut self, now: Time) {
        self.initiator.resend_soon(now);
    }

    pub fn handle_knock(
        &mut self,
        now: Time,
        knock: &Incoming,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        self.responder.handle_knock(now, knock, &self.credentials, outbox)
    }

    /// Handles the answer to a knock. For a dial, `should_go_on` is told the address and who answered there.
    pub fn handle_cookie(
        &mut self,
        now: Time,
        cookie: &Incoming,
        should_go_on: impl FnOnce(SocketAddr, BootId) -> bool,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        self.initiator.handle_cookie(now, cookie, should_go_on, &mut self.credentials, outbox)
    }

    pub fn handle_initiation(
        &mut self,
        now: Time,
        initiation: &Incoming,
        peers: &PeerTable,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        let index = self.unused_index(peers);
        let source = Source::of(initiation.via, peers);
        self.responder.handle_initiation(now, index, source, initiation, &mut self.credentials, outbox)
    }

    pub fn handle_response(
        &mut self,
        now: Time,
        response: &Incoming,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        self.initiator.handle_response(now, response, &mut self.credentials, outbox)?;
        // The packet threads need the new session, to open the confirmation.
        outbox.mark_changed();
        Ok(())
    }

    /// Returns the responder's session, and the path by which its handshake ran.
    pub fn handle_finish(&mut self, now: Time, finish: &Incoming) -> Result<(Arc<Session>, Via), DropReason> {
        self.responder.handle_finish(now, finish, &self.credentials)
    }

    /// Ends the handshake, if there is one, that waited for the responder to use `session`. Returns the path
    /// by which it ran.
    pub fn confirm(&mut self, session: &Session) -> Option<Via> {
        self.initiator.confirm(session)
    }

    /// Returns the initiator's sessions that wait for their confirmation.
    pub fn unconfirmed(&self) -> impl Iterator<Item = &Arc<Session>> {
        self.initiator.unconfirmed()
    }

    /// Returns some of the places where knocks get no answer. Call it before [`Self::handle_timeout`].
    pub fn silent_endpoints(&self, now: Time) -> Vec<Endpoint> {
        self.initiator.silent_endpoints(now)
    }

    /// Resends what is due, and gives up on what has taken too long.
    pub fn handle_timeout(&mut self, now: Time, outbox: &mut Outbox) {
        self.initiator.handle_timeout(now, &mut self.credentials, outbox);
    }

    /// Forgets the handshakes that others began and are long over. These have no deadline of their own.
    pub fn expire_responses(&mut self, now: Time) {
        self.responder.expire(now);
    }

    pub fn deadline(&self) -> Time {
        self.initiator.deadline()
    }

    fn unused_index(&mut self, peers: &PeerTable) -> KeyIndex {
        loop {
            let index = KeyIndex::from(self.credentials.entropy.array());
            if !(self.initiator.has_index(index) || self.responder.has_index(index) || peers.has_index(index))
            {
                return index;
            }
        }
    }
}
