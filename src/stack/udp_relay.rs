//! Relays local clients' datagrams into the mesh and the replies back, for a UDP forward or a SOCKS
//! association.
//!
//! A client's socket has one port at this node, whomever it talks to (RFC 4787 section 4.1).

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::task::JoinSet;
use tracing::debug;

use super::dial::Dialer;
use super::egress::Egress;
use super::flows::{DATAGRAM_BACKLOG, FlowTable, Handler, Socket};
use super::packet::{Content, FlowKey, Packet};
use super::weak_map::WeakMap;
use super::{HostPort, Protocol, sockets};
use crate::overlay::{Counters, DropReason};

/// One relay looks up at most this many names at once, and one client keeps the addresses of as many.
const MAX_NAMES: usize = 64;
/// No more than this many bytes wait for one name's address.
const MAX_WAITING_BYTES: usize = 256 << 10;

/// Builds the bytes that go before the payload of a reply from an address.
pub type ReplyHeader = fn(SocketAddr) -> Vec<u8>;

/// What all relays have in common.
pub struct RelayParts {
    /// A flow ends after this long without a datagram in either direction.
    pub idle_timeout: Duration,
    pub dialer: Rc<Dialer>,
    pub egress: Rc<Egress>,
    pub flows: Rc<FlowTable>,
    pub counters: Arc<Counters>,
}

/// Relays between one local socket and the mesh.
pub struct UdpRelay {
    parts: Rc<RelayParts>,
    socket: Rc<UdpSocket>,
    reply_header: ReplyHeader,
    clients: WeakMap<SocketAddr, Client>,
    /// The datagrams that wait for the address of each target, with their clients.
    waiting: HashMap<HostPort, Vec<(SocketAddr, Vec<u8>)>>,
    lookups: JoinSet<(HostPort, io::Result<Vec<SocketAddr>>)>,
}

/// A client's socket. It lasts as long as any of its flows.
struct Client {
    address: SocketAddr,
    /// The port at this node from which its datagrams leave.
    port: u16,
    /// The address that each name had when the client first used it, so that a conversation stays with one
    /// host.
    names: RefCell<HashMap<String, IpAddr>>,
    socket: Weak<UdpSocket>,
    reply_header: ReplyHeader,
}

impl UdpRelay {
    pub fn new(parts: Rc<RelayParts>, socket: UdpSocket, reply_header: ReplyHeader) -> Self {
        Self {
            parts,
            socket: Rc::new(socket),
            reply_header,
            clients: WeakMap::new(),
            waiting: HashMap::new(),
            lookups: JoinSet::new(),
        }
    }

    /// Returns the next datagram from a client, and the client's address. Meanwhile it sends those that
    /// waited.
    pub async fn receive(&mut self) -> io::Result<(Vec<u8>, SocketAddr)> {
        loop {
            tokio::select! {
                biased;
                Some(Ok((target, found))) = self.lookups.join_next() => self.release(&target, found),
                received = sockets::receive_from(&self.socket) => return received,
            }
        }
    }

    /// Sends a client's datagram to `target`, at once if its address is known.
    pub fn send(&mut self, client: SocketAddr, target: &HostPort, payload: &[u8]) {
        let known = || self.clients.get(&client)?.names.borrow().get(&target.host).copied();
        let outcome = match target.host.parse::<IpAddr>().ok().or_else(known) {
            Some(address) => {
                self.send_to(client, (address.to_canonical(), target.port).into(), payload).map(drop)
            }
            None => self.hold(client, target, payload),
        };
        self.parts.counters.count_failure(outcome);
    }

    fn hold(&mut self, client: SocketAddr, target: &HostPort, payload: &[u8]) -> Result<(), DropReason> {
        if !self.waiting.contains_key(target) {
            if self.waiting.len() >= MAX_NAMES {
                return Err(DropReason::OverLimit);
            }
            let dialer = self.parts.dialer.clone();
            let target = target.clone();
            self.lookups.spawn_local(async move {
                let found = dialer.routable_addresses(&target).await;
                (target, found)
            });
        }
        let queue = self.waiting.entry(target.clone()).or_default();
        let queued_bytes: usize = queue.iter().map(|(_, payload)| payload.len()).sum();
        if queue.len() >= DATAGRAM_BACKLOG || queued_bytes >= MAX_WAITING_BYTES {
            return Err(DropReason::QueueFull);
        }
        queue.push((client, payload.to_vec()));
        Ok(())
    }

    /// Sends or drops the datagrams that waited for `target`.
    fn release(&mut self, target: &HostPort, found: io::Result<Vec<SocketAddr>>) {
        let queue = self.waiting.remove(target).unwrap_or_default();
        let remote = match found {
            Ok(addresses) => addresses[0],
            Err(error) => {
                debug!("cannot send to {target}: {error}");
                return self.parts.counters.add(DropReason::NoRoute, queue.len() as u64);
            }
        };
        for (client, payload) in queue {
            match self.send_to(client, remote, &payload) {
                Ok(client) => client.remember(&target.host, remote.ip()),
                Err(reason) => self.parts.counters.count(reason),
            }
        }
    }

    fn send_to(
        &mut self,
        address: SocketAddr,
        remote: SocketAddr,
        payload: &[u8],
    ) -> Result<Rc<Client>, DropReason> {
        let RelayParts { flows, egress, idle_timeout, .. } = &*self.parts;
        let own = egress.own_address_for(remote.ip()).ok_or(DropReason::NoRoute)?;
        let client = self.clients.get_or_try_insert(address, || {
            Ok::<_, DropReason>(Client {
                address,
                port: flows.free_key(Protocol::Udp, own, remote)?.local.port(),
                names: RefCell::default(),
                socket: Rc::downgrade(&self.socket),
                reply_header: self.reply_header,
            })
        })?;
        let key = FlowKey { protocol: Protocol::Udp, local: (own, client.port).into(), remote };
        flows.expect_answers(key, Handler::Socket(client.clone()), *idle_timeout)?;
        egress.send_udp(key, payload);
        Ok(client)
    }
}

impl Client {
    fn remember(&self, name: &str, address: IpAddr) {
        let mut names = self.names.borrow_mut();
        if names.len() >= MAX_NAMES {
            names.clear();
        }
        names.insert(name.into(), address);
    }
}

impl Socket for Client {
    fn handle_packet(&self, packet: &Packet, _: &[u8]) -> Result<(), DropReason> {
        if let Content::Error(kind) = packet.content {
            // The client cannot be told. But the name may have another address by now.
            if kind.is_fatal() {
                self.names.borrow_mut().retain(|_, address| *address != packet.flow.remote.ip());
            }
            return Ok(());
        }
        let socket = self.socket.upgrade().ok_or(DropReason::NotServed)?;
        let datagram = [&(self.reply_header)(packet.flow.remote), packet.udp_payload()].concat();
        socket.try_send_to(&datagram, self.address).map(drop).map_err(|_| DropReason::SendFailed)
    }
}
