//! The flows in progress, shared by all packet threads with no lock and no allocation.
//!
//! Each is one word: a fingerprint under a secret key, two flags, and an expiry. A forged packet
//! matches one with odds under 2^-33.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use etherparse::IpNumber;

use super::flow::{Key, Role};
use crate::time::Time;

const SETS: usize = 8192;
const WAYS: usize = 8;
/// Expiries count ticks of this many seconds, in enough bits for 17 years.
const TICK: u64 = 16;
const EXPIRY: u64 = (1 << 25) - 1;
const HERE: u64 = 1 << 25;
const CLOSING: u64 = 1 << 26;
const FINGERPRINT: u64 = !(EXPIRY | HERE | CLOSING);
/// In seconds, as Linux has them.
const TCP_TIMEOUT: u64 = 5 * 86_400;
const OTHER_TIMEOUT: u64 = 180;
const FRAGMENT_TIMEOUT: u64 = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Here,
    There,
}

#[derive(Clone, Copy)]
pub struct State {
    pub origin: Origin,
    is_closing: bool,
}

impl State {
    pub fn new(origin: Origin) -> Self {
        Self { origin, is_closing: false }
    }

    pub fn after(self, role: Role) -> Self {
        Self { is_closing: self.is_closing || role == Role::Closing, ..self }
    }
}

pub struct Conntrack {
    secret: [u8; 16],
    words: Box<[AtomicU64]>,
}

fn tick(now: Time) -> u64 {
    (now - Time::ZERO).as_secs() / TICK
}

impl Conntrack {
    pub fn new(secret: [u8; 16]) -> Self {
        Self { secret, words: (0..SETS * WAYS).map(|_| AtomicU64::new(0)).collect() }
    }

    pub(super) fn get(&self, now: Time, key: Key) -> Option<State> {
        let (set, fingerprint) = self.place(key);
        let word =
            set.iter().map(|word| word.load(Relaxed)).find(|word| word & FINGERPRINT == fingerprint)?;
        let origin = if word & HERE != 0 { Origin::Here } else { Origin::There };
        (word & EXPIRY > tick(now)).then_some(State { origin, is_closing: word & CLOSING != 0 })
    }

    /// In a full set, what began elsewhere gives way first, and never pushes out what began here.
    pub(super) fn set(&self, now: Time, key: Key, state: State) {
        let (set, fingerprint) = self.place(key);
        let timeout = match key {
            Key::Flow(flow) if flow.protocol == IpNumber::TCP && !state.is_closing => TCP_TIMEOUT,
            Key::Flow(_) => OTHER_TIMEOUT,
            Key::Fragments(..) => FRAGMENT_TIMEOUT,
        };
        let flags = u64::from(state.origin == Origin::Here) * HERE + u64::from(state.is_closing) * CLOSING;
        let new = fingerprint | flags | (tick(now) + 1 + timeout.div_ceil(TICK)).min(EXPIRY);
        let is_ours = |word: u64| word & HERE != 0 && word & EXPIRY > tick(now);
        let worth = |word: u64| (word & FINGERPRINT != fingerprint, is_ours(word), word & EXPIRY);
        // Another thread may take the same place.
        for _ in 0..WAYS {
            let words = set.iter().map(|place| (place, place.load(Relaxed)));
            let Some((place, old)) = words.min_by_key(|&(_, word)| worth(word)) else { return };
            let is_protected =
                old & FINGERPRINT != fingerprint && is_ours(old) && state.origin == Origin::There;
            if is_protected || old == new || place.compare_exchange(old, new, Relaxed, Relaxed).is_ok() {
                return;
            }
        }
    }

    fn place(&self, key: Key) -> (&[AtomicU64], u64) {
        let mut hasher = DefaultHasher::new();
        (self.secret, key).hash(&mut hasher);
        let hash = hasher.finish();
        (&self.words[hash as usize % SETS * WAYS..][..WAYS], hash & FINGERPRINT)
    }
}
