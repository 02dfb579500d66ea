//! One exchange with an origin server, on a connection of its own.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::{pending, poll_fn};
use std::io;
use std::rc::Rc;
use std::task::{Poll, ready};

use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, Connection};
use hyper::{Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::sync::oneshot;
use tokio::task::spawn_local;

use super::body::{Ending, Relayed};
use super::headers::MAX_HEADERS;
use crate::stack::tcp::{HostSocket, Stream, StreamIo};

/// A connection that no longer speaks HTTP.
pub struct Tunnel {
    pub stream: Stream,
    /// The bytes that came behind the last message.
    pub early: Vec<u8>,
}

/// How the origin server ended a response that is not complete.
#[derive(Clone, Copy)]
pub enum Cut {
    Closed,
    Reset,
}

/// The task that keeps one exchange moving.
struct Exchange {
    io: StreamIo,
    client: Rc<HostSocket>,
    wants_upgrade: bool,
    /// Whether hyper has taken the last of the request's body.
    is_request_taken: Rc<Cell<bool>>,
}

/// Sends `request` to the origin server at the other end of `stream`, and returns its response, with the
/// tunnel that follows if that switches protocols. `handle_cut` is called if the response's body fails.
pub async fn exchange(
    request: Request<Incoming>,
    stream: Stream,
    client: Rc<HostSocket>,
    handle_cut: impl FnOnce(Cut) + 'static,
) -> io::Result<(Response<Relayed>, Option<Tunnel>)> {
    let io = StreamIo::of(&stream);
    let mut builder = Builder::new();
    builder.preserve_header_case(true).max_headers(MAX_HEADERS);
    let (mut origin, http) = builder.handshake(TokioIo::new(io.clone())).await.map_err(io::Error::other)?;

    let (end_response, response_ended) = oneshot::channel();
    let (tunnel, upgraded) = oneshot::channel();
    let wants_upgrade = request.headers().contains_key(header::UPGRADE);
    let is_request_taken = Rc::new(Cell::new(false));
    let exchange =
        Exchange { io: io.clone(), client, wants_upgrade, is_request_taken: is_request_taken.clone() };
    spawn_local(exchange.run(stream, http, response_ended, tunnel));

    let request = request.map(|body| Relayed::new(body, move |_| is_request_taken.set(true)));
    let response = origin.send_request(request).await.map_err(io::Error::other)?;
    let tunnel = match response.status() {
        StatusCode::SWITCHING_PROTOCOLS => Some(upgraded.await.map_err(io::Error::other)?),
        _ => {
            drop(upgraded);
            None
        }
    };
    let report = move |ending| {
        end_response.send(()).ok();
        if ending == Ending::Failed {
            handle_cut(if io.is_closed_in_order() { Cut::Closed } else { Cut::Reset });
        }
    };
    Ok((response.map(|body| Relayed::new(body, report)), tunnel))
}

impl Exchange {
    /// Runs hyper's connection. If the response switches protocols, `tunnel` gets the stream.
    async fn run(
        self,
        mut stream: Stream,
        mut http: Connection<TokioIo<StreamIo>, Relayed>,
        response_ended: oneshot::Receiver<()>,
        mut tunnel: oneshot::Sender<Tunnel>,
    ) {
        let io = &self.io;
        // hyper counts as done before it has written all that it holds.
        let speak_http = poll_fn(|context| match ready!(http.poll_without_shutdown(context)) {
            Ok(()) if io.is_blocked() => Poll::Pending,
            _ => Poll::Ready(()),
        });
        // hyper would wait for ever to write the rest of a request that the server has answered and reset.
        let outlast_response = async {
            response_ended.await.ok();
            poll_until(|| io.has_failed()).await;
        };
        let exchanging = async {
            tokio::select! {
                biased;
                () = speak_http => {}
                () = outlast_response => {}
                never = self.pass_fin_on(&mut tunnel) => match never {},
                never = self.pass_reset_on() => match never {},
            }
        };
        stream.run(exchanging).await;

        if self.client.has_failed() {
            io.abort();
        }
        drop(self);
        let early = http.into_parts().read_buf.to_vec();
        if let Err(Tunnel { stream, .. }) = tunnel.send(Tunnel { stream, early }) {
            stream.close().await;
        }
    }

    /// A client that has left looks like one that has half-closed, so the server gets to decide.
    async fn pass_fin_on(&self, tunnel: &mut oneshot::Sender<Tunnel>) -> Infallible {
        poll_until(|| self.is_request_taken.get()).await;
        if self.wants_upgrade {
            // Bytes for the new protocol may wait before the FIN, and a tunnel passes both on.
            tunnel.closed().await;
        }
        if self.client.wait_for_end().await.is_ok() {
            poll_until(|| !self.io.is_blocked()).await;
            self.io.close();
        }
        pending().await
    }

    async fn pass_reset_on(&self) -> Infallible {
        self.client.wait_for_failure().await;
        poll_until(|| self.io.is_stalled() || (self.is_request_taken.get() && self.io.is_delivered())).await;
        self.io.abort();
        pending().await
    }
}

/// Waits for a condition of a stream, within that stream's `run`, which polls again whenever it may have
/// changed.
async fn poll_until(condition: impl Fn() -> bool) {
    poll_fn(|_| if condition() { Poll::Ready(()) } else { Poll::Pending }).await;
}
