//! Starts attempts at hole punching, and sends their offers and probes.

use tracing::debug;

use super::schedule::Round;
use crate::overlay::control::{Control, Offer, Probe};
use crate::overlay::host_addresses::HostAddresses;
use crate::overlay::outbox::Outbox;
use crate::overlay::peers::PeerTable;
use crate::overlay::{Settings, Via};
use crate::time::Time;
use crate::trust::NodeId;

const MAX_ATTEMPTS_AT_ONCE: usize = 8;

/// Drives the [`Schedule`](super::Schedule) of each peer. A schedule is kept with its peer, and so ends with
/// it.
pub struct HolePuncher {
    is_enabled: bool,
}

impl HolePuncher {
    pub fn new(settings: &Settings) -> Self {
        Self { is_enabled: settings.direct_paths }
    }

    /// Starts an attempt toward `id`, unless it has a direct path already, or a limit or its backoff forbids
    /// that.
    pub fn start_if_due(&self, now: Time, id: NodeId, peers: &mut PeerTable) {
        let under_way = peers.iter().filter(|peer| peer.hole_punching.is_under_way()).count();
        if !self.is_enabled || under_way >= MAX_ATTEMPTS_AT_ONCE {
            return;
        }
        let Some(peer) = peers.get_mut(id).filter(|peer| peer.working_link().is_none()) else { return };
        if peer.hole_punching.start(now) {
            debug!(peer = %peer.name(), "hole punching started");
        }
    }

    /// Handles a peer's endpoints: opens our NAT toward them, and answers with ours if the peer began.
    pub fn handle_offer(
        &self,
        now: Time,
        id: NodeId,
        mut offer: Offer,
        peers: &mut PeerTable,
        host: &HostAddresses,
        outbox: &mut Outbox,
    ) {
        // The peer may know of a change that this node does not, so its offer cuts our backoff short.
        if !offer.is_answer
            && let Some(peer) = peers.get_mut(id)
            && !peer.hole_punching.is_under_way()
        {
            peer.hole_punching.shorten_backoff(now);
            self.start_if_due(now, id, peers);
        }
        let Some(peer) = peers.get_mut(id) else { return };
        if !peer.hole_punching.is_under_way() {
            debug!(peer = %peer.name(), is_enabled = self.is_enabled, "hole punching offer ignored");
            return;
        }
        offer.endpoints.retain(|&endpoint| host.is_usable(endpoint));
        if peer.hole_punching.handle_offer(now, &offer) {
            debug!(peer = %peer.name(), endpoints = ?offer.endpoints, "hole punching offer received");
            for &endpoint in &offer.endpoints {
                outbox.send_nat_opener(&peer.session, Via::Direct(endpoint.into()), &trial_probe());
            }
        }
        if !offer.is_answer {
            let answer = Offer { is_answer: true, endpoints: host.hole_punching_endpoints(peers) };
            send_offer(id, answer, peers, outbox);
        }
    }

    /// Runs the next round of each attempt that is due.
    pub fn handle_timeout(
        &self,
        now: Time,
        peers: &mut PeerTable,
        host: &HostAddresses,
        outbox: &mut Outbox,
    ) {
        for id in peers.ids_where(|peer| peer.hole_punching.deadline() <= now) {
            let Some(peer) = peers.get_mut(id) else { continue };
            if let Some(link) = peer.working_link() {
                debug!(peer = %peer.name(), endpoint = %link.endpoint, "hole punching succeeded");
                peer.hole_punching.succeed();
                continue;
            }
            match peer.hole_punching.advance(now) {
                Round::Offer => {
                    let offer = Offer { is_answer: false, endpoints: host.hole_punching_endpoints(peers) };
                    send_offer(id, offer, peers, outbox);
                }
                Round::Probe(endpoints) => {
                    debug!(peer = %peer.name(), ?endpoints, "hole punching probes sent");
                    for endpoint in endpoints {
                        outbox.send_control(&peer.session, Via::Direct(endpoint.into()), &trial_probe());
                    }
                }
                Round::GiveUp => {
                    debug!(peer = %peer.name(), "hole punching failed, so traffic stays relayed")
                }
            }
        }
    }
}

fn send_offer(id: NodeId, offer: Offer, peers: &PeerTable, outbox: &mut Outbox) {
    let Some(peer) = peers.get(id) else { return };
    debug!(peer = %peer.name(), endpoints = ?offer.endpoints, "hole punching offer sent");
    peers.send(&peer.session, Via::Relayed(id), &Control::Offer(offer), outbox);
}

fn trial_probe() -> Vec<u8> {
    Control::Probe(Probe::TRIAL).emit()
}
