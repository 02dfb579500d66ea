//! Knocks wherever a link is wanted and is missing or in doubt. The answer shows whether the peer restarted.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::Overlay;
use crate::overlay::handshake::{Envelope, Goal};
use crate::overlay::link::Link;
use crate::overlay::tuning::{REDIAL_GAP, WANT_LINGER};
use crate::overlay::{DropReason, Endpoint, Via};
use crate::time::Time;
use crate::trust::{BootId, NodeId};

/// One node to keep a link to, at whichever of its addresses answers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub addresses: Vec<SocketAddr>,
    /// Absent for a configured peer, which is known only by its address.
    pub id: Option<NodeId>,
}

#[derive(Clone, Copy, Default)]
struct Answer {
    by: Option<BootId>,
    redial_at: Time,
}

#[derive(Default)]
pub struct Dials {
    targets: Vec<Target>,
    answers: BTreeMap<SocketAddr, Answer>,
}

impl Overlay {
    pub fn set_targets(&mut self, now: Time, targets: Vec<Target>) {
        let addresses = targets.iter().flat_map(|target| &target.addresses);
        self.dials.answers = addresses
            .map(|address| (*address, self.dials.answers.get(address).copied().unwrap_or_default()))
            .collect();
        self.dials.targets = targets;
        self.dial(now);
    }

    /// Whether a member has a sound link to us through `address`, or we ourselves listen there.
    pub fn has_reached(&self, address: SocketAddr) -> bool {
        let boot = self.dials.answers.get(&address).and_then(|answer| answer.by);
        boot == Some(self.local.address_claim.boot)
            || boot.and_then(|boot| self.peer_with_boot(boot)).is_some_and(|id| self.has_sound_link(id))
    }

    fn has_sound_link(&self, id: NodeId) -> bool {
        self.link(id).is_some_and(|link| link.is_sound())
    }

    fn peer_with_boot(&self, boot: BootId) -> Option<NodeId> {
        self.peers.iter().find(|(_, peer)| peer.session.terms.address_claim.boot == boot).map(|(&id, _)| id)
    }

    pub(super) fn dial(&mut self, now: Time) {
        let (mut wanted, mut knocks) = (Vec::new(), BTreeMap::new());
        for Target { addresses, id } in self.dials.targets.iter().filter(|_| !self.is_self_revoked()) {
            let answered =
                addresses.iter().filter_map(|address| self.peer_with_boot(self.dials.answers[address].by?));
            // A shortcut that was punched to some other address stays a shortcut.
            let is_its_link =
                |link: &Link| link.announced.is_some() || addresses.contains(&link.endpoint.remote);
            wanted.extend(
                answered
                    .filter(|_| id.is_none())
                    .chain(id.filter(|&id| self.link(id).is_some_and(is_its_link))),
            );
            if !id.is_some_and(|id| self.has_sound_link(id))
                && !addresses.iter().any(|&address| self.has_reached(address))
            {
                // Only a configured peer is worth a TCP connection.
                knocks.extend(
                    addresses
                        .iter()
                        .map(|&address| (address, Goal::Dial { address, tries_tcp: id.is_none() })),
                );
            }
        }
        for id in wanted {
            self.change_link(now, id, |link| {
                if now >= link.wanted_until {
                    link.liveness.probe_soon(now);
                }
                link.wanted_until = link.wanted_until.max(now + WANT_LINGER);
            });
        }
        self.initiator.keep_knocking(
            |goal| !matches!(goal, Goal::Dial { address, .. } if knocks.get(&address) != Some(&goal)),
        );
        for (address, goal) in knocks {
            if self.dials.answers[&address].redial_at <= now {
                self.begin(now, goal, Via::Direct(address.into()));
            }
        }
    }

    pub(super) fn handle_cookie(
        &mut self,
        now: Time,
        from: Endpoint,
        envelope: &Envelope,
    ) -> Result<(), DropReason> {
        let (own_boot, peers, answers) =
            (self.local.address_claim.boot, &self.peers, &mut self.dials.answers);
        self.initiator.handle_cookie(now, &mut self.local, from, envelope, |goal, boot| {
            let Goal::Dial { address, .. } = goal else { return true };
            answers
                .entry(address)
                .and_modify(|answer| *answer = Answer { by: Some(boot), redial_at: now + REDIAL_GAP });
            let mut links = peers
                .values()
                .filter(|peer| peer.session.terms.address_claim.boot == boot)
                .filter_map(|peer| peer.link.as_ref());
            boot != own_boot
                && !links.any(|link| link.is_sound() || (link.is_up() && link.endpoint.remote == address))
        })?;
        self.dial(now);
        Ok(())
    }
}
