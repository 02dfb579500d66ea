//! A connection of the host's own, which remembers how it failed and never ends in order by accident.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

use crate::os::reports::Info;
use crate::os::tcp;

/// A socket sends keepalives at this interval, unless the application at the far end sends them more often.
pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(60);
/// This is the most that Linux allows. The applications and `announce.tcp_timeout` say when to give up.
const KEEPALIVE_PROBES: u32 = 127;
/// The kernel takes no more than this beyond what it can send, so that a slow reader slows the sender soon.
const MAX_UNSENT: u32 = 256 << 10;

/// A TCP socket. It is reset when dropped, or when the process dies, unless `allow_close` has been called.
pub struct HostSocket {
    socket: TcpStream,
    /// The first error. The kernel reports an error once, and after that the socket looks closed in order.
    error: Cell<Option<ErrorKind>>,
    has_read_fin: Cell<bool>,
}

impl HostSocket {
    pub fn new(socket: TcpStream) -> Self {
        // These fail only for a socket that has failed, which its first use then shows.
        tcp::keep_options_settable(&SockRef::from(&socket));
        socket.set_zero_linger().ok();
        socket.set_nodelay(true).ok();
        tcp::limit_unsent(&SockRef::from(&socket), MAX_UNSENT).ok();
        let socket = Self { socket, error: Cell::new(None), has_read_fin: Cell::new(false) };
        socket.set_keepalive_interval(KEEPALIVE_INTERVAL);
        socket
    }

    /// Records an error that was taken from the socket, and returns it.
    pub fn record(&self, error: io::Error) -> io::Error {
        // On macOS a write after any RST finds a broken pipe, and leaves the reset for the next call to take.
        let is_clearer =
            self.error.get() == Some(ErrorKind::BrokenPipe) && error.kind() == ErrorKind::ConnectionReset;
        if self.error.get().is_none() || is_clearer {
            self.error.set(Some(error.kind()));
        }
        error
    }

    pub fn has_failed(&self) -> bool {
        self.error.get().is_some()
    }

    pub fn info(&self) -> Info {
        tcp::info(&self.socket).unwrap_or_default()
    }

    pub fn set_keepalive_interval(&self, interval: Duration) {
        let keepalive =
            TcpKeepalive::new().with_time(interval).with_interval(interval).with_retries(KEEPALIVE_PROBES);
        SockRef::from(&self.socket).set_tcp_keepalive(&keepalive).ok();
    }

    /// Reads what has arrived, even after a failure. It returns zero only if the peer has sent a FIN.
    pub fn poll_read(&self, context: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.socket.poll_read_ready(context))?;
            return Poll::Ready(match self.socket.try_read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                Err(error) => Err(self.record(error)),
                Ok(0) => self.ending().map(|()| 0),
                Ok(count) => Ok(count),
            });
        }
    }

    pub fn poll_write(&self, context: &mut Context, pieces: &[IoSlice]) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.socket.poll_write_ready(context))?;
            match self.socket.try_write_vectored(pieces) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome.map_err(|error| self.record(error))),
            }
        }
    }

    /// Whether there are bytes to read.
    pub fn has_input(&self) -> bool {
        match SockRef::from(&self.socket).peek(&mut [MaybeUninit::uninit()]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => false,
            outcome => outcome.map_err(|error| self.record(error)).is_ok_and(|count| count > 0),
        }
    }

    /// Sends a FIN after all that has been written.
    pub fn shut_down(&self) {
        // This fails only for a socket that has failed, and leaves that error to be taken.
        SockRef::from(&self.socket).shutdown(Shutdown::Write).ok();
    }

    /// Lets the kernel deliver the rest and end the connection in order, once the socket is dropped.
    pub fn allow_close(&self) {
        SockRef::from(&self.socket).set_linger(None).ok();
    }

    /// Waits until the socket fails, which it may do while nothing is read or written.
    pub async fn wait_for_failure(&self) {
        let mut flagged = pin!(tcp::wait_for_error(&self.socket));
        // If a read or a write takes the error first, the kernel no longer flags it.
        let taken = poll_fn(|context| {
            if self.has_failed() {
                Poll::Ready(self.socket.take_error().ok().flatten())
            } else {
                flagged.as_mut().poll(context)
            }
        });
        if let Some(error) = taken.await {
            self.record(error);
        }
    }

    /// Waits until the peer has finished or failed, and all its data has been read. If there is more data,
    /// this never returns.
    pub async fn wait_for_end(&self) -> io::Result<()> {
        match self.socket.peek(&mut [0]).await {
            Ok(0) => self.ending(),
            Ok(_) => std::future::pending().await,
            Err(error) => Err(self.record(error)),
        }
    }

    /// How the peer's data has ended, once a read has found no more.
    fn ending(&self) -> io::Result<()> {
        match self.error.get() {
            // Linux gives this error for a RST that follows a FIN.
            None | Some(ErrorKind::BrokenPipe) => self.has_read_fin.set(true),
            Some(kind) if !self.has_read_fin.get() => return Err(kind.into()),
            Some(_) => {}
        }
        Ok(())
    }
}
