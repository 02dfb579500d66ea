//! A connection as its task sees it. Whatever the task waits for, it keeps the connection's timers running.

use std::cell::{Cell, RefCell, RefMut};
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use crate::os::host;
use crate::overlay::DropReason;
use crate::stack::egress::Egress;
use crate::stack::flows::{Handler, Lease, Socket};
use crate::stack::packet::{Content, Packet};
use crate::tcp::{Connection, Failure, Segment, TimeWait};
use crate::time::Time;

/// A closed stream waits this long for the remote end's FIN, as a closed socket does in Linux.
const FIN_TIMEOUT: Duration = Duration::from_secs(60);

/// What a step of work on a connection asks for next.
pub enum Step<T> {
    Done(T),
    /// It has moved bytes, and may be able to move more.
    Again,
    /// It waits for a packet, for its own I/O, or until this time.
    WaitUntil(Time),
}

/// The part of a stream that its task shares with the dispatcher.
pub struct Shared {
    connection: RefCell<Connection>,
    /// The waker of the task that drives the connection.
    waker: RefCell<Waker>,
    /// When either application last gave a sign of life: data, or a keepalive.
    last_active: Cell<Time>,
    egress: Rc<Egress>,
}

impl Shared {
    pub fn connection(&self) -> RefMut<'_, Connection> {
        self.connection.borrow_mut()
    }

    /// Restarts the idle timeout.
    pub fn mark_active(&self, now: Time) {
        self.last_active.set(now);
    }

    /// Sends the connection's next packet, and returns whether there was one.
    fn transmit(&self, now: Time) -> bool {
        self.egress.send_built(|packet| self.connection().poll_transmit(now, packet))
    }

    fn abort(&self) {
        let now = host::now();
        self.connection().abort(now);
        while self.transmit(now) {}
        self.egress.flush();
    }
}

impl Socket for Shared {
    fn handle_packet(&self, packet: &Packet, bytes: &[u8]) -> Result<(), DropReason> {
        let now = host::now();
        self.waker.borrow().wake_by_ref();
        if let Content::Error(kind) = packet.content {
            self.connection().handle_icmp(kind, packet.quoted_sequence(bytes), packet.reported_mtu());
            return Ok(());
        }
        let segment = Segment::parse(packet.segment).ok_or(DropReason::Malformed)?;
        self.connection().handle_segment(now, &segment);
        let has_answer = self.connection().take_keepalive_answer();
        if has_answer || self.connection().pending_keepalive().is_some() {
            self.mark_active(now);
        }
        if self.connection().is_ack_urgent() {
            self.transmit(now);
        }
        Ok(())
    }

    fn reset(&self) -> bool {
        self.abort();
        self.waker.borrow().wake_by_ref();
        true
    }
}

/// A connection into the mesh. Dropping it before it has ended resets it.
pub struct Stream {
    /// The flow stays in the table until the connection has ended. The box keeps a stream cheap to move,
    /// since each future that it passes through has room for it.
    lease: Option<Box<Lease>>,
    shared: Rc<Shared>,
    idle_timeout: Duration,
    timer: Pin<Box<Sleep>>,
    /// When `timer` runs out.
    timer_at: Time,
}

impl Stream {
    /// Has the packets of the flow of `lease` go to `connection`.
    pub(super) fn new(
        lease: Lease,
        connection: Connection,
        egress: Rc<Egress>,
        idle_timeout: Duration,
    ) -> Self {
        let shared = Rc::new(Shared {
            connection: RefCell::new(connection),
            waker: RefCell::new(Waker::noop().clone()),
            last_active: Cell::new(host::now()),
            egress,
        });
        lease.set_handler(Handler::Socket(shared.clone()));
        Self {
            lease: Some(Box::new(lease)),
            shared,
            idle_timeout,
            timer: Box::pin(sleep(Duration::ZERO)),
            timer_at: Time::NEVER,
        }
    }

    pub(super) fn shared(&self) -> &Rc<Shared> {
        &self.shared
    }

    /// Waits until the connection is established, or returns why it is not.
    pub async fn finish_handshake(&mut self) -> Option<Failure> {
        self.drive_until(|connection| connection.is_established() || connection.failure().is_some()).await;
        self.shared.connection().failure()
    }

    /// Awaits `future`, which may use the stream's [`super::StreamIo`].
    pub async fn run<T>(&mut self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        let step = |_: &Shared, context: &mut Context, _| match future.as_mut().poll(context) {
            Poll::Ready(output) => Step::Done(output),
            Poll::Pending => Step::WaitUntil(Time::NEVER),
        };
        self.drive(step).await
    }

    /// Closes the connection as close(2) does: in order, unless the remote end has more to say.
    pub async fn close(mut self) {
        self.shared.connection().close();
        let mut give_up_at = Time::NEVER;
        let step = |shared: &Shared, _: &mut Context, now: Time| {
            let connection = shared.connection();
            if connection.undelivered() == 0 {
                give_up_at = give_up_at.min(now + FIN_TIMEOUT);
            }
            let has_ended = connection.is_finished() || connection.failure().is_some();
            let has_more = !connection.unread()[0].is_empty();
            if has_ended || has_more || now >= give_up_at {
                Step::Done(())
            } else {
                Step::WaitUntil(give_up_at)
            }
        };
        self.drive(step).await;
        self.end().await;
    }

    /// Leaves a finished connection in TIME-WAIT, and resets any other.
    pub async fn end(mut self) {
        let time_wait = self.shared.connection().time_wait(host::now());
        if let Some((lease, time_wait)) = self.lease.take().zip(time_wait) {
            lease.set_handler(Handler::TimeWait(Rc::new(time_wait)));
            lease.keep_until_idle(TimeWait::DURATION);
        }
        self.shared.abort();
        self.drive_until(|connection| !connection.is_resetting()).await;
    }

    /// Runs `step` whenever a packet arrives, a timer fires or the step's own I/O is ready, until it is done.
    pub(super) fn drive<T>(
        &mut self,
        mut step: impl FnMut(&Shared, &mut Context, Time) -> Step<T>,
    ) -> impl Future<Output = T> {
        poll_fn(move |context| self.poll_step(context, &mut step))
    }

    async fn drive_until(&mut self, condition: impl Fn(&Connection) -> bool) {
        let step = |shared: &Shared, _: &mut Context, _| {
            if condition(&shared.connection()) { Step::Done(()) } else { Step::WaitUntil(Time::NEVER) }
        };
        self.drive(step).await;
    }

    fn poll_step<T>(
        &mut self,
        context: &mut Context,
        step: &mut impl FnMut(&Shared, &mut Context, Time) -> Step<T>,
    ) -> Poll<T> {
        let shared = &*self.shared;
        shared.waker.borrow_mut().clone_from(context.waker());
        let mut now = host::now();
        shared.connection().handle_timeout(now);
        if now >= self.idle_deadline(now) {
            shared.connection().abort(now);
        }
        // Steps and packets alternate, so that the sender never runs dry while its source has more.
        let outcome = loop {
            let outcome = step(shared, context, now);
            let has_sent = shared.transmit(now);
            match outcome {
                Step::Done(output) => {
                    while shared.transmit(now) {}
                    break Ok(output);
                }
                Step::WaitUntil(deadline) if !has_sent => break Err(deadline),
                Step::WaitUntil(_) | Step::Again => now = host::now(),
            }
        };
        shared.egress.flush();
        match outcome {
            Ok(output) => Poll::Ready(output),
            Err(deadline) => {
                let protocol_deadline = shared.connection().poll_timeout();
                self.wake_by(deadline.min(protocol_deadline).min(self.idle_deadline(now)), now, context);
                Poll::Pending
            }
        }
    }

    /// When the connection will have been idle for too long. One whose data waits for a reader is not idle.
    fn idle_deadline(&self, now: Time) -> Time {
        let connection = self.shared.connection();
        if !connection.is_established() || connection.is_finished() {
            return Time::NEVER;
        }
        if connection.undelivered() > 0 || !connection.unread()[0].is_empty() {
            self.shared.mark_active(now);
            return Time::NEVER;
        }
        self.shared.last_active.get() + self.idle_timeout
    }

    /// Has the task woken no later than `deadline`. Waking early is cheaper than moving the timer at each
    /// ACK.
    fn wake_by(&mut self, deadline: Time, now: Time, context: &mut Context) {
        if deadline < self.timer_at || self.timer.is_elapsed() {
            self.timer_at = deadline;
            self.timer.as_mut().reset(Instant::now() + (deadline - now));
        }
        // Polling the timer registers the waker, unless it has fired already.
        if self.timer.as_mut().poll(context).is_ready() {
            context.waker().wake_by_ref();
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.shared.abort();
    }
}

/// The error that a socket would give for `failure`.
pub fn error_of(failure: Failure) -> io::Error {
    io::Error::from(match failure {
        Failure::Refused => ErrorKind::ConnectionRefused,
        Failure::Unreachable => ErrorKind::HostUnreachable,
        Failure::Reset => ErrorKind::ConnectionReset,
        Failure::TimedOut => ErrorKind::TimedOut,
        Failure::Aborted => ErrorKind::ConnectionAborted,
    })
}
