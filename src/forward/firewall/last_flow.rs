//! A cache of one flow. The packets of a batch mostly share a flow, so it saves most conntrack look-ups.

use std::time::Duration;

use crate::time::Time;

/// A flow is looked up again after this long, which also keeps its conntrack entry alive.
const LIFETIME: Duration = Duration::from_secs(1);

/// The flow that was last looked up, identified by a `K`.
pub struct LastFlow<K> {
    key: Option<K>,
    expires: Time,
}

impl<K: PartialEq> LastFlow<K> {
    pub fn new() -> Self {
        Self { key: None, expires: Time::ZERO }
    }

    #[inline]
    pub fn is(&self, now: Time, key: &K) -> bool {
        self.key.as_ref() == Some(key) && now < self.expires
    }

    pub fn set(&mut self, now: Time, key: K) {
        self.key = Some(key);
        self.expires = now + LIFETIME;
    }
}
