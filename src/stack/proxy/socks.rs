//! SOCKS5 (RFC 1928): CONNECT and UDP ASSOCIATE, without authentication.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use anyhow::Result;
use fast_socks5::server::Socks5ServerProtocol;
use fast_socks5::util::target_addr::TargetAddr;
use fast_socks5::{ReplyError, Socks5Command, new_udp_header, parse_udp_request};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use super::REQUEST_PATIENCE;
use crate::stack::forwards::UdpRelay;
use crate::stack::{HostPort, Stack, dial};

pub async fn serve(stack: Rc<Stack>, client: TcpStream) -> Result<()> {
    let (own, peer) = (client.local_addr()?.ip().to_canonical(), client.peer_addr()?.ip().to_canonical());
    let request = async { Socks5ServerProtocol::accept_no_auth(client).await?.read_command().await };
    let (request, command, target) = timeout(REQUEST_PATIENCE, request).await??;
    match command {
        Socks5Command::TCPConnect => match stack.connect(&host_port(target)).await {
            Ok(stream) => {
                stream
                    .splice_with_socket(request.reply_success((Ipv4Addr::UNSPECIFIED, 0).into()).await?)
                    .await
            }
            Err(error) => request.reply_error(&reply_for(&error)).await?,
        },
        Socks5Command::UDPAssociate => {
            let socket = UdpSocket::bind((own, 0)).await?;
            let mut control = request.reply_success(socket.local_addr()?).await?;
            // The association lasts as long as the connection that asked for it.
            tokio::select! {
                () = associate(stack, socket, peer) => {}
                _ = control.read_u8() => {}
            }
        }
        Socks5Command::TCPBind => request.reply_error(&ReplyError::CommandNotSupported).await?,
    }
    Ok(())
}

async fn associate(stack: Rc<Stack>, socket: UdpSocket, owner: IpAddr) {
    let mut relay = UdpRelay::new(stack, socket, |from| new_udp_header(from).unwrap_or_default());
    loop {
        // Section 7: only from the client's host, and no fragments.
        if let Ok((datagram, client)) = dial::receive_from(&relay.socket).await
            && client.ip() == owner
            && let Ok((0, target, payload)) = parse_udp_request(&datagram).await
        {
            let target = host_port(target);
            relay.send((client, target.host.clone(), target.port), client, &target, payload.to_vec());
        }
    }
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
