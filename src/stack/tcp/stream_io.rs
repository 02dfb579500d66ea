//! A stream as tokio's reader and writer, for hyper.

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::stream::{Shared, Stream, error_of};
use crate::os::host;

/// Reads and writes a stream. It works only within that stream's [`Stream::run`], which does the waking.
#[derive(Clone)]
pub struct StreamIo(Rc<Shared>);

impl StreamIo {
    pub fn of(stream: &Stream) -> Self {
        Self(stream.shared().clone())
    }

    /// Whether the connection has been reset, or has timed out.
    pub fn has_failed(&self) -> bool {
        self.0.connection().failure().is_some()
    }

    /// Whether the remote end has finished sending with a FIN.
    pub fn is_closed_in_order(&self) -> bool {
        self.0.connection().has_received_fin()
    }

    /// Whether a write would take some bytes now.
    pub fn has_room(&self) -> bool {
        self.0.connection().write_room() > 0
    }

    pub fn close(&self) {
        self.0.connection().close();
    }

    pub fn abort(&self) {
        self.0.connection().abort(host::now());
    }
}

impl AsyncRead for StreamIo {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let mut connection = self.0.connection();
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
        match self.0.connection().write(host::now(), bytes) {
            0 => Poll::Pending,
            count => Poll::Ready(Ok(count)),
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        self.close();
        Poll::Ready(Ok(()))
    }
}
