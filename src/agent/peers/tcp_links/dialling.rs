//! Opens the connection of a TCP link, directly or through the proxy.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use super::proxy::request_tunnel;
use crate::agent::datapath::Shared;
use crate::config::{PeerProxy, Settings};
use crate::os::datagrams::can_send;
use crate::os::{IpVersion, tcp};
use crate::packet::is_local;
use crate::stack::HostPort;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// A proxy has a name to look up and a connection of its own to make.
const PROXY_TIMEOUT: Duration = Duration::from_secs(15);
const ANY_PORT: u16 = 0;

/// How this node dials.
pub struct Dialling {
    /// The node's UDP address, which every TCP socket is bound to as well, if it can be.
    local: SocketAddr,
    pub proxy: Option<PeerProxy>,
}

impl Dialling {
    pub fn new(local: SocketAddr, settings: &Settings) -> Self {
        Self { local, proxy: settings.peer_proxy.clone() }
    }

    pub async fn connect_directly(&self, to: SocketAddr) -> io::Result<TcpStream> {
        connect_from(self.local, to).await
    }

    pub async fn connect_through(
        &self,
        proxy: &PeerProxy,
        shared: &Shared,
        peer: &HostPort,
    ) -> io::Result<TcpStream> {
        let open_tunnel = async {
            let mut stream = self.connect_to_any(shared).await?;
            // This avoids TIME_WAIT, which would block the next attempt.
            stream.set_zero_linger()?;
            request_tunnel(&mut stream, proxy, peer).await?;
            Ok(stream)
        };
        timeout(PROXY_TIMEOUT, open_tunnel).await?
    }

    async fn connect_to_any(&self, shared: &Shared) -> io::Result<TcpStream> {
        let mut outcome = Err(io::Error::other("its name has not resolved"));
        for address in shared.tcp_links.proxy_addresses() {
            outcome = self.connect_to_proxy(address, shared).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Installed routes never lead the node's own port into the mesh, but one port allows only one connection
    /// to the proxy. Any other is routed like the host's own traffic, and so can reach only a private
    /// address.
    async fn connect_to_proxy(&self, address: SocketAddr, shared: &Shared) -> io::Result<TcpStream> {
        let installs_routes = shared.installs_routes.load(Relaxed);
        if installs_routes && can_send(self.local, address.ip()) {
            match connect_from(self.local, address).await {
                Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {}
                outcome => return outcome,
            }
        }
        if installs_routes && !is_local(address.ip()) {
            return Err(io::Error::other(
                "with installed routes, a proxy at a public address carries only one link, of the IP \
                 version that `listen` has",
            ));
        }
        connect_from(SocketAddr::new(IpVersion::of(address.ip()).unspecified(), ANY_PORT), address).await
    }
}

/// Makes a socket on the node's own port. The connections that we dial use that port too, since it is by
/// their source port that the installed routes keep them out of the overlay.
pub fn bound_socket(local: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(local), Type::STREAM, None)?;
    tcp::share_port(&socket)?;
    socket.set_nonblocking(true)?;
    if local.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&local.into())?;
    Ok(socket)
}

pub async fn connect_from(local: SocketAddr, to: SocketAddr) -> io::Result<TcpStream> {
    let to = match (local, to) {
        (SocketAddr::V6(_), SocketAddr::V4(to)) => (to.ip().to_ipv6_mapped(), to.port()).into(),
        _ => to,
    };
    let socket = TcpSocket::from_std_stream(bound_socket(local)?.into());
    timeout(CONNECT_TIMEOUT, socket.connect(to)).await?
}
