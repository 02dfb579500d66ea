//! Carries a member's TCP connection through the gateway, by splicing it to a connection of the host's.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::errors::{self, problem_of};
use crate::os::errors::is_in_progress;
use crate::os::reports::Entry;
use crate::os::{IpVersion, error_queue, socket_options};
use crate::packet::icmp_error::Problem;
use crate::stack::egress::Egress;
use crate::stack::flows::Lease;
use crate::stack::packet::{self, Packet};
use crate::stack::tcp::{HostSocket, Preface, Stream, Tcp, splice};
use crate::tcp::Segment;

/// After this long the attempt is dropped, and the member's next SYN starts another.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// A connection that a member is opening.
pub struct Opening {
    pub lease: Lease,
    /// The member's SYN, as a whole packet.
    pub syn: Vec<u8>,
    /// Where the connection goes on to. The addresses are tried in order.
    pub addresses: Vec<SocketAddr>,
    /// The connection's place among the member's half-open ones.
    pub permit: OwnedSemaphorePermit,
}

/// Why the onward connection did not open.
enum ConnectError {
    Icmp(Entry),
    Other(io::Error),
}

/// Carries a connection until it ends.
pub async fn carry(tcp: Rc<Tcp>, egress: Rc<Egress>, opening: Box<Opening>) {
    // The box frees the memory that only the opening needs.
    if let Some((stream, onward)) = Box::pin(open(&tcp, &egress, *opening)).await {
        splice(stream, Rc::new(onward), Preface::default()).await;
    }
}

/// Answers the SYN only once the onward connection is open, so that the member meets the refusal, the ICMP
/// error or the silence that the gateway has met.
async fn open(tcp: &Tcp, egress: &Egress, opening: Opening) -> Option<(Stream, HostSocket)> {
    let Opening { lease, syn, addresses, permit: _permit } = opening;
    let hop_limit = packet::hop_limit(&syn).saturating_sub(1).max(1);
    match timeout(CONNECT_TIMEOUT, connect_any(&addresses, hop_limit)).await.ok()? {
        Ok(_) if lease.is_too_late() => egress.refuse(Problem::Refused, &syn),
        Ok(onward) => {
            let mut stream = tcp.accept(lease, &Segment::parse(Packet::parse(&syn)?.segment)?);
            // If the handshake fails, the splice resets the onward connection.
            stream.finish_handshake().await;
            return Some((stream, onward));
        }
        Err(ConnectError::Icmp(entry)) => errors::pass_on(egress, &entry, &syn),
        Err(ConnectError::Other(error)) if error.kind() == ErrorKind::TimedOut => {}
        Err(ConnectError::Other(error)) => egress.refuse(problem_of(&error), &syn),
    }
    None
}

/// If no address answers, the error is that of the first. A later one may say only that the host has no IPv6.
async fn connect_any(addresses: &[SocketAddr], hop_limit: u8) -> Result<HostSocket, ConnectError> {
    let mut first_error = None;
    for &address in addresses {
        match connect(address, hop_limit).await {
            Ok(socket) => return Ok(socket),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    Err(first_error.unwrap_or(ConnectError::Other(ErrorKind::ConnectionRefused.into())))
}

/// Sends a SYN with the member's hop limit, so that a traceroute by TCP finds each router.
async fn connect(address: SocketAddr, hop_limit: u8) -> Result<HostSocket, ConnectError> {
    let version = IpVersion::of(address.ip());
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket_options::set_hop_limit(&socket, version, hop_limit)?;
    error_queue::enable(&socket, version)?;
    // The socket becomes writable once the attempt has ended, either way.
    socket
        .connect(&address.into())
        .or_else(|error| if is_in_progress(&error) { Ok(()) } else { Err(error) })?;
    let socket = TcpStream::from_std(socket.into())?;
    socket.writable().await?;

    let error = socket.take_error()?;
    // A reset shows that the connection did open, and data may have come before it.
    let has_opened =
        |error: &io::Error| matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe);
    match error {
        Some(error) if !has_opened(&error) => {
            Err(error_queue::take(&socket, &mut []).map_or(ConnectError::Other(error), ConnectError::Icmp))
        }
        reset => {
            error_queue::disable(&socket, version)?;
            socket_options::reset_hop_limit(&SockRef::from(&socket), version)?;
            let socket = HostSocket::new(socket);
            reset.into_iter().for_each(|error| _ = socket.record(error));
            Ok(socket)
        }
    }
}

impl From<io::Error> for ConnectError {
    fn from(error: io::Error) -> Self {
        Self::Other(error)
    }
}
