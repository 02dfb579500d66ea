//! A SOCKS5 server (RFC 1928) with CONNECT and UDP ASSOCIATE, and without authentication.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use fast_socks5::server::Socks5ServerProtocol;
use fast_socks5::util::target_addr::TargetAddr;
use fast_socks5::{ReplyError, Socks5Command, new_udp_header, parse_udp_request};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use crate::stack::HostPort;
use crate::stack::tcp::Stream;
use crate::stack::udp_relay::{RelayParts, UdpRelay};

/// The reply to CONNECT must name a bound address, for which clients have no use.
const NO_BOUND_ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0));
/// The FRAG field of a datagram that is not a fragment (section 7).
const UNFRAGMENTED: u8 = 0;

/// Serves one client's request. For a CONNECT, it returns the stream that the client is to be spliced to.
pub async fn serve(
    parts: Rc<RelayParts>,
    client: &mut TcpStream,
    request_timeout: Duration,
) -> Result<Option<Stream>> {
    let own_address = client.local_addr()?.ip().to_canonical();
    let client_address = client.peer_addr()?.ip().to_canonical();
    let reading = async { Socks5ServerProtocol::accept_no_auth(client).await?.read_command().await };
    let (request, command, target) = timeout(request_timeout, reading).await??;
    match command {
        Socks5Command::TCPConnect => match parts.dialer.connect_tcp(&host_port(target)).await {
            Ok(stream) => {
                request.reply_success(NO_BOUND_ADDRESS).await?;
                return Ok(Some(stream));
            }
            Err(error) => request.reply_error(&reply_for(&error)).await?,
        },
        Socks5Command::UDPAssociate => {
            let socket = UdpSocket::bind((own_address, 0)).await?;
            let control = request.reply_success(socket.local_addr()?).await?;
            let relay = UdpRelay::new(parts, socket, reply_header);
            // The association lasts as long as the connection that asked for it.
            tokio::select! {
                () = relay_datagrams(relay, client_address) => {}
                _ = control.read_u8() => {}
            }
        }
        Socks5Command::TCPBind => request.reply_error(&ReplyError::CommandNotSupported).await?,
    }
    Ok(None)
}

/// Relays for ever. As section 7 says, it drops datagrams from any other host than the client's,
/// and fragments.
async fn relay_datagrams(mut relay: UdpRelay, client_address: IpAddr) {
    loop {
        if let Ok((datagram, client)) = relay.receive().await
            && client.ip() == client_address
            && let Ok((UNFRAGMENTED, target, payload)) = parse_udp_request(&datagram).await
        {
            relay.send(client, &host_port(target), payload);
        }
    }
}

fn reply_header(from: SocketAddr) -> Vec<u8> {
    new_udp_header(from).unwrap_or_default()
}

fn host_port(target: TargetAddr) -> HostPort {
    match target {
        TargetAddr::Ip(address) => HostPort { host: address.ip().to_string(), port: address.port() },
        TargetAddr::Domain(host, port) => HostPort { host, port },
    }
}

fn reply_for(error: &io::Error) -> ReplyError {
    match error.kind() {
        ErrorKind::ConnectionRefused => ReplyError::ConnectionRefused,
        ErrorKind::NetworkUnreachable => ReplyError::NetworkUnreachable,
        ErrorKind::HostUnreachable | ErrorKind::NotFound | ErrorKind::TimedOut => ReplyError::HostUnreachable,
        _ => ReplyError::GeneralFailure,
    }
}
