//! Flows that start at this node. None of them ever uses the host's own uplink or resolver,
//! unless this node is the gateway that they lead to.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::flows::{Flow, Lease};
use super::tcp::Stream;
use super::{HostPort, Protocol, Stack, packet};

/// Datagrams that wait for one flow's task.
pub const DATAGRAM_BACKLOG: usize = 128;
const CONNECT_PATIENCE: Duration = Duration::from_secs(30);
/// For an address that is not a name's last.
const FALLBACK_PATIENCE: Duration = Duration::from_secs(4);

/// A UDP flow into the mesh.
pub struct Datagrams {
    lease: Lease,
    replies: mpsc::Receiver<io::Result<Vec<u8>>>,
}

impl Datagrams {
    pub fn remote(&self) -> SocketAddr {
        self.lease.key.remote
    }

    pub fn send(&self, payload: &[u8]) {
        self.lease.stack.send_built(packet::udp(self.lease.key, payload));
    }

    pub async fn receive(&mut self) -> io::Result<Vec<u8>> {
        self.replies.recv().await.unwrap_or_else(|| Err(ErrorKind::BrokenPipe.into()))
    }
}

impl Stack {
    /// Tries each address of `to` in turn.
    pub(super) async fn connect(self: &Rc<Self>, to: &HostPort) -> io::Result<Stream> {
        let (addresses, mut failure) = (self.routable(to).await?, None);
        for (index, &address) in addresses.iter().enumerate() {
            let patience = if index + 1 == addresses.len() { CONNECT_PATIENCE } else { FALLBACK_PATIENCE };
            let lease = self.originate(Protocol::Tcp, address, Flow::Opening)?;
            match timeout(patience, Stream::connect(lease))
                .await
                .unwrap_or_else(|elapsed| Err(elapsed.into()))
            {
                Ok(stream) => return Ok(stream),
                Err(error) => drop(failure.get_or_insert(error)),
            }
        }
        Err(failure.unwrap_or(ErrorKind::NetworkUnreachable.into()))
    }

    pub(super) async fn open_udp(self: &Rc<Self>, to: &HostPort) -> io::Result<Datagrams> {
        self.open_udp_to(self.routable(to).await?[0])
    }

    pub(super) fn open_udp_to(self: &Rc<Self>, remote: SocketAddr) -> io::Result<Datagrams> {
        let (sender, replies) = mpsc::channel(DATAGRAM_BACKLOG);
        Ok(Datagrams { lease: self.originate(Protocol::Udp, remote, Flow::Datagrams(sender))?, replies })
    }

    /// The addresses of `to` that the mesh leads to: at least one.
    async fn routable(self: &Rc<Self>, to: &HostPort) -> io::Result<Vec<SocketAddr>> {
        let addresses = match to.host.parse::<IpAddr>() {
            Ok(address) => vec![address.to_canonical()],
            Err(_) => self.resolve(&to.host).await?,
        };
        let book = self.wire.book();
        let has_family =
            |address: &IpAddr| book.own.addresses().any(|own| own.is_ipv4() == address.is_ipv4());
        let routable = addresses
            .into_iter()
            .filter(has_family)
            .filter(|&address| book.is_own(address) || book.destination(address).is_ok());
        let routable: Vec<SocketAddr> = routable.map(|address| (address, to.port).into()).collect();
        if routable.is_empty() || to.port == 0 {
            return Err(io::Error::new(
                ErrorKind::NetworkUnreachable,
                "no member or gateway leads there; see `tunhop status`",
            ));
        }
        Ok(routable)
    }
}

/// A socket of the host's that talks only to `target`.
pub async fn host_udp(target: SocketAddr) -> io::Result<UdpSocket> {
    let any =
        if target.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(target).await?;
    Ok(socket)
}

/// The next datagram of any size, or the error that ICMP reported. No buffer is held while it waits.
pub async fn receive_from(socket: &UdpSocket) -> io::Result<(Vec<u8>, SocketAddr)> {
    let receive = || {
        let mut buffer = [0; 1 << 16];
        let (length, from) = crate::os::udp::receive_one(socket, &mut buffer)?;
        Ok((buffer[..length].to_vec(), from))
    };
    socket.async_io(Interest::READABLE | Interest::ERROR, receive).await
}
