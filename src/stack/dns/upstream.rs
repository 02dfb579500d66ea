//! The exit's side of DNS: passes a member's query to the host's own DNS servers.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use simple_dns::{OPCODE, Packet, PacketFlag, RCODE, header_buffer};
use tokio::net::TcpStream;

use super::message::{self, server_failure};
use crate::packet::build;
use crate::stack::egress::Egress;
use crate::stack::flows::Lease;
use crate::stack::ports::DNS_PORT;
use crate::stack::sockets::{self, io_timeout};

/// Each server has this long to answer before the next is asked.
const SERVER_TIMEOUT: Duration = Duration::from_secs(2);
/// A message starts with the ID that pairs a reply with its query (RFC 1035 section 4.1.1).
const ID_SIZE: usize = 2;

/// The DNS forwarder of an exit.
pub struct Upstream {
    /// The servers of `announce.resolvers`. If there are none, those of /etc/resolv.conf are asked.
    configured_servers: Vec<SocketAddr>,
    egress: Rc<Egress>,
}

impl Upstream {
    pub fn new(configured_servers: Vec<SocketAddr>, egress: Rc<Egress>) -> Self {
        Self { configured_servers, egress }
    }

    /// Answers the `query` that opened the flow of `lease`, which then ends.
    pub async fn answer_member(self: Rc<Self>, lease: Lease, query: Vec<u8>) {
        // Members may not send those servers anything but a standard query, such as an update.
        if !header_buffer::opcode(&query).is_ok_and(|opcode| opcode == OPCODE::StandardQuery) {
            return;
        }
        let reply = self.ask_servers(&query).await.or_else(|| server_failure(&Packet::parse(&query).ok()?));
        let key = lease.key();
        self.egress.send_now(reply.and_then(|reply| build::udp(key.local, key.remote, &reply)));
    }

    /// Asks each server in turn. Returns the first useful reply, or else the last reply.
    async fn ask_servers(&self, query: &[u8]) -> Option<Vec<u8>> {
        let servers = if self.configured_servers.is_empty() {
            system_servers()
        } else {
            self.configured_servers.clone()
        };
        let mut last_reply = None;
        for server in servers {
            let Ok(reply) = io_timeout(SERVER_TIMEOUT, ask(server, query)).await else { continue };
            // As in glibc, a server that cannot or will not answer is passed over.
            let code = header_buffer::rcode(&reply);
            if !matches!(code, Ok(RCODE::ServerFailure | RCODE::NotImplemented | RCODE::Refused)) {
                return Some(reply);
            }
            last_reply = Some(reply);
        }
        last_reply
    }
}

/// Reads the host's DNS servers.
/// That is done for each query, so that a laptop's change of network counts at once.
fn system_servers() -> Vec<SocketAddr> {
    let text = std::fs::read("/etc/resolv.conf").unwrap_or_default();
    let (config, _errors) = resolv_conf::Config::parse_with_errors(&text);
    if config.nameservers.is_empty() {
        return vec![(Ipv4Addr::LOCALHOST, DNS_PORT).into()];
    }
    config.nameservers.into_iter().map(|server| SocketAddr::new(server.into(), DNS_PORT)).collect()
}

/// Returns the server's whole reply, fetched over TCP if it must be. The mesh can carry it in one datagram.
async fn ask(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let socket = sockets::connect_udp(server).await?;
    socket.send(query).await?;
    let reply = loop {
        let (reply, _) = sockets::receive_from(&socket).await?;
        if reply.get(..ID_SIZE) == query.get(..ID_SIZE) {
            break reply;
        }
    };
    let is_truncated = header_buffer::has_flags(&reply, PacketFlag::TRUNCATION).unwrap_or(false);
    if !is_truncated {
        return Ok(reply);
    }
    let mut stream = TcpStream::connect(server).await?;
    message::write_to(&mut stream, query).await?;
    message::read_from(&mut stream).await
}
