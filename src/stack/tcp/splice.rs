//! Joins a stream to a socket of the host's, and passes on its bytes and its ending in both directions.
//!
//! Each direction ends on its own, so half-close works. A failure of one side becomes a reset of the other,
//! but only after the bytes that came before it: a kernel lets an application read those too.

use std::cell::RefCell;
use std::io::IoSlice;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use super::host_socket::HostSocket;
use super::liveness::Liveness;
use super::stall::{Reader, Stall};
use super::stream::{Shared, Step, Stream};
use crate::os::host;
use crate::tcp::Connection;
use crate::time::Time;

/// The most that is read from the socket at once.
const READ_SIZE: usize = 128 << 10;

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
///
/// It is no `async fn`, whose future would hold each argument twice for as long as the connection lasts.
pub fn splice(mut stream: Stream, socket: Rc<HostSocket>, preface: Preface) -> impl Future<Output = ()> {
    let mut splice = Splice {
        preface,
        is_reading: true,
        is_writing: true,
        liveness: Liveness::new(host::now()),
        stall: Stall::default(),
    };
    async move {
        {
            let mut failure = pin!(socket.wait_for_failure());
            let mut is_watching = true;
            let step = |shared: &Shared, context: &mut Context, now| {
                is_watching = is_watching && failure.as_mut().poll(context).is_pending();
                splice.step(shared, &socket, context, now)
            };
            stream.drive(step).await;
        }
        drop(socket);
        stream.end().await;
    }
}

/// How far the two directions have come.
struct Splice {
    preface: Preface,
    /// Whether the socket may have more for the stream.
    is_reading: bool,
    /// Whether the stream may have more for the socket.
    is_writing: bool,
    liveness: Liveness,
    stall: Stall,
}

impl Splice {
    fn step(&mut self, shared: &Shared, socket: &HostSocket, context: &mut Context, now: Time) -> Step<()> {
        let has_moved = {
            let connection = &mut shared.connection();
            self.pass_to_socket(connection, socket, context, now)
                | self.pass_to_stream(connection, socket, context, now)
        };
        if has_moved {
            shared.mark_active(now);
            self.liveness.handle_bytes_moved(now);
            self.stall = Stall::default();
            return Step::Again;
        }
        let check_at = self.liveness.relay(now, shared, socket);
        match self.poll_ending(&shared.connection(), socket, now) {
            Some(deadline) => Step::WaitUntil(deadline.min(check_at)),
            None => Step::Done(()),
        }
    }

    /// Writes the stream's next bytes to the socket, or else its FIN. Returns whether it did either.
    fn pass_to_socket(
        &mut self,
        connection: &mut Connection,
        socket: &HostSocket,
        context: &mut Context,
        now: Time,
    ) -> bool {
        if !self.is_writing || socket.has_failed() {
            return false;
        }
        let [front, back] = connection.unread();
        let early = &mut self.preface.from_stream;
        if early.is_empty() && front.is_empty() {
            if connection.has_received_fin() {
                socket.shut_down();
                self.is_writing = false;
            }
            return !self.is_writing;
        }
        let pieces = [&early[..], front, back].map(IoSlice::new);
        let Poll::Ready(Ok(count)) = socket.poll_write(context, &pieces) else { return false };
        let early_count = count.min(early.len());
        *early = early.split_off(early_count);
        connection.consume(now, count - early_count);
        true
    }

    /// Writes the socket's next bytes to the stream, or else its FIN. Returns whether anything has changed.
    fn pass_to_stream(
        &mut self,
        connection: &mut Connection,
        socket: &HostSocket,
        context: &mut Context,
        now: Time,
    ) -> bool {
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
            match socket.poll_read(context, &mut scratch[..room]) {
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
    fn poll_ending(&mut self, connection: &Connection, socket: &HostSocket, now: Time) -> Option<Time> {
        let has_stream_failed = connection.failure().is_some();
        let has_unwritten = !connection.unread()[0].is_empty() || !self.preface.from_stream.is_empty();
        if socket.has_failed() {
            if has_stream_failed || (!self.is_reading && connection.undelivered() == 0) {
                return None;
            }
            let reader =
                if has_unwritten && connection.is_window_closed() { Reader::Writing } else { Reader::Slow };
            self.stall.poll(now, connection.undelivered(), reader)
        } else if !has_stream_failed && !connection.is_finished() {
            Some(Time::NEVER)
        } else if has_unwritten {
            self.stall.poll_socket(now, socket, |_| false)
        } else if !self.is_reading && !self.is_writing {
            // Both applications have had their FIN, or will have, so a late reset would tell them nothing.
            socket.allow_close();
            self.stall.poll_socket(now, socket, |info| !info.has_unsent)
        } else {
            self.stall.poll_socket(now, socket, |info| info.is_delivered)
        }
    }
}
