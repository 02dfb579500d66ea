//! An HTTP/1 proxy (RFC 9110): CONNECT, and requests with an absolute URL.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::rc::Rc;

use http_body_util::{Either, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, Uri};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::task::spawn_local;

use super::REQUEST_PATIENCE;
use crate::stack::{HostPort, Stack};

const PIPE_SIZE: usize = 64 << 10;
/// Meant for one hop only (section 7.6.1). hyper minds Transfer-Encoding itself.
const HOP_HEADERS: [&str; 6] =
    ["connection", "proxy-connection", "proxy-authorization", "keep-alive", "te", "upgrade"];

type Body = Either<Incoming, Full<Bytes>>;

pub async fn serve(stack: Rc<Stack>, client: TcpStream) {
    let service = service_fn(|request| async {
        Ok::<_, Infallible>(handle(&stack, request).await.unwrap_or_else(|error| explain(&error)))
    });
    let mut server = hyper::server::conn::http1::Builder::new();
    server
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_PATIENCE)
        .half_close(true)
        .preserve_header_case(true);
    server.serve_connection(TokioIo::new(client), service).with_upgrades().await.ok();
}

async fn handle(stack: &Rc<Stack>, mut request: Request<Incoming>) -> io::Result<Response<Body>> {
    let is_tunnel = request.method() == Method::CONNECT;
    let not_for_a_proxy = || {
        io::Error::new(ErrorKind::InvalidInput, "this is a proxy; send CONNECT, or an absolute http:// URL")
    };
    let authority =
        request.uri().authority().filter(|_| is_tunnel || request.uri().scheme_str() == Some("http"));
    let authority = authority.ok_or_else(not_for_a_proxy)?.clone();
    let host = authority.as_str().rsplit('@').next().unwrap_or_default();
    let port = match host.strip_prefix(authority.host()).and_then(|rest| rest.strip_prefix(':')) {
        None | Some("") if is_tunnel => 443,
        None | Some("") => 80,
        Some(port) => port
            .parse()
            .map_err(|_| io::Error::new(ErrorKind::InvalidInput, "the port is not a number up to 65535"))?,
    };
    let stream =
        stack.connect(&HostPort { host: authority.host().trim_matches(['[', ']']).into(), port }).await?;
    if is_tunnel {
        spawn_local(async move {
            stream.splice(TokioIo::new(hyper::upgrade::on(request).await.map_err(io::Error::other)?)).await
        });
        return Ok(Response::new(Either::Right(Full::default())));
    }

    let (ours, theirs) = tokio::io::duplex(PIPE_SIZE);
    spawn_local(stream.splice(theirs));
    let handshake = hyper::client::conn::http1::Builder::new()
        .preserve_header_case(true)
        .handshake(TokioIo::new(ours))
        .await;
    let (mut server, connection) = handshake.map_err(io::Error::other)?;
    spawn_local(connection);
    *request.uri_mut() = request.uri().path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    remove_hop_headers(request.headers_mut());
    let host = HeaderValue::from_str(host).map_err(|_| not_for_a_proxy())?;
    request.headers_mut().insert(header::HOST, host);
    let mut response = server.send_request(request).await.map_err(io::Error::other)?;
    remove_hop_headers(response.headers_mut());
    Ok(response.map(Either::Left))
}

fn remove_hop_headers(headers: &mut HeaderMap) {
    let listed = headers.get_all(header::CONNECTION).iter().filter_map(|value| value.to_str().ok());
    let named: Vec<String> =
        listed.flat_map(|names| names.split(',')).map(|name| name.trim().to_owned()).collect();
    for name in named.iter().map(String::as_str).chain(HOP_HEADERS) {
        headers.remove(name);
    }
}

fn explain(error: &io::Error) -> Response<Body> {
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
