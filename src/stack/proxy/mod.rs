//! A SOCKS5 proxy and an HTTP proxy on one port, told apart by a client's first byte.

mod http;
mod socks;

use std::rc::Rc;
use std::time::Duration;

use tokio::net::TcpStream;

use super::dial::Dialer;
use super::sockets::io_timeout;
use super::udp_relay::RelayConfig;

/// A client has this long for its first byte, and as long again for its request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const SOCKS4_VERSION: u8 = 4;
const SOCKS5_VERSION: u8 = 5;

/// Serves one client until its connection ends.
pub async fn serve(dialer: Rc<Dialer>, udp_relays: RelayConfig, client: TcpStream) {
    let mut first = [0];
    let Ok(1) = io_timeout(REQUEST_TIMEOUT, client.peek(&mut first)).await else { return };
    match first[0] {
        SOCKS5_VERSION => {
            socks::serve(dialer, udp_relays, client, REQUEST_TIMEOUT).await.ok();
        }
        // SOCKS4 is turned away here, because its request has no line end for the HTTP parser to stop at.
        SOCKS4_VERSION => {}
        _ => http::serve(dialer, client, REQUEST_TIMEOUT).await,
    }
}
