//! A body on its way from one of hyper's connections to the other.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use hyper::body::{Body, Bytes, Frame, Incoming, SizeHint};

/// Passes a body on, and tells its owner when it has no more.
///
/// When a body fails, hyper drops the bytes that it has buffered, and closes in order. So this one never
/// fails: it stops for good, and its owner passes the real ending on once those bytes have gone.
pub struct Relayed {
    body: Incoming,
    /// It is called once: at a failure, or else when this is dropped.
    report: Option<Box<dyn FnOnce(Ending)>>,
}

/// Why a body has no more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// It is complete, or no longer wanted.
    Dropped,
    Failed,
}

impl Relayed {
    pub fn new(body: Incoming, report: impl FnOnce(Ending) + 'static) -> Self {
        Self { body, report: Some(Box::new(report)) }
    }

    fn report(&mut self, ending: Ending) {
        self.report.take().into_iter().for_each(|report| report(ending));
    }
}

impl Body for Relayed {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        if self.report.is_none() {
            return Poll::Pending;
        }
        match ready!(Pin::new(&mut self.body).poll_frame(context)).transpose() {
            Ok(frame) => Poll::Ready(frame.map(Ok)),
            Err(_) => {
                self.report(Ending::Failed);
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Relayed {
    fn drop(&mut self) {
        self.report(Ending::Dropped);
    }
}
