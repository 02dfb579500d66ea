//! An exit's side: passes a member's query to the host's own DNS servers.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use simple_dns::{Packet, PacketFlag, RCODE, header_buffer};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::resolve::reply_to;
use super::server::{read_message, write_message};
use crate::stack::flows::Lease;
use crate::stack::{dial, packet};

const SERVER_PATIENCE: Duration = Duration::from_secs(2);

/// Read for each query, so that a laptop's change of network counts at once.
fn system_resolvers() -> Vec<SocketAddr> {
    let (config, _) =
        resolv_conf::Config::parse_with_errors(&std::fs::read("/etc/resolv.conf").unwrap_or_default());
    let servers: Vec<SocketAddr> =
        config.nameservers.into_iter().map(|server| (std::net::IpAddr::from(server), 53).into()).collect();
    if servers.is_empty() { vec![(Ipv4Addr::LOCALHOST, 53).into()] } else { servers }
}

pub async fn answer_member(lease: Lease, query: Vec<u8>) {
    // Anything but a plain query, such as an update, is not a member's to send to those servers.
    if !header_buffer::opcode(&query).is_ok_and(|opcode| opcode == simple_dns::OPCODE::StandardQuery) {
        return;
    }
    let configured = &lease.stack.settings.gateway.resolvers;
    let mut reply = None;
    for server in if configured.is_empty() { system_resolvers() } else { configured.clone() } {
        let Ok(Ok(answer)) = timeout(SERVER_PATIENCE, ask(server, &query)).await else { continue };
        // As glibc does, pass over a server that cannot or will not answer.
        let code = header_buffer::rcode(reply.insert(answer));
        if !matches!(code, Ok(RCODE::ServerFailure | RCODE::NotImplemented | RCODE::Refused)) {
            break;
        }
    }
    let failure = || reply_to(&Packet::parse(&query).ok()?, RCODE::ServerFailure).build_bytes_vec().ok();
    lease.stack.send_built(reply.or_else(failure).and_then(|reply| packet::udp(lease.key, &reply)));
}

/// The whole answer, fetched over TCP if it must be. The mesh can carry it in one datagram.
async fn ask(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let socket = dial::host_udp(server).await?;
    socket.send(query).await?;
    let reply = loop {
        let (reply, _) = dial::receive_from(&socket).await?;
        if reply.get(..2) == query.get(..2) {
            break reply;
        }
    };
    if !header_buffer::has_flags(&reply, PacketFlag::TRUNCATION).unwrap_or(false) {
        return Ok(reply);
    }
    let mut stream = TcpStream::connect(server).await?;
    write_message(&mut stream, query).await?;
    read_message(&mut stream).await
}
