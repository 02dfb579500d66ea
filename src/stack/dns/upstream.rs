//! The exit's side of DNS: passes a member's query to the host's own DNS servers.
//!
//! The servers are asked in their order, each a little after the one before, and the first useful reply wins.
//! One that was overtaken or refused the datagram is asked last for a while.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use simple_dns::{OPCODE, Packet, PacketFlag, RCODE, header_buffer};
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::cache::Cache;
use super::message::{self, server_failure};
use super::question::QuestionKey;
use crate::os::{dns, host};
use crate::stack::egress::Egress;
use crate::stack::flows::Lease;
use crate::stack::ports::DNS_PORT;
use crate::stack::sockets;
use crate::time::Time;

/// A query fails if no server has answered within this time.
pub const QUERY_TIMEOUT: Duration = Duration::from_secs(9);
/// A server has this long alone, before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(400);
/// A query is sent again after this long, and then after twice as long each time.
const FIRST_RETRY: Duration = Duration::from_millis(700);
/// A server that has failed is asked last for this long.
const DEMOTION: Duration = Duration::from_secs(60);
/// The limit on flows allows each query one socket. To ask a further server while an earlier one is silent, a
/// query must get one of these, which all queries share.
const SPARE_SOCKETS: usize = 64;
/// A message starts with the ID that pairs a reply with its query (RFC 1035 section 4.1.1).
const ID_SIZE: usize = 2;

/// The DNS forwarder of an exit.
pub struct Upstream {
    /// The servers of `announce.resolvers`. If there are none, the host's own are asked.
    configured_servers: Vec<SocketAddr>,
    /// Until when each server that has failed is asked last.
    demoted: RefCell<HashMap<SocketAddr, Time>>,
    under_way: RefCell<HashSet<QuestionKey>>,
    spare_sockets: Arc<Semaphore>,
    cache: RefCell<Cache>,
    egress: Rc<Egress>,
}

impl Upstream {
    pub fn new(configured_servers: Vec<SocketAddr>, egress: Rc<Egress>) -> Self {
        Self {
            configured_servers,
            demoted: RefCell::default(),
            under_way: RefCell::default(),
            spare_sockets: Arc::new(Semaphore::new(SPARE_SOCKETS)),
            cache: RefCell::default(),
            egress,
        }
    }

    /// Answers the `query` that opened the flow of `lease`, which then ends.
    pub async fn answer_member(self: Rc<Self>, lease: Lease, query: Vec<u8>) {
        // Members may not send those servers anything but a standard query, such as an update.
        if !header_buffer::opcode(&query).is_ok_and(|opcode| opcode == OPCODE::StandardQuery) {
            return;
        }
        if let Some(reply) = self.answer(&query).await.or_else(|| server_failure(&query)) {
            self.egress.send_udp(lease.key(), &reply);
        }
    }

    async fn answer(&self, query: &[u8]) -> Option<Vec<u8>> {
        let servers = if self.configured_servers.is_empty() {
            system_servers()
        } else {
            self.configured_servers.clone()
        };
        if let Some(reply) = self.cache.borrow_mut().get(host::now(), &servers, query) {
            return Some(reply);
        }
        // A member that knew the ID could forge the reply that all members then get (RFC 5452).
        let (id, rest) = query.split_at_checked(ID_SIZE)?;
        let disguised = [&host::random::<ID_SIZE>(), rest].concat();
        // With many equal queries under way it could guess one ID, so only the first is cached (section 5).
        let question = Packet::parse(query).ok().as_ref().and_then(QuestionKey::of);
        let first = question.filter(|question| self.under_way.borrow_mut().insert(question.clone()));
        let reply = self.race(&self.in_order(&servers), disguised.into()).await;
        let is_first = first.is_some_and(|question| self.under_way.borrow_mut().remove(&question));

        let mut reply = reply?;
        reply.get_mut(..ID_SIZE)?.copy_from_slice(id);
        if is_first {
            self.cache.borrow_mut().insert(host::now(), &servers, query, &reply);
        }
        Some(reply)
    }

    fn in_order(&self, servers: &[SocketAddr]) -> Vec<SocketAddr> {
        let mut demoted = self.demoted.borrow_mut();
        demoted.retain(|_, until| *until > host::now());
        let mut servers = servers.to_vec();
        servers.sort_by_key(|server| demoted.get(server).copied());
        servers
    }

    /// Returns the first useful reply, or else the last reply.
    async fn race(&self, servers: &[SocketAddr], query: Rc<[u8]>) -> Option<Vec<u8>> {
        let mut waiting = servers.iter().copied();
        let mut silent = Vec::new();
        let mut attempts = JoinSet::new();
        let mut last_reply = None;
        let mut deadline = std::pin::pin!(sleep(QUERY_TIMEOUT));
        loop {
            let permit = (!attempts.is_empty()).then(|| self.spare_sockets.clone().try_acquire_owned());
            if let Ok(permit) = permit.transpose()
                && let Some(server) = waiting.next()
            {
                let query = query.clone();
                attempts.spawn_local(async move {
                    let _permit = permit;
                    (server, ask(server, &query).await)
                });
                silent.push(server);
            }
            let (server, outcome) = tokio::select! {
                finished = attempts.join_next() => match finished {
                    Some(Ok(finished)) => finished,
                    _ => return last_reply,
                },
                () = sleep(HEAD_START), if waiting.len() > 0 => continue,
                () = &mut deadline => return last_reply,
            };
            match outcome {
                Ok(reply) if is_useful(&reply) => {
                    silent
                        .iter()
                        .take_while(|&&earlier| earlier != server)
                        .for_each(|&slow| self.demote(slow));
                    self.demoted.borrow_mut().remove(&server);
                    return Some(reply);
                }
                Ok(reply) => last_reply = Some(reply),
                Err(_) => self.demote(server),
            }
            silent.retain(|&other| other != server);
        }
    }

    fn demote(&self, server: SocketAddr) {
        debug!(%server, "the DNS server does not answer, so the others are asked first");
        self.demoted.borrow_mut().insert(server, host::now() + DEMOTION);
    }
}

/// As in glibc, a server that cannot or will not answer is passed over.
fn is_useful(reply: &[u8]) -> bool {
    !matches!(header_buffer::rcode(reply), Ok(RCODE::ServerFailure | RCODE::NotImplemented | RCODE::Refused))
}

/// Reads the host's DNS servers.
/// That is done for each query, so that a laptop's change of network counts at once.
fn system_servers() -> Vec<SocketAddr> {
    let servers = dns::servers();
    if servers.is_empty() {
        return vec![(Ipv4Addr::LOCALHOST, DNS_PORT).into()];
    }
    servers.into_iter().map(|server| SocketAddr::new(server, DNS_PORT)).collect()
}

/// Returns the server's whole reply, fetched over TCP if it must be. The mesh can carry it in one datagram.
async fn ask(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let socket = sockets::connect_udp(server).await?;
    let mut wait = FIRST_RETRY;
    let reply = loop {
        socket.send(query).await?;
        if let Ok(reply) = timeout(wait, receive_reply(&socket, query)).await {
            break reply?;
        }
        wait *= 2;
    };
    let is_truncated = header_buffer::has_flags(&reply, PacketFlag::TRUNCATION).unwrap_or(false);
    if !is_truncated {
        return Ok(reply);
    }
    let mut stream = TcpStream::connect(server).await?;
    message::write_to(&mut stream, query).await?;
    message::read_from(&mut stream).await
}

async fn receive_reply(socket: &UdpSocket, query: &[u8]) -> io::Result<Vec<u8>> {
    loop {
        let (reply, _) = sockets::receive_from(socket).await?;
        if reply.get(..ID_SIZE) == query.get(..ID_SIZE) {
            return Ok(reply);
        }
    }
}
