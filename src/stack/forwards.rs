//! Port forwards: local ports that lead to a fixed place in the mesh or beyond a gateway.

use std::rc::Rc;

use tokio::net::{TcpStream, UdpSocket};
use tracing::debug;

use super::HostPort;
use super::dial::Dialer;
use super::tcp::{HostSocket, Preface, splice};
use super::udp_relay::{RelayParts, UdpRelay};

/// Connects one client to `target`. If that fails, the client's connection is reset.
pub async fn serve_tcp(dialer: Rc<Dialer>, client: TcpStream, target: Rc<HostPort>) {
    let client = Rc::new(HostSocket::new(client));
    match dialer.connect_tcp(&target).await {
        Ok(stream) => splice(stream, client, Preface::default()).await,
        Err(error) => debug!("cannot forward to {target}: {error}"),
    }
}

/// Relays the datagrams of all clients of `socket` to `target`. It never returns.
pub async fn serve_udp(parts: Rc<RelayParts>, socket: UdpSocket, target: HostPort) {
    let no_reply_header = |_| Vec::new();
    let mut relay = UdpRelay::new(parts, socket, no_reply_header);
    loop {
        if let Ok((payload, client)) = relay.receive().await {
            relay.send(client, &target, &payload);
        }
    }
}
