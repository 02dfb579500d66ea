//! A DNS server for local programs, over UDP and TCP.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use simple_dns::{PacketFlag, RCODE};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::task::spawn_local;

use super::message::{self, build_reply, reply_to};
use super::resolver::{Resolver, View};
use crate::overlay::{Counters, DropReason};
use crate::stack::sockets::{self, accept_all, io_timeout};

/// At most this many queries over UDP are under way at once.
const MAX_QUERIES: usize = 512;
/// A client that does not say otherwise takes replies of this size over UDP (RFC 1035 section 4.2.1).
const DEFAULT_UDP_SIZE: usize = 512;
/// A TCP client has this long to send each query.
const TCP_QUERY_TIMEOUT: Duration = Duration::from_secs(10);

/// Answers on any number of sockets, the host's and the guests', which share one limit on queries.
pub struct Server {
    resolver: Rc<Resolver>,
    query_permits: Arc<Semaphore>,
    counters: Arc<Counters>,
}

impl Server {
    pub fn new(resolver: Rc<Resolver>, counters: Arc<Counters>) -> Self {
        Self { resolver, query_permits: Arc::new(Semaphore::new(MAX_QUERIES)), counters }
    }

    /// Answers the clients of `socket` and `listener`. It never returns.
    pub async fn serve(self: Rc<Self>, socket: UdpSocket, listener: TcpListener, view: View) {
        tokio::join!(
            self.serve_udp(Rc::new(socket), view),
            accept_all(listener, |client| serve_tcp_client(self.resolver.clone(), client, view)),
        );
    }

    async fn serve_udp(&self, socket: Rc<UdpSocket>, view: View) {
        loop {
            let Ok((query, client)) = sockets::receive_from(&socket).await else { continue };
            let Ok(permit) = self.query_permits.clone().try_acquire_owned() else {
                self.counters.count(DropReason::OverLimit);
                continue;
            };
            let resolver = self.resolver.clone();
            let socket = socket.clone();
            spawn_local(async move {
                if let Some(reply) = resolver.answer(&query, view).await {
                    socket.send_to(&truncate_for_udp(&query, reply), client).await.ok();
                }
                drop(permit);
            });
        }
    }
}

/// Replaces a reply that is too long for the client with an empty one whose TC flag says to ask again over
/// TCP.
fn truncate_for_udp(query: &[u8], reply: Vec<u8>) -> Vec<u8> {
    let truncated = build_reply(query, |query| {
        let edns_size = query.opt().map_or(0, |options| usize::from(options.udp_packet_size));
        let mut truncated = reply_to(query, RCODE::NoError);
        truncated.set_flags(PacketFlag::TRUNCATION);
        truncated.build_bytes_vec().ok().filter(|_| reply.len() > edns_size.max(DEFAULT_UDP_SIZE))
    });
    truncated.unwrap_or(reply)
}

/// Answers one query after another, until one gets no reply.
async fn serve_tcp_client(resolver: Rc<Resolver>, mut client: TcpStream, view: View) -> io::Result<()> {
    loop {
        let query = io_timeout(TCP_QUERY_TIMEOUT, message::read_from(&mut client)).await?;
        let Some(reply) = resolver.answer(&query, view).await else { return Ok(()) };
        message::write_to(&mut client, &reply).await?;
    }
}
