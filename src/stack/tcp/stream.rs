//! A connection as its task sees it: opened, then spliced to another stream until both have ended.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

use super::Connection;
use crate::stack::egress::Egress;
use crate::stack::flows::{Handler, Lease};
use crate::stack::packet::Packet;

/// A connection that has been quiet this long gives its buffers' pages back.
const SHRINK_AFTER: Duration = Duration::from_secs(1);

/// What one step of work on a connection has achieved.
struct Progress {
    is_done: bool,
    /// Whether bytes, or the end of a direction, were passed on. That restarts the idle timers.
    has_moved: bool,
}

/// An open connection. Dropping it before it has closed resets it.
pub struct Stream {
    /// The flow stays in the table for as long as the stream lives.
    _lease: Lease,
    /// The dispatcher shares the connection, to hand it arriving packets.
    connection: Rc<RefCell<Connection>>,
    egress: Rc<Egress>,
    idle_timeout: Duration,
    timer: Pin<Box<Sleep>>,
    /// When a byte last moved.
    last_active: Instant,
}

impl Stream {
    /// Has the packets of the flow of `lease` go to `connection`.
    pub(super) fn new(
        lease: Lease,
        connection: Connection,
        egress: Rc<Egress>,
        idle_timeout: Duration,
    ) -> Self {
        let connection = Rc::new(RefCell::new(connection));
        lease.set_handler(Handler::Tcp(connection.clone()));
        Self {
            _lease: lease,
            connection,
            egress,
            idle_timeout,
            timer: Box::pin(sleep(Duration::ZERO)),
            last_active: Instant::now(),
        }
    }

    /// Hands the connection the SYN that arrived before it existed.
    pub(super) fn handle_syn(&self, syn: &[u8]) {
        if let Some(packet) = Packet::parse(syn) {
            self.connection.borrow_mut().handle_packet(&self.egress, &packet, syn).ok();
        }
    }

    pub(super) async fn wait_until_established(&mut self) -> io::Result<()> {
        self.drive(|connection, _| Ok(Progress { is_done: connection.may_send(), has_moved: false })).await
    }

    /// Works as `splice` does, and also turns a reset on either side into one on the other.
    pub async fn splice_with_socket(self, mut socket: TcpStream) {
        if self.splice(&mut socket).await.is_err() {
            socket.set_zero_linger().ok();
        }
    }

    /// Copies both ways between the connection and `other`, until both directions have ended.
    pub async fn splice(mut self, other: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let mut splice = Splice { other, is_receiving: true, is_sending: true };
        self.drive(|connection, context| splice.step(connection, context)).await
    }

    /// Runs `step` whenever a packet arrives, a timer fires or the step's own I/O is ready, until it is done.
    async fn drive(
        &mut self,
        mut step: impl FnMut(&mut Connection, &mut Context) -> io::Result<Progress>,
    ) -> io::Result<()> {
        poll_fn(|context| self.poll_step(context, &mut step)).await
    }

    fn poll_step(
        &mut self,
        context: &mut Context,
        step: &mut impl FnMut(&mut Connection, &mut Context) -> io::Result<Progress>,
    ) -> Poll<io::Result<()>> {
        let connection = &mut *self.connection.borrow_mut();
        connection.register_waker(context.waker());
        let progress = step(connection, context)?;

        let now = Instant::now();
        if progress.has_moved {
            self.last_active = now;
        }
        let shrink_at = self.last_active + SHRINK_AFTER;
        let give_up_at = self.last_active + self.idle_timeout;
        if now >= shrink_at {
            connection.shrink();
        }
        let transmit_delay = connection.transmit(&self.egress);

        if let Some(failure) = connection.failure() {
            return Poll::Ready(Err(failure.into()));
        }
        if progress.is_done {
            return Poll::Ready(Ok(()));
        }
        if now >= give_up_at {
            return Poll::Ready(Err(ErrorKind::TimedOut.into()));
        }

        let mut wake_at = give_up_at;
        if let Some(delay) = transmit_delay {
            wake_at = wake_at.min(now + delay);
        }
        if now < shrink_at {
            wake_at = wake_at.min(shrink_at);
        }
        self.timer.as_mut().reset(wake_at);
        // Polling the timer registers the waker, unless it has fired already.
        if self.timer.as_mut().poll(context).is_ready() {
            context.waker().wake_by_ref();
        }
        Poll::Pending
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.connection.borrow_mut().abort(&self.egress);
    }
}

/// The copying between a connection and another stream.
/// Each direction ends on its own, so that half-close works.
struct Splice<S> {
    other: S,
    /// Whether the direction from the connection to `other` is still open.
    is_receiving: bool,
    /// Whether the direction from `other` to the connection is still open.
    is_sending: bool,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Splice<S> {
    /// Copies all that can be copied now.
    fn step(&mut self, connection: &mut Connection, context: &mut Context) -> io::Result<Progress> {
        let mut has_moved = false;
        while self.is_receiving
            && let Poll::Ready(length) = connection.poll_receive_into(context, Pin::new(&mut self.other))?
        {
            has_moved = true;
            if length == 0 {
                // A shutdown that is pending is tried again in the next step.
                self.is_receiving = Pin::new(&mut self.other).poll_shutdown(context).is_pending();
                break;
            }
        }
        while self.is_sending
            && let Poll::Ready(length) = connection.poll_send_from(context, Pin::new(&mut self.other))?
        {
            has_moved = true;
            if length == 0 {
                self.is_sending = false;
                connection.close();
            }
        }
        Ok(Progress { is_done: !self.is_receiving && connection.is_closed(), has_moved })
    }
}
