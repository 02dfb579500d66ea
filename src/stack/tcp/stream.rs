//! A connection as its task sees it: opened, then spliced to another stream until both have ended.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use smoltcp::socket::tcp::State;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

use super::Connection;
use crate::stack::flows::{Flow, Lease};
use crate::stack::packet::Packet;

/// A connection that has been quiet this long gives its pages back.
const SHRINK_AFTER: Duration = Duration::from_secs(1);

pub struct Stream {
    lease: Lease,
    connection: Rc<RefCell<Connection>>,
    timer: Pin<Box<Sleep>>,
    /// When a byte last moved.
    active: Instant,
}

impl Stream {
    fn new(lease: Lease, connects: bool) -> Self {
        let connection = Rc::new(RefCell::new(Connection::new(&lease.stack, lease.key, connects)));
        lease.set(Flow::Tcp(connection.clone()));
        Self { lease, connection, timer: Box::pin(sleep(Duration::ZERO)), active: Instant::now() }
    }

    pub fn accept(lease: Lease, syn: &[u8]) -> Self {
        let stream = Self::new(lease, false);
        Packet::parse(syn)
            .map(|packet| stream.connection.borrow_mut().receive(&stream.lease.stack, &packet, syn));
        stream
    }

    pub async fn connect(lease: Lease) -> io::Result<Self> {
        let mut stream = Self::new(lease, true);
        stream.drive(|connection, _| Ok((connection.socket().may_send(), false))).await?;
        Ok(stream)
    }

    /// As `splice`, and a reset on either side becomes one on the other.
    pub async fn splice_with_socket(self, mut socket: TcpStream) {
        if self.splice(&mut socket).await.is_err() {
            socket.set_zero_linger().ok();
        }
    }

    /// Copies both ways. Each direction ends on its own, so that half-close works.
    pub async fn splice(mut self, mut other: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let (mut is_filling, mut is_draining) = (true, true);
        self.drive(|connection, context| {
            let mut moved = false;
            while is_draining
                && let Poll::Ready(length) = connection.poll_drain(context, Pin::new(&mut other))?
            {
                moved = true;
                if length == 0 {
                    is_draining = Pin::new(&mut other).poll_shutdown(context).is_pending();
                    break;
                }
            }
            while is_filling
                && let Poll::Ready(length) = connection.poll_fill(context, Pin::new(&mut other))?
            {
                (moved, is_filling) = (true, length > 0);
                if !is_filling {
                    connection.socket().close();
                }
            }
            Ok((
                !is_draining && matches!(connection.socket().state(), State::Closed | State::TimeWait),
                moved,
            ))
        })
        .await
    }

    /// Runs `step` whenever something happens. It says whether it is done, and whether it moved any bytes.
    async fn drive(
        &mut self,
        mut step: impl FnMut(&mut Connection, &mut Context) -> io::Result<(bool, bool)>,
    ) -> io::Result<()> {
        let stack = &self.lease.stack;
        poll_fn(|context| {
            let connection = &mut *self.connection.borrow_mut();
            connection.waker.clone_from(context.waker());
            let (is_done, moved) = step(connection, context)?;
            let now = Instant::now();
            if moved {
                self.active = now;
            }
            let (shrink_at, give_up_at) =
                (self.active + SHRINK_AFTER, self.active + stack.settings.gateway.tcp_timeout);
            if now >= shrink_at {
                connection.shrink();
            }
            let due = connection.transmit(stack).map_or(give_up_at, |delay| now + delay);
            match connection.failure {
                Some(failure) => return Poll::Ready(Err(failure.into())),
                None if is_done => return Poll::Ready(Ok(())),
                None if now >= give_up_at => return Poll::Ready(Err(ErrorKind::TimedOut.into())),
                None => {}
            }
            self.timer.as_mut().reset(due.min(give_up_at).min(if now < shrink_at {
                shrink_at
            } else {
                give_up_at
            }));
            if self.timer.as_mut().poll(context).is_ready() {
                context.waker().wake_by_ref();
            }
            Poll::Pending
        })
        .await
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let connection = &mut *self.connection.borrow_mut();
        if connection.socket().is_active() {
            connection.socket().abort();
            connection.transmit(&self.lease.stack);
        }
    }
}
