//! Waiting for descriptors.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::io::unix::AsyncFd;

fn timeout(span: Duration) -> PollTimeout {
    PollTimeout::try_from(span.saturating_add(Duration::from_micros(999))).unwrap_or(PollTimeout::NONE)
}

pub struct Poller(Epoll);

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?))
    }

    /// `flag` is one bit, by which `wait` reports `source`.
    pub fn watch(&self, source: impl AsFd, flag: u64) -> io::Result<()> {
        Ok(self.0.add(source, EpollEvent::new(EpollFlags::EPOLLIN, flag))?)
    }

    /// The flags of the sources that can be read. A span too long to express waits for ever.
    pub fn wait(&self, at_most: Duration) -> u64 {
        let mut events = [EpollEvent::empty(); 8];
        let count = self.0.wait(&mut events, timeout(at_most)).unwrap_or(0);
        events[..count].iter().fold(0, |flags, event| flags | event.data())
    }
}

/// Lets one thread end another's wait.
pub struct Waker(EventFd);

impl Waker {
    pub fn new() -> io::Result<Self> {
        Ok(Self(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?))
    }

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

pub fn wait_until_writable(target: impl AsFd, at_most: Duration) -> bool {
    poll(&mut [PollFd::new(target.as_fd(), PollFlags::POLLOUT)], timeout(at_most)) == Ok(1)
}

/// Has tokio watch `source`, which must own its descriptor.
pub fn watched<T: AsRawFd + 'static>(source: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: `source` keeps one descriptor open for as long as it lives, and the result owns it.
    unsafe { AsyncFd::register(source) }.map_err(Into::into)
}

/// Unlike `Poller::wait`, to the microsecond.
pub fn wait_until_readable(source: impl AsFd, at_most: Duration) {
    nix::poll::ppoll(&mut [PollFd::new(source.as_fd(), PollFlags::POLLIN)], Some(at_most.into()), None).ok();
}
