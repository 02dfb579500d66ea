//! Waiting until descriptors are ready, on a thread of our own or under tokio.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::io::unix::AsyncFd;

/// The most sources that one `Poller::wait` reports.
const MAX_EVENTS: usize = 8;

/// Rounds `span` up to milliseconds. A span that is too long to express means no timeout.
fn timeout(span: Duration) -> PollTimeout {
    const ALMOST_A_MILLISECOND: Duration = Duration::from_micros(999);
    PollTimeout::try_from(span.saturating_add(ALMOST_A_MILLISECOND)).unwrap_or(PollTimeout::NONE)
}

/// Waits for any of several descriptors to become readable (epoll(7)).
pub struct Poller(Epoll);

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?))
    }

    /// Adds `source`. `flag` is the single bit by which `wait` reports it.
    pub fn watch(&self, source: &impl AsFd, flag: u64) -> io::Result<()> {
        Ok(self.0.add(source, EpollEvent::new(EpollFlags::EPOLLIN, flag))?)
    }

    /// Has `target` reported once, by [`Self::ready_keys`], when it is writable or has an error.
    pub fn watch_writable_once(&self, target: &impl AsFd, key: u64) -> io::Result<()> {
        let mut event = EpollEvent::new(EpollFlags::EPOLLOUT | EpollFlags::EPOLLONESHOT, key);
        Ok(self.0.modify(target, &mut event).or_else(|_| self.0.add(target, event))?)
    }

    /// Returns the flags of some of the sources that are ready, one by one and without waiting. So they can
    /// be any numbers.
    pub fn ready_keys(&self) -> impl Iterator<Item = u64> + use<> {
        let mut events = [EpollEvent::empty(); MAX_EVENTS];
        let count = self.0.wait(&mut events, PollTimeout::ZERO).unwrap_or(0);
        events.into_iter().take(count).map(|event| event.data())
    }

    /// Waits until a source is readable or `at_most` has passed, and returns the flags of the readable
    /// sources.
    pub fn wait(&self, at_most: Duration) -> u64 {
        let mut events = [EpollEvent::empty(); MAX_EVENTS];
        let count = self.0.wait(&mut events, timeout(at_most)).unwrap_or(0);
        events[..count].iter().fold(0, |flags, event| flags | event.data())
    }
}

/// A poller is itself readable while any of its sources is.
impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.0.as_fd()
    }
}

/// A descriptor by which one thread ends another's wait (eventfd(2)).
pub struct Waker(EventFd);

impl Waker {
    pub fn new() -> io::Result<Self> {
        Ok(Self(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?))
    }

    /// Makes the descriptor readable until the next `reset`.
    pub fn wake(&self) {
        self.0.write(1).ok();
    }

    pub fn reset(&self) {
        self.0.read().ok();
    }
}

impl AsFd for Waker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Lets a tokio task wait for a [`Poller`].
pub struct AsyncPoller(AsyncFd<OwnedFd>);

impl AsyncPoller {
    pub fn new(poller: &Poller) -> io::Result<Self> {
        watched(poller.as_fd().try_clone_to_owned()?).map(Self)
    }

    /// Waits until a source has become ready. tokio hears only of changes, so the caller must then leave none
    /// ready. It is cancel safe.
    pub async fn ready(&self) -> io::Result<()> {
        self.0.readable().await?.clear_ready();
        Ok(())
    }
}

/// Has tokio watch `source`, which must own its descriptor.
pub fn watched<T: AsRawFd + 'static>(source: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: `source` keeps one descriptor open for as long as it lives, and the result owns it.
    unsafe { AsyncFd::register(source) }.map_err(Into::into)
}

/// Returns whether `source` became readable within `at_most`. Unlike `Poller::wait`, it keeps time to the
/// microsecond.
pub fn wait_until_readable(source: impl AsFd, at_most: Duration) -> bool {
    let mut sources = [PollFd::new(source.as_fd(), PollFlags::POLLIN)];
    ppoll(&mut sources, Some(at_most.into()), None) == Ok(1)
}

/// Waits for as long as it takes until one of `sources` is readable.
pub fn wait_until_any_readable<const N: usize>(sources: [BorrowedFd; N]) {
    let mut sources = sources.map(|source| PollFd::new(source, PollFlags::POLLIN));
    while poll(&mut sources, PollTimeout::NONE) == Err(nix::Error::EINTR) {}
}
