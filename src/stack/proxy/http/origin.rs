//! One exchange with an origin server, on a connection of its own.

use std::future::{pending, poll_fn};
use std::io;
use std::rc::Rc;
use std::task::Poll;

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
    stream: Stream,
    client: Rc<HostSocket>,
    wants_upgrade: bool,
    /// These resolve when hyper has taken the last of the request's body, and of the response's.
    request_ended: oneshot::Receiver<Ending>,
    response_ended: oneshot::Receiver<()>,
    /// This takes the connection, if the response has switched protocols.
    tunnel: oneshot::Sender<Tunnel>,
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

    let (end_request, request_ended) = oneshot::channel();
    let (end_response, response_ended) = oneshot::channel();
    let (tunnel, upgraded) = oneshot::channel();
    let wants_upgrade = request.headers().contains_key(header::UPGRADE);
    spawn_local(Exchange { stream, client, wants_upgrade, request_ended, response_ended, tunnel }.run(http));

    let request = request.map(|body| Relayed::new(body, |ending| _ = end_request.send(ending)));
    let response = origin.send_request(request).await.map_err(io::Error::other)?;
    let tunnel = match response.status() {
        StatusCode::SWITCHING_PROTOCOLS => Some(upgraded.await.map_err(io::Error::other)?),
        _ => {
            drop(upgraded);
            None
        }
    };
    let report = move |ending| {
        drop::<oneshot::Sender<()>>(end_response);
        if ending == Ending::Failed {
            handle_cut(if io.is_closed_in_order() { Cut::Closed } else { Cut::Reset });
        }
    };
    Ok((response.map(|body| Relayed::new(body, report)), tunnel))
}

impl Exchange {
    async fn run(self, mut http: Connection<TokioIo<StreamIo>, Relayed>) {
        let Self { mut stream, client, wants_upgrade, request_ended, response_ended, tunnel } = self;
        let io = StreamIo::of(&stream);
        let follow_client = async {
            request_ended.await.ok();
            let ending = client.wait_for_end().await;
            poll_until(|| io.has_room() || io.has_failed()).await;
            // A client that has left looks like one that has half-closed, so the server gets to decide.
            if ending.is_ok() && !wants_upgrade {
                io.close()
            } else {
                io.abort()
            }
            pending().await
        };
        // hyper would wait for ever to write the rest of a request that the server has answered and reset.
        let outlast_response = async {
            response_ended.await.ok();
            poll_until(|| io.has_failed()).await;
        };
        let exchanging = async {
            tokio::select! {
                biased;
                outcome = poll_fn(|context| http.poll_without_shutdown(context)) => outcome.is_ok(),
                never = follow_client => never,
                () = outlast_response => false,
            }
        };
        let is_complete = stream.run(exchanging).await;
        drop(client);

        let early = http.into_parts().read_buf.to_vec();
        let unwanted = if is_complete {
            tunnel.send(Tunnel { stream, early }).err()
        } else {
            Some(Tunnel { stream, early })
        };
        if let Some(Tunnel { stream, .. }) = unwanted {
            stream.close().await;
        }
    }
}

/// Waits for a condition of a stream, within that stream's `run`, which polls again whenever it may have changed.
async fn poll_until(condition: impl Fn() -> bool) {
    poll_fn(|_| if condition() { Poll::Ready(()) } else { Poll::Pending }).await;
}
