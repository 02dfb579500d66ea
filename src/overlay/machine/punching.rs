//! Opens a direct path between two members that talk through relays.
//!
//! Each sends the other its endpoints, through the relays, and then probes the other's. The first
//! probes die just past the sender's own NAT: they open that, and do not reach the other's before it
//! is open too, where they would take the very port that its member needs.

use std::net::SocketAddr;
use std::time::Duration;

use super::{Overlay, Transmit};
use crate::overlay::control::{Control, Probe};
use crate::overlay::frame::Kind;
use crate::overlay::{Endpoint, Via};
use crate::time::Time;
use crate::trust::NodeId;

/// The wait after each round of probes.
const ROUNDS: [u64; 6] = [150, 150, 300, 600, 1000, 1000];
/// Between attempts with one member; it doubles.
const RETRY_MIN: Duration = Duration::from_secs(10);
const RETRY_MAX: Duration = Duration::from_secs(300);
const MAX_AT_ONCE: usize = 8;

#[derive(Default)]
pub struct Punch {
    /// The peer's, once it has told us.
    endpoints: Option<Vec<SocketAddr>>,
    round: usize,
    /// Set during an attempt.
    due: Option<Time>,
    retry_at: Time,
    retry_gap: Duration,
}

impl Punch {
    pub fn deadline(&self) -> Time {
        self.due.unwrap_or(Time::NEVER)
    }

    /// The network has changed, so what failed may work now.
    pub fn forgive(&mut self) {
        (self.retry_at, self.retry_gap) = (Time::ZERO, Duration::ZERO);
    }
}

impl Overlay {
    /// Begins an attempt if it is time for one. Returns whether it did.
    pub(super) fn try_punching(&mut self, now: Time, id: NodeId) -> bool {
        let under_way = self.peers.values().filter(|peer| peer.punch.due.is_some()).count();
        let is_allowed = self.settings.direct_paths
            && under_way < MAX_AT_ONCE
            && !self.link(id).is_some_and(|link| link.is_up());
        let Some(punch) = self
            .peers
            .get_mut(&id)
            .map(|peer| &mut peer.punch)
            .filter(|punch| is_allowed && punch.retry_at <= now)
        else {
            return false;
        };
        let retry_gap = (punch.retry_gap * 2).clamp(RETRY_MIN, RETRY_MAX);
        *punch = Punch { endpoints: None, round: 0, due: Some(now), retry_at: now + retry_gap, retry_gap };
        true
    }

    pub(super) fn handle_offer(
        &mut self,
        now: Time,
        id: NodeId,
        is_answer: bool,
        mut endpoints: Vec<SocketAddr>,
    ) {
        // The peer keeps its own pace, and may know of a change that we do not. It gets one attempt each `RETRY_MIN`.
        if let Some(punch) = self
            .peers
            .get_mut(&id)
            .map(|peer| &mut peer.punch)
            .filter(|punch| !is_answer && punch.due.is_none())
        {
            if now + punch.retry_gap >= punch.retry_at + RETRY_MIN {
                punch.retry_at = now;
            }
            self.try_punching(now, id);
        }
        endpoints.retain(|&endpoint| self.is_usable(endpoint));
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.punch.due.is_some()) else { return };
        if peer.punch.endpoints.replace(endpoints.clone()).is_none() {
            // Whoever gets an answer knows that the other's NAT is open.
            (peer.punch.round, peer.punch.due) =
                (0, Some(now + Duration::from_millis(if is_answer { 5 } else { ROUNDS[0] })));
            self.probe_endpoints(id, &endpoints, true);
        }
        if !is_answer {
            self.offer(id, true);
        }
    }

    pub(super) fn punch(&mut self, now: Time) {
        let due: Vec<NodeId> =
            self.peers.iter().filter(|(_, peer)| peer.punch.deadline() <= now).map(|(&id, _)| id).collect();
        for id in due {
            let Some(peer) = self.peers.get_mut(&id) else { continue };
            let (punch, is_open) = (&mut peer.punch, peer.link.as_ref().is_some_and(|link| link.is_up()));
            punch.due =
                ROUNDS.get(punch.round).filter(|_| !is_open).map(|&wait| now + Duration::from_millis(wait));
            punch.round += 1;
            match punch.endpoints.clone() {
                _ if is_open => punch.retry_gap = Duration::ZERO,
                _ if punch.due.is_none() => {}
                Some(endpoints) => self.probe_endpoints(id, &endpoints, false),
                None => self.offer(id, false),
            }
        }
    }

    fn offer(&mut self, id: NodeId, is_answer: bool) {
        let offer = Control::Offer { is_answer, endpoints: self.own_endpoints(true) };
        self.send_to(id, Via::Relayed(id), &offer);
    }

    fn probe_endpoints(&mut self, id: NodeId, endpoints: &[SocketAddr], is_nat_opener: bool) {
        let Some(peer) = self.peers.get(&id) else { return };
        for &remote in endpoints {
            let frame = peer.session.seal_to_vec(Kind::Control, &Control::Probe(Probe::default()).emit());
            let via = Via::Direct(Endpoint::from(remote));
            self.counters.count_failure(
                frame.map(|frame| self.local.transmits.push_back(Transmit { via, frame, is_nat_opener })),
            );
        }
    }
}
