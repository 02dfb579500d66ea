//! Revocations go from neighbour to neighbour, apart from routing: no member can outbid or withdraw
//! one, and any member can hand one on, long after its signer has gone.
//!
//! A new one is passed on at once. Neighbours then compare tallies until those agree, which repairs
//! losses and brings up to date whoever was away.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::{Event, LinkDownReason, Overlay};
use crate::overlay::control::Control;
use crate::overlay::{DropReason, Via};
use crate::time::Time;
use crate::trust::{Certificate, MAX_REVOCATIONS, NodeId, PublicKey, Revocation, derive};

const PER_FRAME: usize = 5;
/// To a neighbour whose tally differs, each second.
const PER_TURN: usize = 200;

#[derive(Default)]
pub struct Revocations {
    by_key: BTreeMap<PublicKey, Revocation>,
    /// The XOR of a hash of each key.
    tally: u64,
}

impl Revocations {
    pub fn of(&self, member: &Certificate) -> Option<&Revocation> {
        self.by_key.get(&member.key)
    }
}

impl Overlay {
    pub fn revocations(&self) -> impl ExactSizeIterator<Item = &Revocation> {
        self.revocations.by_key.values()
    }

    pub fn is_revoked(&self, member: &Certificate) -> bool {
        self.revocations.of(member).is_some()
    }

    /// This node has been revoked, and neither dials nor answers.
    pub fn is_self_revoked(&self) -> bool {
        self.is_revoked(&self.local.identity.certificate)
    }

    pub fn revoke(&mut self, now: Time, revocations: Vec<Revocation>) -> Result<(), DropReason> {
        let (mut news, mut outcome) = (Vec::new(), Ok(()));
        for revocation in revocations {
            let Revocations { by_key, tally } = &mut self.revocations;
            if by_key.len() >= MAX_REVOCATIONS {
                outcome = Err(DropReason::OverLimit);
            } else if by_key.insert(revocation.key, revocation.clone()).is_none() {
                let hash = derive(b"tunhop 1 tally", &revocation.key.exchange);
                *tally ^= u64::from_be_bytes(std::array::from_fn(|index| hash[index]));
                news.push(revocation);
            }
        }
        if news.is_empty() {
            return outcome;
        }
        // The revoked hear it too, so that they can say why they are alone.
        for frame in news.chunks(PER_FRAME) {
            self.send_to_neighbors(&Control::Revocations(frame.iter().map(Revocation::encoded).collect()));
        }
        let ended = self
            .peers
            .iter()
            .filter(|(_, peer)| self.is_self_revoked() || self.is_revoked(peer.certificate()));
        let loss = if self.is_self_revoked() { LinkDownReason::Unwanted } else { LinkDownReason::Revoked };
        ended.map(|(&id, _)| id).collect::<Vec<_>>().into_iter().for_each(|id| self.remove_peer(id, loss));
        self.events.extend(news.into_iter().map(Event::Revoked));
        self.changed = true;
        self.dial(now);
        outcome
    }

    pub(super) fn handle_revocations(&mut self, now: Time, list: &[&[u8]]) -> Result<(), DropReason> {
        let is_known = |encoded| {
            Revocation::key_in(encoded).is_some_and(|key| self.revocations.by_key.contains_key(&key))
        };
        let unknown = list.iter().filter(|encoded| !is_known(encoded));
        let verified: Option<_> =
            unknown.map(|encoded| self.local.identity.mesh.verify_revocation(encoded)).collect();
        self.revoke(now, verified.ok_or(DropReason::Forged)?)
    }

    pub(super) fn handle_tally(&mut self, id: NodeId, via: Via, sum: u64, asks: bool) {
        self.peers.entry(id).and_modify(|peer| peer.tally = sum);
        if asks {
            self.send_to(id, via, &Control::Tally { sum: self.revocations.tally, asks: false });
        }
    }

    /// Sends the next of ours to a neighbour that may lack some, and asks what it has then.
    pub(super) fn compare_revocations(&mut self, id: NodeId) {
        let Revocations { ref by_key, tally } = self.revocations;
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.tally != tally) else { return };
        let Some(via) = peer.link.as_ref().map(|link| Via::Direct(link.endpoint)) else { return };
        let rest = by_key.range((peer.last_revocation_sent.map_or(Unbounded, Excluded), Unbounded));
        let turn: Vec<_> =
            rest.chain(by_key).take(PER_TURN.min(by_key.len())).map(|(_, it)| it.clone()).collect();
        peer.last_revocation_sent = turn.last().map(|last| last.key);
        for frame in turn.chunks(PER_FRAME) {
            self.send_to(id, via, &Control::Revocations(frame.iter().map(Revocation::encoded).collect()));
        }
        self.send_to(id, via, &Control::Tally { sum: tally, asks: true });
    }
}
