//! Binds the host's sockets for the stack's proxy, DNS server and port forwards.

use std::net::{SocketAddr, TcpListener, UdpSocket};

use anyhow::{Context, Result};
use socket2::SockRef;
use tracing::warn;

use crate::stack::{Listeners, Protocol, Settings};

/// The standard library's backlog of 128 is too short for a burst of connections.
const LISTEN_BACKLOG: i32 = 4096;

/// Binds every socket that the settings ask for. Call it while the node may still bind any port.
pub fn bind_listeners(settings: &Settings) -> Result<Listeners> {
    let mut listeners = Listeners::default();
    if let Some(proxy) = settings.proxy {
        if !proxy.ip().is_loopback() {
            warn!(
                "the proxy asks for no password, so whoever can reach {proxy} can use the mesh as this node"
            );
        }
        listeners.proxy = Some(bind_tcp("proxy", proxy)?);
    }
    if let Some(dns) = settings.dns {
        listeners.dns = Some((bind_udp("dns", dns)?, bind_tcp("dns", dns)?));
    }
    for forward in &settings.forwards {
        if forward.protocol == Protocol::Tcp {
            listeners.tcp_forwards.push((bind_tcp("forwards", forward.listen)?, forward.to.clone()));
        } else {
            listeners.udp_forwards.push((bind_udp("forwards", forward.listen)?, forward.to.clone()));
        }
    }
    Ok(listeners)
}

fn bind_tcp(key: &str, address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).with_context(|| cannot_listen(key, address))?;
    SockRef::from(&listener).listen(LISTEN_BACKLOG).with_context(|| cannot_listen(key, address))?;
    Ok(listener)
}

fn bind_udp(key: &str, address: SocketAddr) -> Result<UdpSocket> {
    UdpSocket::bind(address).with_context(|| cannot_listen(key, address))
}

/// Returns the error's text, which names the configuration `key` that asked for the address.
fn cannot_listen(key: &str, address: SocketAddr) -> String {
    format!("cannot listen on {address}; change `{key}`")
}
