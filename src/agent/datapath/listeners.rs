//! Binds the host's sockets for the stack's proxy, DNS servers and port forwards.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};

use anyhow::{Context, Result};
use socket2::SockRef;
use tracing::warn;

use crate::agent::host::DnsPorts;
use crate::config::{NameService, Settings};
use crate::stack::{Listeners, Protocol, View};

/// The standard library's backlog of 128 is too short for a burst of connections.
const LISTEN_BACKLOG: i32 = 4096;

/// A port that is free for UDP may be taken for TCP, so this many are tried.
const FREE_PORT_ATTEMPTS: usize = 16;

/// The bound sockets. The stack gets duplicates, so that a change of the settings can keep a socket open.
#[derive(Default)]
pub struct BoundSockets {
    tcp: BTreeMap<SocketAddr, TcpListener>,
    udp: BTreeMap<SocketAddr, UdpSocket>,
    /// The ports of the DNS server that systemd-resolved and the host's redirected queries use.
    pub host_dns: Option<DnsPorts>,
}

impl BoundSockets {
    /// Returns the sockets that `settings` ask for, with their duplicates. Those that are bound already are
    /// reused. Once the node has given up its privileges, a low port can no longer be bound.
    pub fn rebind(&self, settings: &Settings) -> Result<(Self, Listeners)> {
        let mut next = Self::default();
        let mut listeners = Listeners::default();
        if let Some(proxy) = settings.stack.proxy {
            if !proxy.ip().is_loopback() && !self.tcp.contains_key(&proxy) {
                warn!(
                    "the proxy asks for no password, so whoever can reach {proxy} can use the mesh as this node"
                );
            }
            listeners.proxy = Some(next.add_tcp(self, proxy).with_context(|| cannot_listen("proxy", proxy))?);
        }
        if let Some(dns) = settings.stack.dns {
            listeners
                .dns
                .push(next.add_dns(self, dns, View::Mesh).with_context(|| cannot_listen("dns", dns))?);
        }
        for forward in &settings.stack.forwards {
            let failure = || cannot_listen("forwards", forward.listen);
            if forward.protocol == Protocol::Tcp {
                listeners
                    .tcp_forwards
                    .push((next.add_tcp(self, forward.listen).with_context(failure)?, forward.to.clone()));
            } else {
                listeners
                    .udp_forwards
                    .push((next.add_udp(self, forward.listen).with_context(failure)?, forward.to.clone()));
            }
        }
        if settings.all_traffic || matches!(settings.names, NameService::Auto | NameService::Resolved) {
            next.add_host_dns(self, &mut listeners);
        }
        Ok((next, listeners))
    }

    /// A host whose loopback is down gets no server, and one without IPv6 gets only one.
    fn add_host_dns(&mut self, earlier: &Self, listeners: &mut Listeners) {
        let mut serve_at = |address: IpAddr, port: Option<u16>| {
            let attempt = |_| {
                let port =
                    port.or_else(|| Some(UdpSocket::bind((address, 0)).ok()?.local_addr().ok()?.port()))?;
                listeners.dns.push(self.add_dns(earlier, SocketAddr::new(address, port), View::Host).ok()?);
                Some(port)
            };
            (0..FREE_PORT_ATTEMPTS).find_map(attempt)
        };
        let ipv4 = serve_at(Ipv4Addr::LOCALHOST.into(), earlier.host_dns.map(|ports| ports.ipv4));
        let ipv6 = serve_at(Ipv6Addr::LOCALHOST.into(), earlier.host_dns.and_then(|ports| ports.ipv6));
        self.host_dns = ipv4.map(|ipv4| DnsPorts { ipv4, ipv6 });
    }

    fn add_dns(
        &mut self,
        earlier: &Self,
        address: SocketAddr,
        view: View,
    ) -> io::Result<(UdpSocket, TcpListener, View)> {
        let listener = self.add_tcp(earlier, address)?;
        Ok((self.add_udp(earlier, address)?, listener, view))
    }

    fn add_tcp(&mut self, earlier: &Self, address: SocketAddr) -> io::Result<TcpListener> {
        let listener = match earlier.tcp.get(&address).filter(|_| !self.tcp.contains_key(&address)) {
            Some(listener) => listener.try_clone()?,
            None => TcpListener::bind(address).map_err(|error| blame(error, address, &earlier.tcp))?,
        };
        SockRef::from(&listener).listen(LISTEN_BACKLOG)?;
        self.tcp.insert(address, listener.try_clone()?);
        Ok(listener)
    }

    fn add_udp(&mut self, earlier: &Self, address: SocketAddr) -> io::Result<UdpSocket> {
        let socket = match earlier.udp.get(&address).filter(|_| !self.udp.contains_key(&address)) {
            Some(socket) => socket.try_clone()?,
            None => UdpSocket::bind(address).map_err(|error| blame(error, address, &earlier.udp))?,
        };
        self.udp.insert(address, socket.try_clone()?);
        Ok(socket)
    }
}

/// Marks the error as ResourceBusy if it is one of our own `earlier` sockets that has the port.
fn blame<T>(error: io::Error, address: SocketAddr, earlier: &BTreeMap<SocketAddr, T>) -> io::Error {
    let is_ours = earlier.keys().any(|bound| bound.port() == address.port() && *bound != address);
    if is_ours && error.kind() == ErrorKind::AddrInUse { ErrorKind::ResourceBusy.into() } else { error }
}

/// Whether a node that has just been started might bind what [`BoundSockets::rebind`] could not.
pub fn may_bind_after_restart(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ResourceBusy))
}

/// Returns the error's text, which names the configuration `key` that asked for the address.
fn cannot_listen(key: &str, address: SocketAddr) -> String {
    format!("cannot listen on {address}; change `{key}`")
}
