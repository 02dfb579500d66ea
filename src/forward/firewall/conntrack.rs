//! Connection tracking: the table of flows in progress, which all packet threads share with no lock and no
//! allocation.
//!
//! The table is a set-associative cache of fixed size. Each entry is one atomic word, which holds a
//! fingerprint of the flow under a secret key, three flags, and an expiry.
//! A forged packet matches an entry with odds under 2^-32.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::Ordering::Relaxed;

use etherparse::IpNumber;
use portable_atomic::AtomicU64;

use super::classify::{Key, Role};
use crate::time::Time;

const SETS: usize = 8192;
/// The entries in each set. A key can be in any entry of the set that its hash selects.
const WAYS: usize = 8;
/// Expiries count ticks of this many seconds.
const TICK_SECONDS: u64 = 16;

// These timeouts are Linux's.
const TCP_TIMEOUT_SECONDS: u64 = 5 * 86_400;
const UNANSWERED_TIMEOUT_SECONDS: u64 = 120;
const OTHER_TIMEOUT_SECONDS: u64 = 180;
const FRAGMENT_TIMEOUT_SECONDS: u64 = 30;
/// SSDP lets a device wait up to 5 s with its answer. Rounding to ticks makes the entry last 16 to 32 s.
const ANSWERS_TIMEOUT_SECONDS: u64 = 5;

/// One side of a flow, usually the one that began it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// This host began it, so its answers pass whatever the rules say.
    Local,
    Remote,
}

/// What is known of a flow.
#[derive(Clone, Copy)]
pub struct State {
    pub origin: Origin,
    /// Whether a FIN or a RST has been seen, which shortens TCP's timeout.
    is_closing: bool,
    /// Whether the side that did not begin the flow has sent anything.
    is_answered: bool,
}

impl State {
    pub fn new(origin: Origin) -> Self {
        Self { origin, is_closing: false, is_answered: false }
    }

    /// The state after a packet with this `role` from the side `sender`.
    pub fn after(self, role: Role, sender: Origin) -> Self {
        Self {
            is_closing: self.is_closing || role == Role::Closing,
            is_answered: self.is_answered || sender != self.origin,
            ..self
        }
    }
}

/// The table of flows.
pub struct Conntrack {
    /// The key of the hash, without which a sender cannot aim at a set or a fingerprint.
    secret: [u8; 16],
    slots: Box<[AtomicU64]>,
}

impl Conntrack {
    pub fn new(secret: [u8; 16]) -> Self {
        Self { secret, slots: (0..SETS * WAYS).map(|_| AtomicU64::new(0)).collect() }
    }

    /// Returns a secret number for another table of flows, which tells nothing of this one's key.
    pub fn derive_seed(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.secret.hash(&mut hasher);
        hasher.finish()
    }

    /// The state of `key`, unless it is unknown or has expired.
    pub(super) fn get(&self, now: Time, key: Key) -> Option<State> {
        let (set, fingerprint) = self.locate(key);
        let entry = set.iter().map(Entry::load).find(|entry| entry.fingerprint() == fingerprint)?;
        if entry.is_live(tick(now)) { Some(entry.state()) } else { None }
    }

    /// Records `state` for `key`, and restarts its timeout.
    ///
    /// In a full set, remote flows are evicted first, and then local ones that have had no answer. A remote
    /// flow never evicts a live local one, and a packet's fragments evict none that has been answered.
    pub(super) fn set(&self, now: Time, key: Key, state: State) {
        let (set, fingerprint) = self.locate(key);
        let now = tick(now);
        let expiry = now + 1 + timeout_seconds(key, state).div_ceil(TICK_SECONDS);
        let new = Entry::new(fingerprint, state, expiry);
        // Another thread may take the chosen slot first, and then the choice is made again.
        for _ in 0..WAYS {
            let entries = set.iter().map(|slot| (slot, Entry::load(slot)));
            let Some((slot, old)) = entries.min_by_key(|(_, entry)| entry.retention(fingerprint, now)) else {
                return;
            };
            let evicts_local_flow = old.fingerprint() != fingerprint && old.is_live_and_local(now);
            let may_evict = state.origin == Origin::Local
                || (matches!(key, Key::Fragments { .. }) && !old.state().is_answered);
            if evicts_local_flow && !may_evict {
                return;
            }
            if old == new || slot.compare_exchange(old.0, new.0, Relaxed, Relaxed).is_ok() {
                return;
            }
        }
    }

    /// Returns the set that `key` belongs in, and its fingerprint.
    fn locate(&self, key: Key) -> (&[AtomicU64], u64) {
        let mut hasher = DefaultHasher::new();
        self.secret.hash(&mut hasher);
        key.hash(&mut hasher);
        let hash = hasher.finish();
        let set = hash as usize % SETS;
        (&self.slots[set * WAYS..][..WAYS], hash & Entry::FINGERPRINT_MASK)
    }
}

fn tick(now: Time) -> u64 {
    (now - Time::ZERO).as_secs() / TICK_SECONDS
}

fn timeout_seconds(key: Key, state: State) -> u64 {
    match key {
        Key::Flow(_) if !state.is_answered => UNANSWERED_TIMEOUT_SECONDS,
        Key::Flow(flow) if flow.protocol == IpNumber::TCP && !state.is_closing => TCP_TIMEOUT_SECONDS,
        Key::Flow(_) => OTHER_TIMEOUT_SECONDS,
        Key::Fragments { .. } => FRAGMENT_TIMEOUT_SECONDS,
        Key::Answers { .. } => ANSWERS_TIMEOUT_SECONDS,
    }
}

/// The word in one slot. An empty slot holds zero, which reads as an entry that has expired.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Entry(u64);

/// How much an entry deserves to stay when a key needs a slot.
/// The fields compare in order, and the least gives way.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Retention {
    /// The key's own old entry is always the one to replace.
    is_other_key: bool,
    is_live_and_local: bool,
    is_live_and_answered: bool,
    expiry: u64,
}

impl Entry {
    /// The tick at which the entry expires has enough bits for 17 years.
    const EXPIRY_MASK: u64 = (1 << 25) - 1;
    const LOCAL: u64 = 1 << 25;
    const CLOSING: u64 = 1 << 26;
    const ANSWERED: u64 = 1 << 27;
    const FINGERPRINT_MASK: u64 = !(Self::EXPIRY_MASK | Self::LOCAL | Self::CLOSING | Self::ANSWERED);

    fn new(fingerprint: u64, state: State, expiry: u64) -> Self {
        let mut word = fingerprint | expiry.min(Self::EXPIRY_MASK);
        if state.origin == Origin::Local {
            word |= Self::LOCAL;
        }
        if state.is_closing {
            word |= Self::CLOSING;
        }
        if state.is_answered {
            word |= Self::ANSWERED;
        }
        Self(word)
    }

    fn load(slot: &AtomicU64) -> Self {
        Self(slot.load(Relaxed))
    }

    fn fingerprint(self) -> u64 {
        self.0 & Self::FINGERPRINT_MASK
    }

    fn expiry(self) -> u64 {
        self.0 & Self::EXPIRY_MASK
    }

    fn state(self) -> State {
        let origin = if self.0 & Self::LOCAL != 0 { Origin::Local } else { Origin::Remote };
        State { origin, is_closing: self.0 & Self::CLOSING != 0, is_answered: self.0 & Self::ANSWERED != 0 }
    }

    fn is_live(self, tick: u64) -> bool {
        self.expiry() > tick
    }

    fn is_live_and_local(self, tick: u64) -> bool {
        self.is_live(tick) && self.state().origin == Origin::Local
    }

    fn retention(self, wanted_fingerprint: u64, tick: u64) -> Retention {
        Retention {
            is_other_key: self.fingerprint() != wanted_fingerprint,
            is_live_and_local: self.is_live_and_local(tick),
            is_live_and_answered: self.is_live(tick) && self.state().is_answered,
            expiry: self.expiry(),
        }
    }
}
