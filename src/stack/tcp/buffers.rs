//! Moves bytes into and out of a smoltcp socket's two ring buffers, and keeps their pages within the budget.
//!
//! The socket owns the bytes. These types track which of its pages are in use, and give the others back.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use smoltcp::socket::tcp::Socket;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::budget::{BUFFER_SIZE, Budget, Share};
use crate::os::memory;

/// Data that has been passed on stays in the buffer until this much can be given back to the system at once.
const DISCARD_BATCH: usize = 256 << 10;

/// The state of a socket's send buffer.
pub struct SendBuffer {
    share: Share,
    /// Where in the buffer the next byte goes. smoltcp starts again at zero whenever the buffer is empty.
    position: usize,
}

impl SendBuffer {
    pub fn new(budget: &Rc<Budget>) -> Self {
        Self { share: Share::new(budget), position: 0 }
    }

    /// Reads from `source` straight into the buffer. Zero means that `source` has ended.
    ///
    /// A full buffer gives `Pending` without a waker: the ACK that makes room wakes the task.
    pub fn poll_fill(
        &mut self,
        socket: &mut Socket,
        context: &mut Context,
        source: Pin<&mut impl AsyncRead>,
    ) -> Poll<io::Result<usize>> {
        if socket.send_queue() == 0 {
            self.position = 0;
        }
        let allowed = self.allowed_bytes();
        let outcome = socket.send(|free| {
            let room = allowed.min(free.len());
            if room == 0 {
                return (0, Poll::Pending);
            }
            let mut free = ReadBuf::new(&mut free[..room]);
            let read = source.poll_read(context, &mut free);
            let length = free.filled().len();
            (length, read.map_ok(|()| length))
        });
        // The socket refuses to send until its handshake is complete.
        let Ok(read) = outcome else { return Poll::Pending };
        let length = ready!(read)?;
        self.position += length;
        self.share.set_used(self.share.used().max(self.position).min(BUFFER_SIZE));
        Poll::Ready(Ok(length))
    }

    /// Gives all pages back if everything has been acknowledged.
    pub fn discard_if_empty(&mut self, socket: &mut Socket) {
        if socket.send_queue() > 0 || self.share.used() == 0 {
            return;
        }
        let discarded = socket.send(|free| {
            memory::discard(free);
            (0, ())
        });
        if discarded.is_ok() {
            self.share.set_used(0);
        }
    }

    /// How many more bytes the budget allows.
    fn allowed_bytes(&self) -> usize {
        // Pages that are in use already cost nothing more.
        let limit = self.share.limit().max(self.share.used());
        if limit >= BUFFER_SIZE { BUFFER_SIZE } else { limit.saturating_sub(self.position) }
    }
}

/// The state of a socket's receive buffer.
pub struct ReceiveBuffer {
    share: Share,
    /// Where in the buffer its oldest byte is.
    front: usize,
    /// How many bytes at the front have been passed on, and stay only until their pages can be discarded.
    passed_on: usize,
}

impl ReceiveBuffer {
    pub fn new(budget: &Rc<Budget>) -> Self {
        Self { share: Share::new(budget), front: 0, passed_on: 0 }
    }

    /// How much the buffer may hold now, which bounds the window.
    pub fn limit(&self) -> usize {
        self.share.limit()
    }

    /// Whether the buffer holds far more than any window now offered, because the sender goes by an earlier
    /// one.
    pub fn is_overrun(&self) -> bool {
        self.share.used() > 2 * self.share.limit() + DISCARD_BATCH
    }

    /// Charges the budget for what the buffer holds now.
    pub fn update_share(&mut self, socket: &Socket) {
        self.share.set_used(socket.recv_queue());
    }

    /// Whether any bytes have yet to be passed on.
    pub fn has_unread(&self, socket: &Socket) -> bool {
        socket.recv_queue() != self.passed_on
    }

    /// Writes unread bytes straight from the buffer to `sink`.
    pub fn poll_drain(
        &mut self,
        socket: &mut Socket,
        context: &mut Context,
        sink: Pin<&mut impl AsyncWrite>,
    ) -> Poll<io::Result<usize>> {
        // With a small share, each page goes back as soon as it has been passed on.
        let batch = if self.share.limit() >= BUFFER_SIZE { DISCARD_BATCH } else { memory::page_size() };
        let length = ready!(sink.poll_write(context, self.unread(socket)))?;
        self.passed_on += length;
        if self.front + self.passed_on == BUFFER_SIZE {
            // The bytes that wrapped round to the buffer's start show only once those at its end are gone.
            self.discard(socket, self.passed_on);
        } else if self.passed_on >= batch {
            self.discard_whole_pages(socket);
        }
        Poll::Ready(if length == 0 { Err(ErrorKind::WriteZero.into()) } else { Ok(length) })
    }

    /// Discards the bytes that have been passed on, up to the last page boundary among them.
    /// A page that left the buffer in two parts could never be given back.
    pub fn discard_whole_pages(&mut self, socket: &mut Socket) {
        let in_last_page = memory::page_offset(self.unread(socket));
        self.discard(socket, self.passed_on.saturating_sub(in_last_page));
    }

    /// The unread bytes, as far as the buffer's end.
    fn unread<'a>(&self, socket: &'a mut Socket) -> &'a [u8] {
        let queued = socket.peek(BUFFER_SIZE).unwrap_or_default();
        &queued[self.passed_on.min(queued.len())..]
    }

    /// Takes `length` bytes that have been passed on out of the buffer, and gives their pages back.
    fn discard(&mut self, socket: &mut Socket, length: usize) {
        if length == 0 {
            return;
        }
        let dequeued = socket.recv(|queued| {
            memory::discard(&mut queued[..length]);
            (length, ())
        });
        if dequeued.is_ok() {
            self.front = (self.front + length) % BUFFER_SIZE;
            self.passed_on -= length;
            self.update_share(socket);
        }
    }
}
