//! The overlay's state: its peers, and the handshakes under way.

mod dialing;
mod links;
mod punching;
mod receive;
mod revoking;
mod upkeep;
mod vetting;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use self::dialing::Dials;
pub use self::dialing::Target;
pub use self::punching::Punch;
use self::revoking::Revocations;
use super::control::Control;
use super::frame::Kind;
use super::handshake::{Goal, Initiator, Local, Responder};
use super::link::{Cost, Link};
use super::peer::Peer;
use super::pieces::Pieces;
use super::tuning::{ROTATE_AFTER, ROTATE_AFTER_FRAMES, UPKEEP_INTERVAL};
use super::{Counters, Endpoint, Gate, KeyIndex, Session, Traffic, Via};
use crate::time::Time;
use crate::trust::{AddressClaim, BootId, Certificate, Entropy, Identity, NodeId, Revocation};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// AES-256-GCM is used where both ends say so.
    pub has_fast_aes: bool,
    /// Whether to open links and shortcuts to members that are not configured peers.
    pub direct_paths: bool,
    pub rotate_after: Duration,
    pub rotate_after_frames: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            has_fast_aes: true,
            direct_paths: true,
            rotate_after: ROTATE_AFTER,
            rotate_after_frames: ROTATE_AFTER_FRAMES,
        }
    }
}

/// Why a link went down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkDownReason {
    #[error("it said goodbye")]
    Goodbye,
    #[error("it has restarted")]
    Restart,
    #[error("it does not answer")]
    Silence,
    #[error("neither end needs it any more")]
    Unwanted,
    #[error("it has been revoked")]
    Revoked,
}

pub enum Event {
    LinkUp(Arc<Certificate>, Endpoint),
    LinkMoved(Arc<Certificate>, Endpoint),
    LinkCost(NodeId, Cost),
    LinkDown(Arc<Certificate>, LinkDownReason),
    Olsr(NodeId, Vec<u8>),
    Inquiry(NodeId, Vec<u8>),
    /// A live node may have one of our addresses: it has shaken hands with us, or with a neighbour.
    ConflictingClaim(Arc<AddressClaim>),
    /// Two others have one address. The first is our neighbour, and the second was refused.
    ConflictBetweenOthers([Arc<Certificate>; 2]),
    Revoked(Revocation),
}

pub struct Transmit {
    pub via: Via,
    pub frame: Vec<u8>,
    /// It is only to open our own NAT, and should go no further than two hops.
    pub is_nat_opener: bool,
}

pub struct Overlay {
    settings: Settings,
    counters: Arc<Counters>,
    local: Local,
    initiator: Initiator,
    responder: Responder,
    peers: BTreeMap<NodeId, Peer>,
    /// That of the peers that are gone.
    past_traffic: Traffic,
    dials: Dials,
    revocations: Revocations,
    /// Those of the host, with our port.
    own_addresses: Vec<SocketAddr>,
    next_upkeep: Time,
    events: VecDeque<Event>,
    /// A session or an endpoint has come or gone.
    changed: bool,
}

impl Overlay {
    pub fn new(
        identity: Identity,
        settings: Settings,
        mut entropy: Entropy,
        counters: Arc<Counters>,
    ) -> Self {
        Self {
            responder: Responder::new(&mut entropy),
            initiator: Initiator::default(),
            local: Local {
                gate: Gate::new(&identity.mesh),
                address_claim: Arc::new(AddressClaim::new(&identity, BootId(entropy.array()))),
                has_fast_aes: settings.has_fast_aes,
                transmits: VecDeque::new(),
                identity,
                entropy,
            },
            settings,
            counters,
            peers: BTreeMap::new(),
            past_traffic: Traffic::default(),
            dials: Dials::default(),
            revocations: Revocations::default(),
            own_addresses: Vec::new(),
            next_upkeep: Time::ZERO,
            events: VecDeque::new(),
            changed: false,
        }
    }

    /// Packets wait for keys with `id`, or it has sent one under keys that we do not have.
    pub fn request_keys(&mut self, now: Time, id: NodeId) {
        let is_fresh =
            self.peers.get(&id).is_some_and(|peer| now < peer.session.terms.created + UPKEEP_INTERVAL);
        if !is_fresh {
            self.begin(now, Goal::Keys(id), Via::Relayed(id));
        }
    }

    /// The mesh has heard from a new run of `id`; keys shared with another run are of no use.
    pub fn handle_restart(&mut self, id: NodeId, boot: BootId) {
        if self.peers.get(&id).is_some_and(|peer| {
            peer.session.terms.address_claim.boot != boot && !peer.link.as_ref().is_some_and(Link::is_up)
        }) {
            self.remove_peer(id, LinkDownReason::Restart);
        }
    }

    /// Sends to one neighbour, or to all.
    pub fn send_olsr(&mut self, to: Option<NodeId>, packet: &[u8]) {
        let neighbors =
            self.links().filter(|&(id, link)| link.announced.is_some() && to.is_none_or(|to| to == id));
        for (id, endpoint) in neighbors.map(|(id, link)| (id, link.endpoint)).collect::<Vec<_>>() {
            self.send_to(id, Via::Direct(endpoint), &Control::Olsr(packet));
        }
    }

    /// Tells the other end of every link that this node is stopping.
    pub fn say_goodbye(&mut self) {
        let links: Vec<_> = self.links().map(|(id, link)| (id, link.endpoint)).collect();
        // Twice, since there is no later chance to repair a loss.
        links
            .iter()
            .chain(&links)
            .for_each(|&(id, endpoint)| self.send_to(id, Via::Direct(endpoint), &Control::Goodbye));
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.local.transmits.pop_front()
    }

    pub fn has_event(&self) -> bool {
        !self.events.is_empty()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Whether `sessions` or a link's endpoint differs since the last call.
    pub fn poll_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn address_claim(&self) -> &Arc<AddressClaim> {
        &self.local.address_claim
    }

    pub fn peer(&self, id: NodeId) -> Option<&Peer> {
        self.peers.get(&id)
    }

    pub fn traffic(&self) -> Traffic {
        self.peers.values().fold(self.past_traffic, |sum, peer| sum + peer.traffic())
    }

    /// Sends to any peer, along its route.
    pub fn send_inquiry(&mut self, to: NodeId, inquiry: &[u8]) {
        self.send_to(to, Via::Relayed(to), &Control::Inquiry(inquiry));
    }

    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values()
    }

    /// Every session that may open a frame.
    pub fn sessions(&self) -> impl Iterator<Item = &Arc<Session>> {
        let unconfirmed =
            self.initiator.unconfirmed().filter(|session| !self.is_revoked(&session.terms.peer));
        self.peers.values().flat_map(Peer::sessions).chain(unconfirmed)
    }

    pub fn link(&self, id: NodeId) -> Option<&Link> {
        self.peers.get(&id)?.link.as_ref()
    }

    pub fn links(&self) -> impl Iterator<Item = (NodeId, &Link)> {
        self.peers.iter().filter_map(|(&id, peer)| Some((id, peer.link.as_ref()?)))
    }

    fn new_index(&mut self) -> KeyIndex {
        let in_use = |index| {
            self.peers.values().flat_map(Peer::sessions).any(|session| session.terms.local_index == index)
        };
        self.local.new_index(|index| {
            self.initiator.has_index(index) || self.responder.has_index(index) || in_use(index)
        })
    }

    fn begin(&mut self, now: Time, goal: Goal, via: Via) {
        if !self.initiator.is_pursuing(goal) {
            let index = self.new_index();
            self.counters.count_failure(self.initiator.begin(now, &mut self.local, index, goal, via));
        }
    }

    fn send(&mut self, session: &Session, via: Via, control: &Control) {
        let mtu = self
            .link(session.terms.peer.id)
            .filter(|_| matches!(via, Via::Direct(_)))
            .map_or(usize::MAX, Link::mtu);
        let outcome = session.seal_to_vec(Kind::Control, &control.emit()).and_then(|frame| {
            if frame.len() <= mtu {
                self.local.send(via, frame);
                return Ok(());
            }
            let pieces = Pieces::new(session, &frame, mtu);
            (0..pieces.count()).try_for_each(|index| {
                let mut piece = vec![0; pieces.size(index)];
                pieces.write(index, &mut piece).map(|()| self.local.send(via, piece))
            })
        });
        self.counters.count_failure(outcome);
    }

    fn send_to(&mut self, id: NodeId, via: Via, control: &Control) {
        if let Some(peer) = self.peers.get(&id) {
            self.send(&peer.session.clone(), via, control);
        }
    }

    /// To the other end of every link that is up.
    fn send_to_neighbors(&mut self, control: &Control) {
        let links: Vec<_> =
            self.links().filter(|(_, link)| link.is_up()).map(|(id, link)| (id, link.endpoint)).collect();
        links.into_iter().for_each(|(id, endpoint)| self.send_to(id, Via::Direct(endpoint), control));
    }

    fn remove_peer(&mut self, id: NodeId, loss: LinkDownReason) {
        if let Some(peer) = self.peers.remove(&id) {
            self.past_traffic = self.past_traffic + peer.traffic();
            let was_neighbor = peer.link.as_ref().is_some_and(|link| link.announced.is_some());
            self.events.extend(was_neighbor.then(|| Event::LinkDown(peer.certificate().clone(), loss)));
            self.changed = true;
        }
    }
}
