//! An HTTP/1 proxy (RFC 9110), which serves CONNECT and requests with an absolute URL.
//!
//! hyper reads and writes the messages. How a connection ends is decided here, since hyper would turn every
//! reset into an orderly close.

mod body;
mod client_io;
mod headers;
mod origin;

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use http_body_util::{Either, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};

use self::body::Relayed;
use self::client_io::ClientIo;
use self::headers::{MAX_HEADERS, not_a_proxy_request, target_of};
use self::origin::{Cut, Tunnel};
use crate::stack::dial::Dialer;
use crate::stack::tcp::{HostSocket, Preface, Stream, close_once_sent, reset_once_delivered};

const HTTP_PORT: u16 = 80;
const HTTPS_PORT: u16 = 443;

/// The body of the origin server's response, or of the proxy's own.
type Body = Either<Relayed, Full<Bytes>>;

/// One client's connection.
struct Session<'a> {
    dialer: &'a Dialer,
    client: &'a Rc<HostSocket>,
    /// What follows the current response, if that is a tunnel.
    tunnel: RefCell<Option<Tunnel>>,
    /// How the origin server cut the current response short, if it has.
    cut: Rc<Cell<Option<Cut>>>,
}

/// Serves one client's requests. If the last opens a tunnel, this returns what the client is to be spliced
/// to.
pub async fn serve(
    dialer: &Dialer,
    client: &Rc<HostSocket>,
    request_timeout: Duration,
) -> Option<(Stream, Preface)> {
    let session = &Session { dialer, client, tunnel: RefCell::default(), cut: Rc::default() };
    let service = service_fn(|request| {
        Box::pin(async move {
            Ok::<_, Infallible>(session.handle(request).await.unwrap_or_else(|error| error_response(&error)))
        })
    });
    let is_blocked = Cell::new(false);
    let mut http = Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(request_timeout)
        .half_close(true)
        .preserve_header_case(true)
        .max_headers(MAX_HEADERS)
        .serve_connection(TokioIo::new(ClientIo { socket: client, is_blocked: &is_blocked }), service);
    let serving = poll_fn(|context| {
        let is_done = match http.poll_without_shutdown(context) {
            Poll::Ready(Err(_)) => return Poll::Ready(()),
            Poll::Ready(Ok(())) => true,
            Poll::Pending => session.cut.get().is_some(),
        };
        // hyper counts as done before it has written all that it holds.
        if is_done && !is_blocked.get() { Poll::Ready(()) } else { Poll::Pending }
    });
    serving.await;

    let from_socket = http.into_parts().read_buf.to_vec();
    if let Some(Tunnel { stream, early }) = session.tunnel.take() {
        return Some((stream, Preface { from_socket, from_stream: early }));
    }
    match session.cut.get() {
        Some(Cut::Reset) => reset_once_delivered(client).await,
        Some(Cut::Closed) | None => close_once_sent(client).await,
    }
    None
}

impl Session<'_> {
    async fn handle(&self, mut request: Request<Incoming>) -> io::Result<Response<Body>> {
        let authority = request.uri().authority().cloned().ok_or_else(not_a_proxy_request)?;
        if request.method() == Method::CONNECT {
            let stream = self.dialer.connect_tcp(&target_of(&authority, HTTPS_PORT)?).await?;
            self.tunnel.replace(Some(Tunnel { stream, early: Vec::new() }));
            return Ok(Response::new(Either::Right(Full::default())));
        }
        if !matches!(request.uri().scheme_str(), Some("http" | "ws")) {
            return Err(not_a_proxy_request());
        }
        headers::address_to_origin(&mut request, &authority)?;
        let stream = self.dialer.connect_tcp(&target_of(&authority, HTTP_PORT)?).await?;
        let cut = self.cut.clone();
        let (mut response, tunnel) =
            origin::exchange(request, stream, self.client.clone(), move |how| cut.set(Some(how))).await?;
        self.tunnel.replace(tunnel);
        headers::remove_hop_by_hop_headers(response.headers_mut());
        Ok(response.map(Either::Left))
    }
}

fn error_response(error: &io::Error) -> Response<Body> {
    let mut response = Response::new(Either::Right(format!("tunhop: {error}\n").into()));
    *response.status_mut() = match error.kind() {
        ErrorKind::InvalidInput => StatusCode::BAD_REQUEST,
        ErrorKind::TimedOut => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::BAD_GATEWAY,
    };
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}
