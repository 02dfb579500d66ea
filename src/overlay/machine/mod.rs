//! The overlay's state: its peers, and the handshakes under way.

mod receive;
mod upkeep;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::control::Control;
use super::frame::Kind;
use super::handshake::{Goal, Initiator, Local, Responder};
use super::peer::Peer;
use super::tuning::{ROTATE_AFTER, ROTATE_AFTER_FRAMES, UPKEEP_INTERVAL};
use super::{BootId, Counters, Gate, KeyIndex, Session, Via};
use crate::time::Time;
use crate::trust::{Certificate, Entropy, Identity, NodeId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// AES-256-GCM is used where both ends say so.
    pub has_fast_aes: bool,
    pub rotate_after: Duration,
    pub rotate_after_frames: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { has_fast_aes: true, rotate_after: ROTATE_AFTER, rotate_after_frames: ROTATE_AFTER_FRAMES }
    }
}

/// Why a link went down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Loss {
    #[error("it said goodbye")]
    Goodbye,
    #[error("it has restarted")]
    Restart,
    #[error("it does not answer")]
    Silence,
    #[error("it is no longer a peer")]
    Unlisted,
}

pub enum Event {
    LinkUp(Arc<Certificate>, SocketAddr),
    LinkDown(Arc<Certificate>, Loss),
    Olsr(NodeId, Vec<u8>),
    /// Another node has our address, and was refused.
    AddressClash(Arc<Certificate>),
}

#[derive(Clone, Copy, Default)]
struct Dial {
    answered_by: Option<BootId>,
    not_before: Time,
}

pub struct Overlay {
    settings: Settings,
    counters: Arc<Counters>,
    local: Local,
    initiator: Initiator,
    responder: Responder,
    peers: BTreeMap<NodeId, Peer>,
    /// The addresses to keep links to.
    dials: BTreeMap<SocketAddr, Dial>,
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
                boot: BootId(entropy.array()),
                has_fast_aes: settings.has_fast_aes,
                transmits: VecDeque::new(),
                identity,
                entropy,
            },
            settings,
            counters,
            peers: BTreeMap::new(),
            dials: BTreeMap::new(),
            next_upkeep: Time::ZERO,
            events: VecDeque::new(),
            changed: false,
        }
    }

    /// Sets the addresses to keep links to. The link to one that is no longer listed is closed.
    pub fn set_dials(&mut self, now: Time, addresses: &[SocketAddr]) {
        let removed: Vec<_> = self.dials.extract_if(.., |address, _| !addresses.contains(address)).collect();
        for (address, Dial { answered_by: boot, .. }) in removed {
            self.initiator.stop_knocking(Goal::Dial(address));
            let is_wanted = self.dials.values().any(|other| other.answered_by == boot);
            if let Some(id) = boot
                .filter(|_| !is_wanted)
                .and_then(|boot| self.peer_with_boot(boot))
                .map(|peer| peer.certificate().id)
            {
                self.send_on_link(id, Control::Goodbye);
                self.remove_peer(id, Loss::Unlisted);
            }
        }
        for &address in addresses {
            self.dials.entry(address).or_default();
        }
        self.dial(now);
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
        if self.peers.get(&id).is_some_and(|peer| peer.session.terms.peer_boot != boot && peer.link.is_none())
        {
            self.remove_peer(id, Loss::Restart);
        }
    }

    /// Sends to one neighbour, or to all.
    pub fn send_olsr(&mut self, to: Option<NodeId>, packet: &[u8]) {
        let neighbors = to.map_or_else(|| self.peers.keys().copied().collect(), |id| vec![id]);
        neighbors.into_iter().for_each(|id| self.send_on_link(id, Control::Olsr(packet)));
    }

    /// Tells every neighbour that this node is stopping.
    pub fn say_goodbye(&mut self) {
        for id in self.peers.keys().copied().collect::<Vec<_>>() {
            // Twice, since there is no later chance to repair a loss.
            self.send_on_link(id, Control::Goodbye);
            self.send_on_link(id, Control::Goodbye);
        }
    }

    pub fn poll_transmit(&mut self) -> Option<(Via, Vec<u8>)> {
        self.local.transmits.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Whether `sessions` or a link's endpoint differs since the last call.
    pub fn poll_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn boot(&self) -> BootId {
        self.local.boot
    }

    pub fn peer(&self, id: NodeId) -> Option<&Peer> {
        self.peers.get(&id)
    }

    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values()
    }

    /// Every session that may open a frame.
    pub fn sessions(&self) -> impl Iterator<Item = &Arc<Session>> {
        self.peers.values().flat_map(Peer::sessions).chain(self.initiator.unconfirmed())
    }

    /// Whether a member has a link to us through `address`, or we ourselves listen there.
    pub fn has_reached(&self, address: SocketAddr) -> bool {
        self.dials
            .get(&address)
            .and_then(|dial| dial.answered_by)
            .is_some_and(|boot| self.is_well_linked(boot))
    }

    fn peer_with_boot(&self, boot: BootId) -> Option<&Peer> {
        self.peers.values().find(|peer| peer.session.terms.peer_boot == boot)
    }

    fn is_well_linked(&self, boot: BootId) -> bool {
        boot == self.local.boot
            || self
                .peer_with_boot(boot)
                .and_then(|peer| peer.link.as_ref())
                .is_some_and(|link| !link.is_doubtful())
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

    fn send(&mut self, session: &Session, via: Via, control: Control) {
        let frame = session.seal_to_vec(Kind::Control, &control.emit());
        self.counters.count_failure(frame.map(|frame| self.local.transmits.push_back((via, frame))));
    }

    fn send_on_link(&mut self, id: NodeId, control: Control) {
        if let Some(Peer { session, link: Some(link), .. }) = self.peers.get(&id) {
            self.send(&session.clone(), Via::Direct(link.endpoint), control);
        }
    }

    fn remove_peer(&mut self, id: NodeId, loss: Loss) {
        if let Some(peer) = self.peers.remove(&id) {
            self.events
                .extend(peer.link.is_some().then(|| Event::LinkDown(peer.certificate().clone(), loss)));
            self.changed = true;
        }
    }
}
