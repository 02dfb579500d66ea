//! Knocks wherever a link is wanted, and is missing or in doubt.
//!
//! The answer to a knock holds the boot id of whoever listens there. That shows, before any public-key
//! operation, whether it is this node itself, a neighbour that is linked already, or one that has restarted.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::Via;
use super::handshake::{Goal, Handshaker};
use super::link::Link;
use super::outbox::Outbox;
use super::peers::PeerTable;
use super::tuning::REDIAL_GAP;
use crate::time::Time;
use crate::trust::{BootId, NodeId};

/// One node to keep a link to, at whichever of its addresses answers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub addresses: Vec<SocketAddr>,
    /// This is absent for a configured peer, which is known only by its address.
    pub id: Option<NodeId>,
}

/// What came of knocking at one address.
#[derive(Clone, Copy, Default)]
struct Answer {
    /// The run that answered last, if any has.
    by: Option<BootId>,
    /// The earliest time for the next knock.
    redial_at: Time,
}

pub struct Dialer {
    own_boot: BootId,
    targets: Vec<Target>,
    /// This has an entry for each address of each target.
    answers: BTreeMap<SocketAddr, Answer>,
    is_stopped: bool,
}

impl Dialer {
    pub fn new(own_boot: BootId) -> Self {
        Self { own_boot, targets: Vec::new(), answers: BTreeMap::new(), is_stopped: false }
    }

    /// Replaces the targets, and keeps what is known of the addresses that stay.
    pub fn set_targets(&mut self, targets: Vec<Target>) {
        let addresses = targets.iter().flat_map(|target| &target.addresses);
        self.answers = addresses
            .map(|address| (*address, self.answers.get(address).copied().unwrap_or_default()))
            .collect();
        self.targets = targets;
    }

    /// Stops dialling for good, whatever the targets are.
    pub fn stop(&mut self) {
        self.is_stopped = true;
    }

    /// Returns whether `address` leads to a peer with a healthy link, or to this node itself.
    pub fn has_reached(&self, address: SocketAddr, peers: &PeerTable) -> bool {
        let Some(boot) = self.answers.get(&address).and_then(|answer| answer.by) else { return false };
        boot == self.own_boot || peers.id_with_boot(boot).is_some_and(|id| peers.has_healthy_link(id))
    }

    /// Marks the links to the targets as wanted, knocks at the targets that lack one, and calls off other
    /// knocks.
    pub fn dial(&self, now: Time, peers: &mut PeerTable, handshaker: &mut Handshaker, outbox: &mut Outbox) {
        let targets = if self.is_stopped { &[] } else { &self.targets[..] };
        let mut wanted = Vec::new();
        let mut knocks = BTreeMap::new();
        for target in targets {
            wanted.extend(self.peers_of(target, peers));
            if !self.is_linked(target, peers) {
                // Only a configured peer is worth a TCP connection.
                let tries_tcp = target.id.is_none();
                for &address in &target.addresses {
                    // A configured peer is often a known member too, at the same address.
                    if tries_tcp || !knocks.contains_key(&address) {
                        knocks.insert(address, Goal::Dial { address, tries_tcp });
                    }
                }
            }
        }
        for id in wanted {
            peers.change_link(now, id, outbox, |link| link.keep_wanted(now));
        }
        handshaker.retain_knocks(|goal| match goal {
            Goal::Dial { address, .. } => knocks.get(&address) == Some(&goal),
            Goal::Keys(_) => true,
        });
        for (address, goal) in knocks {
            if self.answers[&address].redial_at <= now {
                handshaker.begin(now, goal, Via::Direct(address.into()), peers, outbox);
            }
        }
    }

    /// Records that the run `boot` has answered a knock at `address`. Returns whether to go on with the
    /// handshake.
    pub fn handle_answer(&mut self, now: Time, address: SocketAddr, boot: BootId, peers: &PeerTable) -> bool {
        if let Some(answer) = self.answers.get_mut(&address) {
            *answer = Answer { by: Some(boot), redial_at: now + REDIAL_GAP };
        }
        // A link that is in doubt needs no new keys if the same run still answers at the same address.
        let will_do = |link: &Link| link.is_healthy() || (link.is_up() && link.endpoint().remote == address);
        let is_linked =
            peers.iter().any(|peer| peer.boot() == boot && peer.link.as_ref().is_some_and(will_do));
        boot != self.own_boot && !is_linked
    }

    /// Returns all addresses of the configured peers at one of which the run `boot` has answered.
    pub fn addresses_of(&self, boot: BootId) -> impl Iterator<Item = SocketAddr> {
        let is_its = move |target: &&Target| {
            target.id.is_none()
                && target.addresses.iter().any(|address| self.answers[address].by == Some(boot))
        };
        self.targets.iter().filter(is_its).flat_map(|target| target.addresses.iter().copied())
    }

    /// Returns the peers whose links are the target's.
    fn peers_of(&self, target: &Target, peers: &PeerTable) -> Vec<NodeId> {
        let Some(id) = target.id else {
            let boots = target.addresses.iter().filter_map(|address| self.answers[address].by);
            return boots.filter_map(|boot| peers.id_with_boot(boot)).collect();
        };
        // A shortcut that was punched to some other address stays a shortcut.
        let is_its_link =
            |link: &Link| link.announced.is_some() || target.addresses.contains(&link.endpoint().remote);
        if peers.link(id).is_some_and(is_its_link) { vec![id] } else { Vec::new() }
    }

    fn is_linked(&self, target: &Target, peers: &PeerTable) -> bool {
        target.id.is_some_and(|id| peers.has_healthy_link(id))
            || target.addresses.iter().any(|&address| self.has_reached(address, peers))
    }
}
