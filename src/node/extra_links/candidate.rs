//! One member that this node could link to, with its place on the ring, its endpoints and its backoff.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use crate::time::Time;
use crate::trust::{NodeId, derive_bytes};

/// An attempt has failed if no link is up after this long.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(2);
/// After a failed attempt the member is not dialled for this long. The time doubles with each failure.
const BACKOFF_MIN: Duration = Duration::from_secs(10);
const BACKOFF_MAX: Duration = Duration::from_secs(600);
/// An endpoint on the LAN is kept for three beacon intervals and a little more.
const LAN_ENDPOINT_LIFETIME: Duration = Duration::from_secs(100);
/// A member is forgotten once it has been out of the mesh for this long. Until then it may be in another part
/// of a mesh that has split, which only dialling it can mend.
const FORGET_AFTER: Duration = Duration::from_hours(7 * 24);
const MAX_LAN_ENDPOINTS: usize = 4;
const RING_HASH_CONTEXT: &[u8] = b"tunhop 1 ring";

/// A member for which an endpoint is known.
pub struct Candidate {
    /// How far round the ring the member is from this node.
    ring_distance: u64,
    /// A pseudorandom score for this pair of nodes. The member with the highest is the chord.
    chord_score: u64,
    /// The endpoints that its beacons have come from, each with the time at which it expires.
    lan_endpoints: BTreeMap<SocketAddr, Time>,
    /// The endpoints in its node info.
    published: Vec<SocketAddr>,
    /// When the attempt that is under way began.
    attempt_started: Option<Time>,
    /// The length of the last backoff, or zero if no attempt has failed since the last success.
    backoff: Duration,
    backoff_until: Time,
    /// Since when the member has been out of the mesh.
    absent_since: Option<Time>,
}

impl Candidate {
    pub fn new(own: NodeId, member: NodeId) -> Self {
        Self {
            ring_distance: ring_hash(&[member]).wrapping_sub(ring_hash(&[own])),
            chord_score: ring_hash(&[own, member]),
            lan_endpoints: BTreeMap::new(),
            published: Vec::new(),
            attempt_started: None,
            backoff: Duration::ZERO,
            backoff_until: Time::ZERO,
            absent_since: None,
        }
    }

    /// Records a beacon. Returns whether it gives a new reason to dial: a new endpoint, or a sign of life
    /// during a backoff.
    pub fn handle_beacon(&mut self, now: Time, from: SocketAddr) -> bool {
        let is_new = !self.lan_endpoints.contains_key(&from);
        if is_new && self.lan_endpoints.len() >= MAX_LAN_ENDPOINTS {
            return false;
        }
        self.lan_endpoints.insert(from, now + LAN_ENDPOINT_LIFETIME);
        let is_news = is_new || self.is_backing_off(now);
        if is_news {
            self.allow_retry();
        }
        is_news
    }

    /// Sets the endpoints from the member's node info, and returns whether they differ. New ones start
    /// afresh, with no backoff.
    pub fn set_published(&mut self, endpoints: Vec<SocketAddr>) -> bool {
        if self.published == endpoints {
            return false;
        }
        self.published = endpoints;
        self.reset_backoff();
        true
    }

    /// Ends the current backoff early. If the next attempt fails too, the backoff still doubles.
    pub fn allow_retry(&mut self) {
        self.backoff_until = Time::ZERO;
    }

    pub fn expire_lan_endpoints(&mut self, now: Time) {
        self.lan_endpoints.retain(|_, expiry| *expiry > now);
    }

    pub fn start_attempt(&mut self, now: Time) {
        self.attempt_started = Some(now);
    }

    /// Abandons any attempt, without counting it as a failure.
    pub fn cancel_attempt(&mut self) {
        self.attempt_started = None;
    }

    /// Records that a link to the member is up, whichever end dialled.
    pub fn handle_linked(&mut self) {
        self.attempt_started = None;
        self.reset_backoff();
    }

    /// Records that there is no link to the member. If an attempt has timed out, a backoff begins.
    pub fn handle_unlinked(&mut self, now: Time) {
        if self.attempt_started.is_some_and(|started| now >= started + ATTEMPT_TIMEOUT) {
            self.attempt_started = None;
            self.backoff = (self.backoff * 2).clamp(BACKOFF_MIN, BACKOFF_MAX);
            self.backoff_until = now + self.backoff;
        }
    }

    fn reset_backoff(&mut self) {
        self.backoff = Duration::ZERO;
        self.backoff_until = Time::ZERO;
    }

    pub fn ring_distance(&self) -> u64 {
        self.ring_distance
    }

    pub fn chord_score(&self) -> u64 {
        self.chord_score
    }

    pub fn published(&self) -> &[SocketAddr] {
        &self.published
    }

    /// Returns the endpoints to dial: those on the LAN, and then the published ones that are usable from
    /// here.
    pub fn endpoints(&self, is_usable: impl Fn(SocketAddr) -> bool) -> impl Iterator<Item = SocketAddr> {
        let published = self.published.iter().copied().filter(move |&endpoint| is_usable(endpoint));
        self.lan_endpoints.keys().copied().chain(published)
    }

    pub fn is_on_lan(&self) -> bool {
        !self.lan_endpoints.is_empty()
    }

    /// Returns whether any endpoint is known, usable or not.
    pub fn has_endpoints(&self) -> bool {
        self.is_on_lan() || !self.published.is_empty()
    }

    pub fn is_being_dialled(&self) -> bool {
        self.attempt_started.is_some()
    }

    /// Returns whether an attempt has failed since the member was last linked or published new endpoints.
    pub fn has_failed(&self) -> bool {
        !self.backoff.is_zero()
    }

    pub fn handle_present(&mut self) {
        self.absent_since = None;
    }

    pub fn handle_absent(&mut self, now: Time) {
        self.absent_since.get_or_insert(now);
    }

    pub fn has_left_for_good(&self, now: Time) -> bool {
        self.absent_since.is_some_and(|since| now >= since + FORGET_AFTER)
    }

    pub fn is_backing_off(&self, now: Time) -> bool {
        now < self.backoff_until
    }
}

fn ring_hash(ids: &[NodeId]) -> u64 {
    let octets: Vec<u8> = ids.iter().flat_map(|id| id.0.octets()).collect();
    u64::from_be_bytes(derive_bytes(RING_HASH_CONTEXT, &octets))
}
