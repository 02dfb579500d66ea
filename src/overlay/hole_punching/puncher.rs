//! Starts attempts at hole punching, and sends their offers and probes.

use std::time::Duration;

use tracing::debug;

use std::net::{IpAddr, SocketAddr};

use super::many_ports::Search;
use super::schedule::Round;
use crate::overlay::control::{Control, Offer, PortRole, Probe};
use crate::overlay::host_addresses::HostAddresses;
use crate::overlay::outbox::Outbox;
use crate::overlay::peers::PeerTable;
use crate::overlay::{Event, Purpose, Settings, Via};

use crate::time::{Time, TokenBucket};
use crate::trust::{BootId, NodeId};

const MAX_ATTEMPTS_AT_ONCE: usize = 8;
/// A search of many ports fills the tables of NATs, so few run at once, and a token bucket limits them.
const MAX_SEARCHES_AT_ONCE: usize = 4;
const SEARCH_BURST: u32 = 8;
const SEARCH_SPACING: Duration = Duration::from_secs(60);

/// Drives the [`Schedule`](super::Schedule) of each peer. A schedule is kept with its peer, and so ends with
/// it.
pub struct HolePuncher {
    is_enabled: bool,
    search_limit: TokenBucket,
    /// All searches share one block of spare ports, which this picks.
    block_seed: u32,
    rng: fastrand::Rng,
}

impl HolePuncher {
    /// The ports that are tried need not be secret, so the boot id will do as a seed.
    pub fn new(settings: &Settings, boot: BootId) -> Self {
        let mut rng = fastrand::Rng::with_seed(u64::from_be_bytes(boot.0));
        Self {
            is_enabled: settings.direct_paths,
            search_limit: TokenBucket::new(SEARCH_SPACING, SEARCH_BURST),
            block_seed: rng.u32(..),
            rng,
        }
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
        // A member must not be able to have the ports of a host on this node's LAN scanned.
        let may_be_scanned = |outside: SocketAddr| host.is_usable(outside) && !is_private(outside.ip());
        if !offer.endpoints.first().copied().is_some_and(may_be_scanned) {
            offer.role = None;
        }
        offer.endpoints.retain(|&endpoint| host.is_usable(endpoint));
        if peer.hole_punching.handle_offer(now, &offer) {
            debug!(peer = %peer.name(), endpoints = ?offer.endpoints, "hole punching offer received");
            for &endpoint in &offer.endpoints {
                outbox.send_for(Purpose::NatOpener, &peer.session, endpoint.into(), &trial_probe());
            }
        }
        if !offer.is_answer {
            send_offer(id, Offer { is_answer: true, ..host.offer(peers) }, peers, outbox);
        }
    }

    /// Runs the next round of each attempt that is due.
    pub fn handle_timeout(
        &mut self,
        now: Time,
        peers: &mut PeerTable,
        host: &HostAddresses,
        outbox: &mut Outbox,
    ) {
        for id in peers.ids_where(|peer| peer.hole_punching.deadline() <= now) {
            self.begin_search_if_due(now, id, peers, host);
            let Some(peer) = peers.get_mut(id) else { continue };
            if let Some(link) = peer.working_link() {
                debug!(peer = %peer.name(), endpoint = %link.endpoint(), "hole punching succeeded");
                peer.hole_punching.succeed();
                continue;
            }
            match peer.hole_punching.advance(now) {
                Round::Offer => send_offer(id, host.offer(peers), peers, outbox),
                Round::Probe(endpoints) => {
                    debug!(peer = %peer.name(), ?endpoints, "hole punching probes sent");
                    for endpoint in endpoints {
                        outbox.send_control(&peer.session, Via::Direct(endpoint.into()), &trial_probe());
                    }
                }
                Round::Search(search, round) => {
                    for (purpose, endpoint) in search.probes(round) {
                        outbox.send_for(purpose, &peer.session, endpoint, &trial_probe());
                    }
                }
                Round::GiveUp => {
                    debug!(peer = %peer.name(), "hole punching failed, so traffic stays relayed");
                    if host.nat(peers).is_some() {
                        outbox.report(Event::PortMappingWanted);
                    }
                }
            }
        }
    }

    /// Begins a search of many ports, if the attempt toward `id` has come that far and just one NAT is
    /// symmetric.
    fn begin_search_if_due(&mut self, now: Time, id: NodeId, peers: &mut PeerTable, host: &HostAddresses) {
        let waiting = peers.get(id).filter(|peer| peer.working_link().is_none());
        let Some((its_role, target)) = waiting.and_then(|peer| peer.hole_punching.occasion_for_search())
        else {
            return;
        };
        let Some(role) = host.offer(peers).role.filter(|&role| role != its_role) else { return };
        if peers.iter().filter_map(|peer| peer.hole_punching.search()).count() < MAX_SEARCHES_AT_ONCE
            && self.search_limit.allow(now)
            && let Some(peer) = peers.get_mut(id)
        {
            debug!(peer = %peer.name(), ?role, %target, "hole punching tries many ports");
            let seed = if role == PortRole::Opener { self.block_seed } else { self.rng.u32(..) };
            peer.hole_punching.begin_search(Search { role, target, seed });
        }
    }
}

fn send_offer(id: NodeId, offer: Offer, peers: &PeerTable, outbox: &mut Outbox) {
    let Some(peer) = peers.get(id) else { return };
    debug!(peer = %peer.name(), endpoints = ?offer.endpoints, "hole punching offer sent");
    peers.send(&peer.session, Via::Relayed(id), &Control::Offer(offer), outbox);
}

fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_private(),
        IpAddr::V6(address) => address.is_unique_local(),
    }
}

fn trial_probe() -> Vec<u8> {
    Control::Probe(Probe::TRIAL).emit()
}
