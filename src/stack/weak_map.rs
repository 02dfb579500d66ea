//! An index of values that the flow table owns, and may drop at any time.

use std::collections::HashMap;
use std::hash::Hash;
use std::rc::{Rc, Weak};

/// A map whose entries vanish with their values.
pub struct WeakMap<K, V> {
    entries: HashMap<K, Weak<V>>,
    /// Dead entries are removed when there are this many entries, which keeps them to about half.
    purge_at: usize,
}

impl<K: Hash + Eq, V> WeakMap<K, V> {
    pub fn new() -> Self {
        Self { entries: HashMap::new(), purge_at: 0 }
    }

    pub fn get(&self, key: &K) -> Option<Rc<V>> {
        self.entries.get(key)?.upgrade()
    }

    /// Returns the value for `key`, which `make` makes if there is none.
    pub fn get_or_try_insert<E>(&mut self, key: K, make: impl FnOnce() -> Result<V, E>) -> Result<Rc<V>, E> {
        if let Some(value) = self.get(&key) {
            return Ok(value);
        }
        if self.entries.len() >= self.purge_at {
            self.entries.retain(|_, value| value.strong_count() > 0);
            self.purge_at = 2 * self.entries.len();
            self.entries.shrink_to(self.purge_at);
        }
        let value = Rc::new(make()?);
        self.entries.insert(key, Rc::downgrade(&value));
        Ok(value)
    }
}
