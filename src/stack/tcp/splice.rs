//! Joins a stream to a socket of the host's, and passes on its bytes and its ending in both directions.
//!
//! Each direction ends on its own, so half-close works. A failure of one side becomes a reset of the other,
//! but only after the bytes that came before it: a kernel lets an application read those too.

use std::cell::RefCell;
use std::io::IoSlice;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::sleep;

use super::host_socket::HostSocket;
use super::liveness::Liveness;
use super::stream::{Shared, Step, Stream};
use crate::os::host;
use crate::tcp::Connection;
use crate::time::Time;

/// The most that is read from the socket at once.
const READ_SIZE: usize = 128 << 10;
/// The bytes before a reset are given up once the receiver has taken none of them for this long.
const PATIENCE: Duration = Duration::from_secs(60);
/// A receiver that writes while its window is closed may never read until its write has failed.
const PATIENCE_WITH_WRITER: Duration = Duration::from_secs(1);
/// The kernel does not report that data has been acknowledged, so it is asked, at most this often.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(1);
/// The time between two questions is the time without progress, divided by this.
const POLL_DIVISOR: u32 = 4;

thread_local! {
    /// All splices read into one buffer, so that an idle one has none.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_SIZE]);
}

/// Bytes that were read from each side before the splice began, and that go first.
#[derive(Default)]
pub struct Preface {
    pub from_socket: Vec<u8>,
    pub from_stream: Vec<u8>,
}

/// Carries bytes both ways, until both directions have ended or one side has failed.
pub async fn splice(mut stream: Stream, socket: Rc<HostSocket>, preface: Preface) {
    {
        let mut failure = pin!(socket.wait_for_failure());
        let mut is_watching = true;
        let mut splice = Splice {
            socket: &socket,
            preface,
            is_reading: true,
            is_writing: true,
            liveness: Liveness::new(host::now()),
            stall: Stall::default(),
        };
        let step = |shared: &Shared, context: &mut Context, now| {
            is_watching = is_watching && failure.as_mut().poll(context).is_pending();
            splice.step(shared, context, now)
        };
        stream.drive(step).await;
    }
    drop(socket);
    stream.end().await;
}

/// Ends the socket in order, and waits until all that was written has been sent. The kernel would soon give up
/// on a closed socket whose peer does not read.
pub async fn close_once_sent(socket: &HostSocket) {
    socket.shut_down();
    socket.allow_close();
    let mut stall = Stall::default();
    while let Some(deadline) = stall.poll_unsent(host::now(), socket) {
        sleep(deadline - host::now()).await;
    }
}

/// Waits until the socket's peer has all that was written, or has stopped taking it. The caller then drops the
/// socket, which resets it.
pub async fn reset_once_delivered(socket: &HostSocket) {
    let mut stall = Stall::default();
    while let Some(deadline) = stall.poll_socket(host::now(), socket, PATIENCE) {
        sleep(deadline - host::now()).await;
    }
}

struct Splice<'a> {
    socket: &'a HostSocket,
    preface: Preface,
    /// Whether the socket may have more for the stream.
    is_reading: bool,
    /// Whether the stream may have more for the socket.
    is_writing: bool,
    liveness: Liveness,
    stall: Stall,
}

impl Splice<'_> {
    fn step(&mut self, shared: &Shared, context: &mut Context, now: Time) -> Step<()> {
        let has_moved = {
            let connection = &mut shared.connection();
            self.pass_to_socket(connection, context, now) | self.pass_to_stream(connection, context, now)
        };
        if has_moved {
            shared.mark_active(now);
            self.liveness.handle_bytes_moved(now);
            self.stall = Stall::default();
            return Step::Again;
        }
        let check_at = self.liveness.relay(now, shared, self.socket);
        match self.poll_ending(&shared.connection(), context, now) {
            Some(deadline) => Step::WaitUntil(deadline.min(check_at)),
            None => Step::Done(()),
        }
    }

    /// Writes the stream's next bytes to the socket, or else its FIN. Returns whether it did either.
    fn pass_to_socket(&mut self, connection: &mut Connection, context: &mut Context, now: Time) -> bool {
        if !self.is_writing || self.socket.has_failed() {
            return false;
        }
        let [front, back] = connection.unread();
        let early = &mut self.preface.from_stream;
        if early.is_empty() && front.is_empty() {
            if connection.has_received_fin() {
                self.socket.shut_down();
                self.is_writing = false;
            }
            return !self.is_writing;
        }
        let pieces = [&early[..], front, back].map(IoSlice::new);
        let Poll::Ready(Ok(count)) = self.socket.poll_write(context, &pieces) else { return false };
        let early_count = count.min(early.len());
        *early = early.split_off(early_count);
        connection.consume(now, count - early_count);
        true
    }

    /// Writes the socket's next bytes to the stream, or else its FIN. Returns whether anything has changed.
    fn pass_to_stream(&mut self, connection: &mut Connection, context: &mut Context, now: Time) -> bool {
        let room = connection.write_room().min(READ_SIZE);
        if !self.is_reading || room == 0 {
            return false;
        }
        let early = &mut self.preface.from_socket;
        if !early.is_empty() {
            *early = early.split_off(connection.write(now, early));
            return true;
        }
        SCRATCH.with_borrow_mut(|scratch| {
            match self.socket.poll_read(context, &mut scratch[..room]) {
                Poll::Pending => return false,
                Poll::Ready(Ok(0)) => {
                    connection.close();
                    self.is_reading = false;
                }
                Poll::Ready(Ok(count)) => _ = connection.write(now, &scratch[..count]),
                Poll::Ready(Err(_)) => self.is_reading = false,
            }
            true
        })
    }

    /// Returns when to look again, or `None` once the splice has done all that it can.
    fn poll_ending(&mut self, connection: &Connection, context: &mut Context, now: Time) -> Option<Time> {
        let has_stream_failed = connection.failure().is_some();
        let has_unwritten = !connection.unread()[0].is_empty() || !self.preface.from_stream.is_empty();
        if self.socket.has_failed() {
            if has_stream_failed || (!self.is_reading && connection.undelivered() == 0) {
                return None;
            }
            let is_stuck_writing = has_unwritten && connection.is_window_closed();
            let patience = if is_stuck_writing { PATIENCE_WITH_WRITER } else { PATIENCE };
            return self.stall.poll(now, connection.undelivered(), patience);
        }
        if !self.is_reading && !self.is_writing && (connection.is_finished() || has_stream_failed) {
            // Both applications have had their FIN, or will have, so a late reset would tell them nothing.
            self.socket.allow_close();
            return self.stall.poll_unsent(now, self.socket);
        }
        if !has_stream_failed {
            return Some(Time::NEVER);
        }
        let is_stuck_writing =
            self.is_reading && self.socket.info().is_window_closed && self.socket.poll_has_input(context);
        let patience = if is_stuck_writing { PATIENCE_WITH_WRITER } else { PATIENCE };
        if has_unwritten {
            let deadline = self.stall.poll(now, self.socket.info().bytes_acknowledged, patience)?;
            return Some(deadline.min(now + PATIENCE_WITH_WRITER));
        }
        self.stall.poll_socket(now, self.socket, patience)
    }
}

/// Times how long a receiver has made no progress.
#[derive(Default)]
struct Stall {
    /// A figure that changes with any progress, and when it last did.
    last_change: Option<(u64, Time)>,
}

impl Stall {
    /// Returns when `patience` runs out, or `None` if it has.
    fn poll(&mut self, now: Time, progress: u64, patience: Duration) -> Option<Time> {
        Some(now + (patience.checked_sub(self.age(now, progress)).filter(|left| !left.is_zero())?))
    }

    /// Returns when to ask again whether the socket has delivered its data, or `None` if that is pointless.
    fn poll_socket(&mut self, now: Time, socket: &HostSocket, patience: Duration) -> Option<Time> {
        let info = socket.info();
        let age = self.age(now, info.bytes_acknowledged);
        (!info.is_delivered && age < patience).then(|| now + poll_interval(age))
    }

    /// Returns when to ask again whether the socket has sent its data, or `None` once it has.
    fn poll_unsent(&mut self, now: Time, socket: &HostSocket) -> Option<Time> {
        let info = socket.info();
        info.has_unsent.then(|| now + poll_interval(self.age(now, info.bytes_acknowledged)))
    }

    fn age(&mut self, now: Time, progress: u64) -> Duration {
        self.last_change.take_if(|(known, _)| *known != progress);
        let (_, since) = *self.last_change.get_or_insert((progress, now));
        now - since
    }
}

fn poll_interval(stalled_for: Duration) -> Duration {
    MIN_POLL_INTERVAL.max(stalled_for / POLL_DIVISOR)
}
