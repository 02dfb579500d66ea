//! Chooses the members to link to, beyond the configured peers.
//!
//! Members stand on a ring in the order of their ids' hashes. Each links to the next two that it can
//! reach, which keeps the mesh connected when any one dies, and to one more of its own choosing, which
//! keeps it shallow. The members of a LAN form a ring of their own. A node thus opens at most five links,
//! however many members there are.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::overlay::Target;
use crate::time::{Time, TokenBucket};
use crate::trust::{NodeId, derive};

const SUCCESSORS: usize = 2;
/// A member that has not answered by then is passed over.
const ATTEMPT: Duration = Duration::from_secs(2);
/// For how long it is passed over; it doubles.
const BACKOFF_MIN: Duration = Duration::from_secs(10);
const BACKOFF_MAX: Duration = Duration::from_secs(600);
/// Attempts: a burst, then one per spacing. A node with no link at all is not held to it.
const ATTEMPT_BURST: u32 = 12;
const ATTEMPT_SPACING: Duration = Duration::from_secs(15);
/// Three beacons and a little more.
const LAN_MEMORY: Duration = Duration::from_secs(100);
const REVIEW_INTERVAL: Duration = Duration::from_secs(2);
/// News that comes together is acted on together.
const REVIEW_DELAY: Duration = Duration::from_millis(100);
const MAX_CANDIDATES: usize = 4096;
const MAX_REMEMBERED: usize = 64;

/// A member and where it can be dialled, as kept from one run to the next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remembered {
    pub id: std::net::Ipv4Addr,
    pub endpoints: Vec<SocketAddr>,
}

#[derive(Default)]
struct Candidate {
    /// How far round the ring from us, and how much we like it.
    distance: u64,
    liking: u64,
    on_lan: BTreeMap<SocketAddr, Time>,
    published: Vec<SocketAddr>,
    trying_since: Option<Time>,
    passed_over_until: Time,
    backoff: Duration,
}

pub struct Mesher {
    own: NodeId,
    candidates: BTreeMap<NodeId, Candidate>,
    attempts: TokenBucket,
    pub deadline: Time,
}

fn hash(of: &[NodeId]) -> u64 {
    let digest =
        derive(b"tunhop 1 ring", of.iter().map(|id| id.0.octets()).collect::<Vec<_>>().as_flattened());
    u64::from_be_bytes(std::array::from_fn(|index| digest[index]))
}

impl Mesher {
    pub fn new(own: NodeId) -> Self {
        Self {
            own,
            candidates: BTreeMap::new(),
            attempts: TokenBucket::new(ATTEMPT_SPACING, ATTEMPT_BURST),
            deadline: Time::NEVER,
        }
    }

    pub fn handle_beacon(&mut self, now: Time, id: NodeId, from: SocketAddr) {
        let Some(candidate) = self
            .candidate(id)
            .filter(|candidate| candidate.on_lan.len() < 4 || candidate.on_lan.contains_key(&from))
        else {
            return;
        };
        if candidate.on_lan.insert(from, now + LAN_MEMORY).is_none() || candidate.passed_over_until > now {
            candidate.passed_over_until = Time::ZERO;
            self.review_soon(now);
        }
    }

    pub fn set_published(&mut self, now: Time, id: NodeId, endpoints: Vec<SocketAddr>) {
        if let Some(candidate) = self.candidate(id).filter(|candidate| candidate.published != endpoints) {
            (candidate.published, candidate.passed_over_until, candidate.backoff) =
                (endpoints, Time::ZERO, Duration::ZERO);
            self.review_soon(now);
        }
    }

    pub fn forget(&mut self, now: Time, id: NodeId) {
        self.candidates.remove(&id);
        self.review_soon(now);
    }

    /// After a change of network, what failed may work.
    pub fn forgive(&mut self, now: Time) {
        self.candidates.values_mut().for_each(|candidate| candidate.passed_over_until = Time::ZERO);
        self.review_soon(now);
    }

    pub fn review_soon(&mut self, now: Time) {
        self.deadline = self.deadline.min(now + REVIEW_DELAY);
    }

    /// Those that were reached last come first.
    pub fn worth_remembering(&self) -> Vec<Remembered> {
        let mut known: Vec<_> =
            self.candidates.iter().filter(|(_, candidate)| !candidate.published.is_empty()).collect();
        known.sort_by_key(|(_, candidate)| (!candidate.backoff.is_zero(), candidate.distance));
        let mut remembered: Vec<_> = known
            .iter()
            .take(MAX_REMEMBERED)
            .map(|(id, known)| Remembered { id: id.0, endpoints: known.published.clone() })
            .collect();
        remembered.sort_by_key(|member| member.id);
        remembered
    }

    pub fn review(
        &mut self,
        now: Time,
        is_linked: impl Fn(NodeId) -> bool,
        is_usable: impl Fn(SocketAddr) -> bool,
    ) -> Vec<Target> {
        self.candidates.retain(|&id, candidate| {
            candidate.on_lan.retain(|_, until| *until > now);
            if is_linked(id) {
                (candidate.trying_since, candidate.passed_over_until, candidate.backoff) =
                    (None, Time::ZERO, Duration::ZERO);
            } else if candidate.trying_since.take_if(|since| now >= *since + ATTEMPT).is_some() {
                candidate.backoff = (candidate.backoff * 2).clamp(BACKOFF_MIN, BACKOFF_MAX);
                candidate.passed_over_until = now + candidate.backoff;
            }
            !candidate.on_lan.is_empty() || !candidate.published.is_empty()
        });
        self.deadline = if self.candidates.is_empty() { Time::NEVER } else { now + REVIEW_INTERVAL };

        let is_alone = !self.candidates.keys().any(|&id| is_linked(id));
        let mut ring: Vec<_> =
            self.candidates.iter_mut().filter(|(_, candidate)| candidate.passed_over_until <= now).collect();
        ring.sort_by_key(|(_, candidate)| candidate.distance);
        let favourite = ring
            .iter()
            .filter(|(_, candidate)| candidate.backoff.is_zero())
            .filter(|(_, candidate)| {
                !candidate.on_lan.is_empty()
                    || candidate.published.iter().any(|&endpoint| is_usable(endpoint))
            })
            .max_by_key(|(_, candidate)| candidate.liking)
            .map(|(id, _)| **id);
        let (mut targets, mut on_ring, mut on_lan_ring) = (Vec::new(), 0, 0);
        for (&id, candidate) in ring {
            let is_on_lan = !candidate.on_lan.is_empty();
            let addresses: Vec<_> = candidate
                .on_lan
                .keys()
                .copied()
                .chain(candidate.published.iter().copied().filter(|&endpoint| is_usable(endpoint)))
                .collect();
            let is_chosen =
                on_ring < SUCCESSORS || (is_on_lan && on_lan_ring < SUCCESSORS) || Some(id) == favourite;
            if !is_chosen || addresses.is_empty() {
                candidate.trying_since = None;
                continue;
            }
            if !is_linked(id) && candidate.trying_since.is_none() {
                let is_free = candidate.backoff.is_zero() && (is_alone || is_on_lan);
                if !is_free && !self.attempts.allow(now) {
                    continue;
                }
                candidate.trying_since = Some(now);
            }
            // A retry takes no place, so that no working link is given up for it.
            if candidate.backoff.is_zero() {
                on_ring += 1;
                on_lan_ring += usize::from(is_on_lan);
            }
            targets.push(Target { addresses, id: Some(id) });
        }
        targets
    }

    fn candidate(&mut self, id: NodeId) -> Option<&mut Candidate> {
        if id == self.own || (self.candidates.len() >= MAX_CANDIDATES && !self.candidates.contains_key(&id)) {
            return None;
        }
        let new = || Candidate {
            distance: hash(&[id]).wrapping_sub(hash(&[self.own])),
            liking: hash(&[self.own, id]),
            ..Candidate::default()
        };
        Some(self.candidates.entry(id).or_insert_with(new))
    }
}
