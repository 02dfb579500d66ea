//! Waiting until queues and sockets are ready, on a thread of our own or under tokio.
//!
//! This is what epoll does, within the process: a source tells the pollers that watch it whenever it becomes
//! ready, or ceases to be. Locks are taken from a source toward its pollers, and never the other way.

use std::io;
use std::sync::{Arc, Condvar, Mutex, Weak};
use std::time::Duration;

use tokio::sync::Notify;

use crate::sync::lock;

/// Whether something can be read or written now, and who is to know.
#[derive(Default)]
pub struct Readiness(Mutex<Watchers>);

#[derive(Default)]
struct Watchers {
    is_ready: bool,
    /// Each of these pollers reports its key for as long as this is ready.
    lasting: Vec<(Weak<ReadyKeys>, u64)>,
    /// Each of these reports its key once, when this is next ready.
    once: Vec<(Weak<ReadyKeys>, u64)>,
}

impl Readiness {
    pub(super) fn set(&self, is_ready: bool) {
        let mut watchers = lock(&self.0);
        if std::mem::replace(&mut watchers.is_ready, is_ready) == is_ready {
            return;
        }
        for (poller, key) in &watchers.lasting {
            poller.upgrade().inspect(|poller| poller.set_lasting(*key, is_ready));
        }
        for (poller, key) in watchers.once.drain(..) {
            poller.upgrade().inspect(|poller| poller.add_once(key));
        }
    }
}

impl Drop for Readiness {
    fn drop(&mut self) {
        self.set(false);
    }
}

/// What a [`Poller`] can watch.
pub trait Source {
    fn readable(&self) -> &Readiness;
}

/// What a [`Poller`] can watch for room.
pub trait Sink {
    fn writable(&self) -> &Readiness;
}

impl<T: Source> Source for Arc<T> {
    fn readable(&self) -> &Readiness {
        T::readable(self)
    }
}

impl<T: Sink> Sink for Arc<T> {
    fn writable(&self) -> &Readiness {
        T::writable(self)
    }
}

/// The state of a poller, which its sources share.
#[derive(Default)]
struct ReadyKeys {
    keys: Mutex<Keys>,
    for_thread: Condvar,
    for_task: Notify,
    readiness: Readiness,
}

#[derive(Default)]
struct Keys {
    /// A key is here once for each source that has it and is ready.
    lasting: Vec<u64>,
    once: Vec<u64>,
}

impl Keys {
    fn is_empty(&self) -> bool {
        self.lasting.is_empty() && self.once.is_empty()
    }
}

impl ReadyKeys {
    fn set_lasting(&self, key: u64, is_ready: bool) {
        self.change(|keys| {
            if is_ready {
                keys.lasting.push(key);
            } else if let Some(position) = keys.lasting.iter().position(|&other| other == key) {
                keys.lasting.swap_remove(position);
            }
        });
    }

    fn add_once(&self, key: u64) {
        self.change(|keys| keys.once.push(key));
    }

    fn change<T>(&self, change: impl FnOnce(&mut Keys) -> T) -> T {
        let mut keys = lock(&self.keys);
        let outcome = change(&mut keys);
        self.readiness.set(!keys.is_empty());
        if !keys.is_empty() {
            self.for_thread.notify_one();
            self.for_task.notify_one();
        }
        outcome
    }
}

/// Waits for any of several sources to become readable.
pub struct Poller(Arc<ReadyKeys>);

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::default()))
    }

    /// Adds `source`. `flag` is the single bit by which `wait` reports it.
    pub fn watch(&self, source: &impl Source, flag: u64) -> io::Result<()> {
        let mut watchers = lock(&source.readable().0);
        watchers.lasting.push((Arc::downgrade(&self.0), flag));
        if watchers.is_ready {
            self.0.set_lasting(flag, true);
        }
        Ok(())
    }

    /// Has `target` reported once, by [`Self::ready_keys`], when it is writable.
    pub fn watch_writable_once(&self, target: &impl Sink, key: u64) -> io::Result<()> {
        let mut watchers = lock(&target.writable().0);
        if watchers.is_ready {
            self.0.add_once(key);
        } else {
            watchers.once.push((Arc::downgrade(&self.0), key));
        }
        Ok(())
    }

    /// Returns the flags of the sources that are ready, one by one and without waiting. So they can be any
    /// numbers.
    pub fn ready_keys(&self) -> impl Iterator<Item = u64> + use<> {
        let ready =
            self.0.change(|keys| Vec::from_iter(keys.once.drain(..).chain(keys.lasting.iter().copied())));
        ready.into_iter()
    }

    /// Waits until a source is readable or `at_most` has passed, and returns the flags of the readable
    /// sources.
    pub fn wait(&self, at_most: Duration) -> u64 {
        let waited =
            self.0.for_thread.wait_timeout_while(lock(&self.0.keys), at_most, |keys| keys.is_empty());
        waited.map_or(0, |(keys, _)| keys.lasting.iter().fold(0, |flags, flag| flags | flag))
    }
}

/// A poller is itself readable while any of its sources is.
impl Source for Poller {
    fn readable(&self) -> &Readiness {
        &self.0.readiness
    }
}

/// Lets a tokio task wait for a [`Poller`].
pub struct AsyncPoller(Arc<ReadyKeys>);

impl AsyncPoller {
    pub fn new(poller: &Poller) -> io::Result<Self> {
        Ok(Self(poller.0.clone()))
    }

    /// Waits until a source has become ready. The caller must then leave none ready. It is cancel safe.
    pub async fn ready(&self) -> io::Result<()> {
        self.0.for_task.notified().await;
        Ok(())
    }
}

/// A source by which one thread ends another's wait.
pub struct Waker(Readiness);

impl Waker {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Readiness::default()))
    }

    /// Makes it readable until the next `reset`.
    pub fn wake(&self) {
        self.0.set(true);
    }

    pub fn reset(&self) {
        self.0.set(false);
    }
}

impl Source for Waker {
    fn readable(&self) -> &Readiness {
        &self.0
    }
}
