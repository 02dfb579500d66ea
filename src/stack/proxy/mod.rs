//! A SOCKS5 proxy and an HTTP proxy on one port, told apart by a client's first byte.

mod http;
mod socks;

use std::rc::Rc;
use std::time::Duration;

use tokio::net::TcpStream;

use super::sockets::io_timeout;
use super::tcp::{HostSocket, Preface, Stream, splice};
use super::udp_relay::RelayParts;

/// A client has this long for its first byte, and as long again for its request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const SOCKS4_VERSION: u8 = 4;
const SOCKS5_VERSION: u8 = 5;

/// Serves one client until its connection ends.
pub async fn serve(parts: Rc<RelayParts>, client: TcpStream) {
    // The box frees the memory that only the request needs.
    if let Some((stream, client, preface)) = Box::pin(negotiate(parts, client)).await {
        splice(stream, client, preface).await;
    }
}

/// Serves the client up to the point where it is to be spliced to a stream, if it ever is.
async fn negotiate(
    parts: Rc<RelayParts>,
    mut client: TcpStream,
) -> Option<(Stream, Rc<HostSocket>, Preface)> {
    let mut first = [0];
    let Ok(1) = io_timeout(REQUEST_TIMEOUT, client.peek(&mut first)).await else { return None };
    match first[0] {
        SOCKS5_VERSION => {
            let stream = socks::serve(parts, &mut client, REQUEST_TIMEOUT).await.ok()??;
            Some((stream, Rc::new(HostSocket::new(client)), Preface::default()))
        }
        // SOCKS4 is turned away here, because its request has no line end for the HTTP parser to stop at.
        SOCKS4_VERSION => None,
        _ => {
            let client = Rc::new(HostSocket::new(client));
            let (stream, preface) = http::serve(&parts.dialer, &client, REQUEST_TIMEOUT).await?;
            Some((stream, client, preface))
        }
    }
}
