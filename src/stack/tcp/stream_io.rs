//! A stream as tokio's reader and writer, for hyper.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::stream::{Shared, Stream, error_of};
use crate::os::host;

/// Reads and writes a stream. It works only within that stream's [`Stream::run`], which does the waking.
#[derive(Clone)]
pub struct StreamIo {
    stream: Rc<Shared>,
    is_blocked: Rc<Cell<bool>>,
}

impl StreamIo {
    pub fn of(stream: &Stream) -> Self {
        Self { stream: stream.shared().clone(), is_blocked: Rc::default() }
    }

    /// Whether the connection has been reset, or has timed out.
    pub fn has_failed(&self) -> bool {
        self.stream.connection().failure().is_some()
    }

    /// Whether the remote end has finished sending with a FIN.
    pub fn is_closed_in_order(&self) -> bool {
        self.stream.connection().has_received_fin()
    }

    /// Whether the last write found no room, so that the writer still holds bytes.
    pub fn is_blocked(&self) -> bool {
        self.is_blocked.get()
    }

    /// Whether the remote end has taken all that was written.
    pub fn is_delivered(&self) -> bool {
        !self.is_blocked() && self.stream.connection().undelivered() == 0
    }

    /// Whether the remote end takes nothing at present.
    pub fn is_stalled(&self) -> bool {
        self.has_failed() || self.stream.connection().is_window_closed()
    }

    pub fn close(&self) {
        self.stream.connection().close();
    }

    pub fn abort(&self) {
        self.stream.connection().abort(host::now());
    }
}

impl AsyncRead for StreamIo {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let mut connection = self.stream.connection();
        let [unread, _] = connection.unread();
        if unread.is_empty() {
            return match connection.failure() {
                _ if connection.has_received_fin() => Poll::Ready(Ok(())),
                Some(failure) => Poll::Ready(Err(error_of(failure))),
                None => Poll::Pending,
            };
        }
        let count = unread.len().min(buffer.remaining());
        buffer.put_slice(&unread[..count]);
        connection.consume(host::now(), count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for StreamIo {
    /// A write to a connection that has failed waits for ever. The error comes from a read instead, once the
    /// bytes that arrived before it have been read.
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let count = self.stream.connection().write(host::now(), bytes);
        self.is_blocked.set(count == 0);
        if count == 0 { Poll::Pending } else { Poll::Ready(Ok(count)) }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        self.close();
        Poll::Ready(Ok(()))
    }
}
