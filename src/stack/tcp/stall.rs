//! The wait for a reader to take the last bytes of a connection whose other side has ended.

use std::time::Duration;

use tokio::time::sleep;

use super::host_socket::HostSocket;
use crate::os::host;
use crate::os::reports::Info;
use crate::time::Time;

/// The bytes are given up once a slow reader has taken none of them for this long.
const PATIENCE: Duration = Duration::from_secs(2 * 3600);
/// A reader that writes instead of reading gets only this long; see [`Reader::Writing`].
const PATIENCE_WITH_WRITER: Duration = Duration::from_secs(1);
/// The kernel does not report that data has been acknowledged, so it is asked, at an interval within these.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(1);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(2);
/// That interval is the time without progress, divided by this.
const POLL_DIVISOR: u32 = 4;

/// What the application that has yet to read is doing.
#[derive(Clone, Copy)]
pub enum Reader {
    Slow,
    /// It writes while its window is closed, and may never read until its write has failed.
    Writing,
}

/// Times how long a reader has made no progress.
#[derive(Default)]
pub struct Stall {
    /// A figure that changes with any progress, and when it last did.
    last_change: Option<(u64, Time)>,
}

impl Stall {
    /// Returns when to look again, or `None` once the reader is given up.
    pub fn poll(&mut self, now: Time, progress: u64, reader: Reader) -> Option<Time> {
        self.last_change.take_if(|(known, _)| *known != progress);
        let (_, since) = *self.last_change.get_or_insert((progress, now));
        let patience = match reader {
            Reader::Slow => PATIENCE,
            Reader::Writing => PATIENCE_WITH_WRITER,
        };
        let age = now - since;
        (age < patience).then(|| now + (age / POLL_DIVISOR).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL))
    }

    /// The same for the peer of `socket`. It also returns `None` once `is_done` holds.
    pub fn poll_socket(&mut self, now: Time, socket: &HostSocket, is_done: fn(Info) -> bool) -> Option<Time> {
        let info = socket.info();
        let reader = if info.is_window_closed && socket.has_input() { Reader::Writing } else { Reader::Slow };
        self.poll(now, info.progress, reader).filter(|_| !is_done(info))
    }
}

/// Ends the socket in order, and waits until all that was written has been sent. The kernel would soon give
/// up on a closed socket whose peer does not read.
pub async fn close_once_sent(socket: &HostSocket) {
    socket.shut_down();
    socket.allow_close();
    wait_until(socket, |info| !info.has_unsent).await;
}

/// Waits until the socket's peer has all that was written. The caller then drops the socket, which resets it.
pub async fn reset_once_delivered(socket: &HostSocket) {
    wait_until(socket, |info| info.is_delivered).await;
}

async fn wait_until(socket: &HostSocket, is_done: fn(Info) -> bool) {
    let mut stall = Stall::default();
    while let Some(deadline) = stall.poll_socket(host::now(), socket, is_done) {
        sleep(deadline - host::now()).await;
    }
}
