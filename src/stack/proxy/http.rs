//! An HTTP/1 proxy (RFC 9110), which serves CONNECT and requests with an absolute URL.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::Duration;

use http_body_util::{Either, Full};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1 as client;
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::http::uri::Authority;
use hyper::server::conn::http1 as server;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, Uri};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::task::spawn_local;

use crate::stack::HostPort;
use crate::stack::dial::Dialer;
use crate::stack::tcp::Stream;

const HTTP_PORT: u16 = 80;
const HTTPS_PORT: u16 = 443;
/// The size of the pipe between hyper's client and a connection into the mesh.
const PIPE_SIZE: usize = 64 << 10;
/// These headers are meant for one hop only (section 7.6.1). hyper handles Transfer-Encoding itself.
const HOP_BY_HOP_HEADERS: [&str; 6] =
    ["connection", "proxy-connection", "proxy-authorization", "keep-alive", "te", "upgrade"];

/// The body of the origin server's response, or of the proxy's own.
type Body = Either<Incoming, Full<Bytes>>;

/// Serves one client's requests.
pub async fn serve(dialer: Rc<Dialer>, client: TcpStream, request_timeout: Duration) {
    let service = service_fn(|request| async {
        let response = handle(&dialer, request).await.unwrap_or_else(|error| error_response(&error));
        Ok::<_, Infallible>(response)
    });
    let mut builder = server::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(request_timeout)
        .half_close(true)
        .preserve_header_case(true);
    builder.serve_connection(TokioIo::new(client), service).with_upgrades().await.ok();
}

async fn handle(dialer: &Dialer, request: Request<Incoming>) -> io::Result<Response<Body>> {
    let authority = request.uri().authority().cloned().ok_or_else(not_a_proxy_request)?;
    if request.method() == Method::CONNECT {
        let stream = dialer.connect_tcp(&target_of(&authority, HTTPS_PORT)?).await?;
        spawn_local(tunnel(request, stream));
        Ok(Response::new(Either::Right(Full::default())))
    } else if request.uri().scheme_str() == Some("http") {
        let stream = dialer.connect_tcp(&target_of(&authority, HTTP_PORT)?).await?;
        forward(request, &authority, stream).await
    } else {
        Err(not_a_proxy_request())
    }
}

/// Splices the client's connection to `stream`, once the response to its CONNECT has gone.
async fn tunnel(request: Request<Incoming>, stream: Stream) -> io::Result<()> {
    let client = hyper::upgrade::on(request).await.map_err(io::Error::other)?;
    stream.splice(TokioIo::new(client)).await
}

/// Sends `request` to the origin server at the other end of `stream`, and returns its response.
async fn forward(
    mut request: Request<Incoming>,
    authority: &Authority,
    stream: Stream,
) -> io::Result<Response<Body>> {
    let (hyper_end, stream_end) = tokio::io::duplex(PIPE_SIZE);
    spawn_local(stream.splice(stream_end));
    let handshake =
        client::Builder::new().preserve_header_case(true).handshake(TokioIo::new(hyper_end)).await;
    let (mut origin, connection) = handshake.map_err(io::Error::other)?;
    spawn_local(connection);

    // An origin server expects only the path in the request line, and the host in a header (RFC 9112 section
    // 3.2).
    *request.uri_mut() = request.uri().path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    remove_hop_by_hop_headers(request.headers_mut());
    let host = HeaderValue::from_str(without_userinfo(authority)).map_err(|_| not_a_proxy_request())?;
    request.headers_mut().insert(header::HOST, host);

    let mut response = origin.send_request(request).await.map_err(io::Error::other)?;
    remove_hop_by_hop_headers(response.headers_mut());
    Ok(response.map(Either::Left))
}

/// The host and port of `authority`.
/// The port is parsed here because `Authority` takes an invalid one for none.
fn target_of(authority: &Authority, default_port: u16) -> io::Result<HostPort> {
    let after_host = without_userinfo(authority).strip_prefix(authority.host());
    let port = match after_host.and_then(|rest| rest.strip_prefix(':')) {
        None | Some("") => default_port,
        Some(port) => port
            .parse()
            .map_err(|_| io::Error::new(ErrorKind::InvalidInput, "the port is not a number up to 65535"))?,
    };
    Ok(HostPort { host: authority.host().trim_matches(['[', ']']).into(), port })
}

fn without_userinfo(authority: &Authority) -> &str {
    authority.as_str().rsplit('@').next().unwrap_or_default()
}

/// Removes the standard hop-by-hop headers, and those that the Connection header names.
fn remove_hop_by_hop_headers(headers: &mut HeaderMap) {
    let lists = headers.get_all(header::CONNECTION).iter().filter_map(|value| value.to_str().ok());
    let named: Vec<String> =
        lists.flat_map(|list| list.split(',')).map(|name| name.trim().to_owned()).collect();
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP_HEADERS) {
        headers.remove(name);
    }
}

fn not_a_proxy_request() -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, "this is a proxy; send CONNECT, or an absolute http:// URL")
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
