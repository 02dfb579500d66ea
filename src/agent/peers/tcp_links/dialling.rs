//! Opens the connection of a TCP link, directly or through the proxy.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio::time::timeout;

use super::proxy::request_tunnel;
use crate::config::{PeerProxy, Settings};
use crate::os::IpVersion;
use crate::os::udp::can_send;
use crate::packet::local_ranges;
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
    installs_routes: bool,
}

impl Dialling {
    pub fn new(local: SocketAddr, settings: &Settings) -> Self {
        Self { local, proxy: settings.peer_proxy.clone(), installs_routes: settings.install_routes }
    }

    pub async fn connect_directly(&self, to: SocketAddr) -> io::Result<TcpStream> {
        connect(self.local, to).await
    }

    pub async fn connect_through(&self, proxy: &PeerProxy, peer: &HostPort) -> io::Result<TcpStream> {
        let open_tunnel = async {
            let mut stream = self.connect_to_proxy(&proxy.server).await?;
            // This avoids TIME_WAIT, which would block the next attempt.
            stream.set_zero_linger()?;
            request_tunnel(&mut stream, proxy, peer).await?;
            Ok(stream)
        };
        timeout(PROXY_TIMEOUT, open_tunnel).await?
    }

    async fn connect_to_proxy(&self, server: &HostPort) -> io::Result<TcpStream> {
        let mut outcome = Err(io::Error::other("it has no address of the IP version that `listen` has"));
        for address in lookup_host((server.host.as_str(), server.port)).await? {
            // One port allows only one connection to the proxy. Any other port is routed like the host's own
            // traffic, and so must not be used where that would lead into the mesh.
            let may_use_any_port =
                !self.installs_routes || local_ranges().any(|range| range.contains(address.ip()));
            if may_use_any_port {
                outcome =
                    connect(SocketAddr::new(IpVersion::of(address.ip()).unspecified(), ANY_PORT), address)
                        .await;
            } else if can_send(self.local, address.ip()) {
                outcome = connect(self.local, address).await.map_err(|error| match error.kind() {
                    ErrorKind::AddrNotAvailable => io::Error::other(
                        "with installed routes, a proxy at a public address carries only one link",
                    ),
                    _ => error,
                });
            }
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }
}

/// Makes a socket on the node's own port. The connections that we dial use that port too, since it is by
/// their source port that the installed routes keep them out of the overlay.
pub fn bound_socket(local: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(local), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(true)?;
    socket.set_nonblocking(true)?;
    if local.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&local.into())?;
    Ok(socket)
}

async fn connect(local: SocketAddr, to: SocketAddr) -> io::Result<TcpStream> {
    let to = match (local, to) {
        (SocketAddr::V6(_), SocketAddr::V4(to)) => (to.ip().to_ipv6_mapped(), to.port()).into(),
        _ => to,
    };
    let socket = TcpSocket::from_std_stream(bound_socket(local)?.into());
    timeout(CONNECT_TIMEOUT, socket.connect(to)).await?
}
