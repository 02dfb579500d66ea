//! What the proxy reads from a message's head, and what it changes there (RFC 9110 section 7.6).

use std::io::{self, ErrorKind};

use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::http::uri::Authority;
use hyper::{Request, Uri};

use crate::stack::HostPort;

/// A message may have this many header fields. hyper's own limit on their size, 408 KiB, applies too.
pub const MAX_HEADERS: usize = 1024;
/// These headers are meant for one hop only (section 7.6.1). hyper handles Transfer-Encoding itself.
const HOP_BY_HOP_HEADERS: [&str; 6] =
    ["connection", "proxy-connection", "proxy-authorization", "keep-alive", "te", "upgrade"];

/// The host and port of `authority`.
/// The port is parsed here because `Authority` takes an invalid one for none.
pub fn target_of(authority: &Authority, default_port: u16) -> io::Result<HostPort> {
    let after_host = without_userinfo(authority).strip_prefix(authority.host());
    let port = match after_host.and_then(|rest| rest.strip_prefix(':')) {
        None | Some("") => default_port,
        Some(port) => port
            .parse()
            .map_err(|_| io::Error::new(ErrorKind::InvalidInput, "the port is not a number up to 65535"))?,
    };
    Ok(HostPort { host: authority.host().trim_matches(['[', ']']).into(), port })
}

/// Makes `request` one for the origin server at `authority`, which expects only the path in the request line,
/// and the host in a header (RFC 9112 section 3.2).
pub fn address_to_origin<B>(request: &mut Request<B>, authority: &Authority) -> io::Result<()> {
    *request.uri_mut() = request.uri().path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    let host = HeaderValue::from_str(without_userinfo(authority)).map_err(|_| not_a_proxy_request())?;
    remove_hop_by_hop_headers(request.headers_mut());
    request.headers_mut().insert(header::HOST, host);
    Ok(())
}

/// Removes the standard hop-by-hop headers, and those that the Connection header names.
/// A change of protocol, as to WebSocket, is asked of the next hop in turn (section 7.8).
pub fn remove_hop_by_hop_headers(headers: &mut HeaderMap) {
    let lists = headers.get_all(header::CONNECTION).iter().filter_map(|value| value.to_str().ok());
    let named: Vec<String> =
        lists.flat_map(|list| list.split(',')).map(|name| name.trim().to_ascii_lowercase()).collect();
    let is_upgrade = named.iter().any(|name| name == header::UPGRADE.as_str());
    let upgrade = headers.get(header::UPGRADE).filter(|_| is_upgrade).cloned();
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP_HEADERS) {
        headers.remove(name);
    }
    if let Some(protocols) = upgrade {
        headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(header::UPGRADE, protocols);
    }
}

pub fn not_a_proxy_request() -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, "this is a proxy; send CONNECT, or an absolute http:// URL")
}

fn without_userinfo(authority: &Authority) -> &str {
    authority.as_str().rsplit('@').next().unwrap_or_default()
}
