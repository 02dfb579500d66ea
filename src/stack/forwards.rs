//! Port forwards: local ports that lead to a fixed place in the mesh or beyond a gateway.

use std::rc::Rc;

use tokio::net::{TcpStream, UdpSocket};
use tracing::debug;

use super::HostPort;
use super::dial::Dialer;
use super::udp_relay::{RelayConfig, UdpRelay};

/// Connects one client to `target`. If that fails, the client's connection is reset.
pub async fn serve_tcp(dialer: Rc<Dialer>, client: TcpStream, target: HostPort) {
    match dialer.connect_tcp(&target).await {
        Ok(stream) => stream.splice_with_socket(client).await,
        Err(error) => {
            debug!("cannot forward to {target}: {error}");
            client.set_zero_linger().ok();
        }
    }
}

/// Relays the datagrams of all clients of `socket` to `target`, with a flow for each client.
/// It never returns.
pub async fn serve_udp(dialer: Rc<Dialer>, config: RelayConfig, socket: UdpSocket, target: HostPort) {
    let no_reply_header = |_| Vec::new();
    let mut relay = UdpRelay::new(dialer, config, socket, no_reply_header);
    loop {
        if let Ok((payload, client)) = relay.receive().await {
            let key = client;
            relay.send(key, client, &target, payload);
        }
    }
}
