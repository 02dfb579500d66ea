//! Walks the ring of candidates, and picks the ones to dial.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::candidate::Candidate;
use super::decision::{Change, Decision, Rejection, Role};
use super::places::Places;
use crate::overlay::Target;
use crate::time::{Time, TokenBucket};
use crate::trust::NodeId;

/// A token bucket allows a burst of attempts, and then one per spacing.
const ATTEMPT_BURST: u32 = 12;
const ATTEMPT_SPACING: Duration = Duration::from_secs(15);
const RESERVED_ATTEMPTS: u32 = ATTEMPT_BURST / 2;
const REVIEW_INTERVAL: Duration = Duration::from_secs(2);
/// A review waits this long after a change, so that it covers the changes that come together.
const REVIEW_DELAY: Duration = Duration::from_millis(100);
/// While the mesh is busy, members are still being heard of and handshakes are slow. So a node that has a
/// link puts its review off by this long, again and again up to a limit.
const POSTPONEMENT: Duration = Duration::from_millis(250);
/// The limit grows with the work of a start, in which every member verifies every other. It is no longer than
/// that, because new links keep the mesh busy themselves, and those that come together share their bulletins.
const POSTPONEMENT_PER_PAIR: Duration = Duration::from_micros(500);
const POSTPONEMENT_LIMITS: RangeInclusive<Duration> = Duration::from_secs(5)..=Duration::from_secs(30);
const MAX_CANDIDATES: usize = 4096;
const MAX_REMEMBERED: usize = 64;

/// A member and where it can be dialled, as stored from one run to the next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remembered {
    pub id: Ipv4Addr,
    pub endpoints: Vec<SocketAddr>,
}

/// The members that this node could link to, and its choice among them.
pub struct ExtraLinks {
    own: NodeId,
    candidates: BTreeMap<NodeId, Candidate>,
    attempt_limit: TokenBucket,
    next_review: Time,
    /// When the next review was first put off.
    postponed_since: Option<Time>,
    /// Whether the next review must not be put off.
    is_urgent: bool,
    chosen: Chosen,
}

impl ExtraLinks {
    pub fn new(own: NodeId) -> Self {
        Self {
            own,
            candidates: BTreeMap::new(),
            attempt_limit: TokenBucket::new(ATTEMPT_SPACING, ATTEMPT_BURST),
            next_review: Time::NEVER,
            postponed_since: None,
            is_urgent: false,
            chosen: Chosen::default(),
        }
    }

    /// Records that a member can be dialled at `endpoint` on the LAN. `is_present` says whether
    /// it is in the mesh.
    pub fn handle_beacon(&mut self, now: Time, id: NodeId, endpoint: SocketAddr, is_present: bool) {
        let Some(candidate) = self.find_or_add(id) else { return };
        if candidate.handle_beacon(now, endpoint) {
            self.review_soon(now);
            // A newcomer may have no other way in.
            self.is_urgent |= !is_present;
        }
    }

    /// Sets the endpoints that a member has published in its node info.
    pub fn set_published(&mut self, now: Time, id: NodeId, endpoints: Vec<SocketAddr>) {
        let Some(candidate) = self.find_or_add(id) else { return };
        if candidate.set_published(endpoints) {
            self.review_soon(now);
        }
    }

    /// Forgets a member that has been revoked, or left out of a rotation.
    pub fn handle_expulsion(&mut self, now: Time, id: NodeId) {
        self.candidates.remove(&id);
        self.chosen.reject(id, Rejection::Expelled);
        self.review_soon(now);
    }

    /// Ends every backoff, because what failed on the old network may work on the new.
    pub fn handle_network_change(&mut self, now: Time) {
        for candidate in self.candidates.values_mut() {
            candidate.allow_retry();
        }
        self.review_soon(now);
    }

    pub fn review_soon(&mut self, now: Time) {
        self.next_review = self.next_review.min(now + REVIEW_DELAY);
    }

    /// Puts the review that is due off a little, unless it has waited too long. Returns whether it has.
    /// `strangers` is the number of members that are known of, but not yet by their node infos.
    pub fn postpone_review(&mut self, now: Time, strangers: usize) -> bool {
        let members = (self.candidates.len() + strangers).min(MAX_CANDIDATES) as u32;
        let longest = (POSTPONEMENT_PER_PAIR * members.pow(2))
            .clamp(*POSTPONEMENT_LIMITS.start(), *POSTPONEMENT_LIMITS.end());
        let limit = *self.postponed_since.get_or_insert(now) + longest;
        let may_wait = !self.is_urgent && now < limit;
        if may_wait {
            self.next_review = limit.min(now + POSTPONEMENT);
        }
        may_wait
    }

    /// Returns when [`Self::review`] is next due.
    pub fn poll_timeout(&self) -> Time {
        self.next_review
    }

    /// Returns the next member that has joined or left the extra links.
    pub fn poll_change(&mut self) -> Option<Change> {
        self.chosen.changes.pop_front()
    }

    /// Returns where a member is said to listen, by its beacons and its node info.
    pub fn endpoints_of(&self, id: NodeId) -> BTreeSet<SocketAddr> {
        self.candidates.get(&id).map(|candidate| candidate.endpoints(|_| true).collect()).unwrap_or_default()
    }

    /// Returns the members to store for the next run, in the order of their ids.
    ///
    /// If there are too many, it prefers those that have not failed, and then the nearest on the ring.
    pub fn worth_remembering(&self) -> Vec<Remembered> {
        let mut best: Vec<_> =
            self.candidates.iter().filter(|(_, candidate)| !candidate.published().is_empty()).collect();
        best.sort_by_key(|(_, candidate)| (candidate.has_failed(), candidate.ring_distance()));
        best.truncate(MAX_REMEMBERED);
        best.sort_by_key(|&(id, _)| id);
        best.into_iter()
            .map(|(id, candidate)| Remembered { id: id.0, endpoints: candidate.published().to_vec() })
            .collect()
    }

    /// Returns the members to keep links to from now on.
    ///
    /// `is_linked` says whether a member has an OLSR link with this node. `is_present` says whether it is in
    /// the mesh at all. `is_usable` says whether a published endpoint can be reached from this host.
    pub fn review(
        &mut self,
        now: Time,
        is_linked: impl Fn(NodeId) -> bool,
        is_present: impl Fn(NodeId) -> bool,
        is_usable: impl Fn(SocketAddr) -> bool,
    ) -> Vec<Target> {
        self.postponed_since = None;
        self.is_urgent = false;
        self.update_candidates(now, &is_linked);
        self.next_review = if self.candidates.is_empty() { Time::NEVER } else { now + REVIEW_INTERVAL };
        let is_isolated = !self.candidates.keys().any(|&id| is_linked(id));
        self.candidates.retain(|&id, candidate| {
            // A node that is alone cannot tell who has left.
            if is_isolated || is_present(id) {
                candidate.handle_present()
            } else {
                candidate.handle_absent(now)
            }
            !candidate.has_left_for_good(now)
        });

        let mut ring: Vec<_> =
            self.candidates.iter_mut().filter(|(_, candidate)| !candidate.is_backing_off(now)).collect();
        ring.sort_by_key(|(_, candidate)| candidate.ring_distance());
        let working_role = |id| self.chosen.roles.get(&id).copied().filter(|_| is_linked(id));
        let mut places =
            Places::new(ring.iter().map(|(id, candidate)| (**id, &**candidate)), working_role, &is_usable);
        let mut targets = Vec::new();
        for (&id, candidate) in ring {
            let Some(role) = places.role_for(id, candidate, is_present(id)) else {
                candidate.cancel_attempt();
                self.chosen.reject(id, Rejection::NotNeeded);
                continue;
            };
            let addresses: Vec<_> = candidate.endpoints(&is_usable).collect();
            if addresses.is_empty() {
                candidate.cancel_attempt();
                self.chosen.reject(id, Rejection::NoEndpoint);
                continue;
            }
            if !is_linked(id) && !candidate.is_being_dialled() {
                // A first attempt needs no token if the member is on the LAN, or if this node has no link at
                // all.
                let is_exempt = !candidate.has_failed() && (is_isolated || candidate.is_on_lan());
                // Members that are away leave some tokens to those that are in the mesh.
                let reserve = if is_present(id) || candidate.is_on_lan() || is_isolated {
                    0
                } else {
                    RESERVED_ATTEMPTS
                };
                let has_token = now >= self.attempt_limit.next_allowed() + ATTEMPT_SPACING * reserve;
                let may_dial = is_exempt || (has_token && self.attempt_limit.allow(now));
                if !may_dial {
                    self.chosen.reject(id, Rejection::RateLimited);
                    continue;
                }
                candidate.start_attempt(now);
            }
            places.fill_with(candidate, role);
            self.chosen.choose(id, role);
            targets.push(Target { addresses, id: Some(id) });
        }
        targets
    }

    /// Ends the attempts that have succeeded or timed out, and forgets the members that have no endpoint
    /// left.
    fn update_candidates(&mut self, now: Time, is_linked: impl Fn(NodeId) -> bool) {
        for (&id, candidate) in &mut self.candidates {
            candidate.expire_lan_endpoints(now);
            if is_linked(id) {
                candidate.handle_linked();
            } else {
                candidate.handle_unlinked(now);
            }
            if !candidate.has_endpoints() {
                self.chosen.reject(id, Rejection::NoEndpoint);
            } else if candidate.is_backing_off(now) {
                self.chosen.reject(id, Rejection::NoAnswer);
            }
        }
        self.candidates.retain(|_, candidate| candidate.has_endpoints());
    }

    /// Returns the candidate for a member, unless that is this node or there is no room for another.
    fn find_or_add(&mut self, id: NodeId) -> Option<&mut Candidate> {
        if id == self.own || (self.candidates.len() >= MAX_CANDIDATES && !self.candidates.contains_key(&id)) {
            return None;
        }
        Some(self.candidates.entry(id).or_insert_with(|| Candidate::new(self.own, id)))
    }
}

/// The few members that are chosen now, and the changes to that set that have not been polled.
#[derive(Default)]
struct Chosen {
    roles: BTreeMap<NodeId, Role>,
    changes: VecDeque<Change>,
}

impl Chosen {
    fn choose(&mut self, member: NodeId, role: Role) {
        if self.roles.insert(member, role).is_none() {
            self.changes.push_back(Change { member, decision: Decision::Dial(role) });
        }
    }

    fn reject(&mut self, member: NodeId, rejection: Rejection) {
        if self.roles.remove(&member).is_some() {
            self.changes.push_back(Change { member, decision: Decision::Drop(rejection) });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{host, seconds};

    /// Returns the choice of member 1, which knows an endpoint for each of the members 2 to 100.
    fn among_a_hundred() -> ExtraLinks {
        let id = |number| NodeId::from_address(host(number)).unwrap();
        let mut links = ExtraLinks::new(id(1));
        for number in 2..=100 {
            links.set_published(Time::ZERO, id(number), vec![([192, 0, 2, number as u8], 6980).into()]);
        }
        links
    }

    fn decisions(links: &mut ExtraLinks) -> Vec<Decision> {
        std::iter::from_fn(|| links.poll_change()).map(|change| change.decision).collect()
    }

    #[test]
    fn a_node_dials_two_successors_and_a_chord_and_keeps_them_once_linked() {
        let mut links = among_a_hundred();
        let targets = links.review(seconds(0), |_| false, |_| true, |_| true);
        assert_eq!(
            decisions(&mut links),
            [Role::Successor, Role::Successor, Role::Chord].map(Decision::Dial)
        );
        assert_eq!(links.review(seconds(2), |_| true, |_| true, |_| true), targets);
        assert_eq!(decisions(&mut links), []);
    }

    #[test]
    fn a_review_waits_longer_in_a_larger_mesh_and_not_at_all_for_a_newcomer_on_the_lan() {
        let seconds_waited = |strangers| {
            let mut links = among_a_hundred();
            (0..).find(|&second| !links.postpone_review(seconds(second), strangers)).unwrap()
        };
        assert_eq!([0, 101, 100_000].map(seconds_waited), [5, 20, 30]);

        let mut links = among_a_hundred();
        let newcomer = NodeId::from_address(host(101)).unwrap();
        links.handle_beacon(seconds(0), newcomer, ([192, 0, 2, 101], 6980).into(), false);
        assert!(!links.postpone_review(seconds(0), 0));
    }

    #[test]
    fn doubling_a_mesh_one_newcomer_at_a_time_moves_few_of_a_nodes_links() {
        let id = |number| NodeId::from_address(host(number)).unwrap();
        let endpoint = |number: usize| vec![([192, 0, 2, number as u8], 6980).into()];
        let mut dropped = 0;
        for own in 1..=100 {
            let mut links = ExtraLinks::new(id(own));
            for number in 1..=200 {
                links.set_published(Time::ZERO, id(number), endpoint(number));
                if number >= 100 {
                    let targets = links.review(seconds(number as u64), |_| true, |_| true, |_| true);
                    assert!((2..=3).contains(&targets.len()));
                }
            }
            dropped +=
                decisions(&mut links).iter().filter(|decision| matches!(decision, Decision::Drop(_))).count();
        }
        // Always taking the nearest successors and the best chord would move about 200.
        assert!(dropped < 30, "{dropped}");
    }

    #[test]
    fn members_that_do_not_answer_are_replaced_until_their_backoff_ends() {
        let mut links = among_a_hundred();
        let first = links.review(seconds(0), |_| false, |_| true, |_| true);
        decisions(&mut links);
        let second = links.review(seconds(2), |_| false, |_| true, |_| true);
        assert_eq!(decisions(&mut links)[..3], [Decision::Drop(Rejection::NoAnswer); 3]);
        assert!(second.iter().all(|target| !first.contains(target)));
        assert!(links.review(seconds(12), |_| false, |_| true, |_| true).contains(&first[0]));
    }

    #[test]
    fn members_that_have_left_keep_nobody_from_being_dialled_and_are_forgotten() {
        let id = |number| NodeId::from_address(host(number)).unwrap();
        let mut links = among_a_hundred();
        let mut linked = BTreeSet::from([id(2)]);
        // Members 2 to 100 have left, but for the first.
        let is_present = |member| member == id(2) || member == id(101);
        for second in (0..3600).step_by(2).chain([8 * 86_400]) {
            if second == 600 {
                links.set_published(seconds(second), id(101), vec![([192, 0, 2, 101], 6980).into()]);
            }
            let targets =
                links.review(seconds(second), |member| linked.contains(&member), is_present, |_| true);
            linked.extend(targets.iter().filter_map(|target| target.id).filter(|&member| is_present(member)));
            assert_eq!(linked.contains(&id(101)), second >= 600, "after {second} s");
        }
        assert_eq!(
            Vec::from_iter(links.worth_remembering().iter().map(|member| NodeId(member.id))),
            [id(2), id(101)]
        );
    }
}
