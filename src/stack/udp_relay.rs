//! Relays local clients' datagrams into the mesh and the replies back, for a UDP forward or a SOCKS
//! association.

use std::collections::HashMap;
use std::hash::Hash;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::dial::Dialer;
use super::flows::DATAGRAM_BACKLOG;
use super::{HostPort, sockets};
use crate::overlay::{Counters, DropReason};

/// One relay has at most this many flows.
const MAX_FLOWS: usize = 1024;

/// Builds the bytes that go before the payload of a reply from an address.
pub type ReplyHeader = fn(SocketAddr) -> Vec<u8>;

/// What all relays have in common.
#[derive(Clone)]
pub struct RelayConfig {
    /// A flow ends after this long without a datagram in either direction.
    pub idle_timeout: Duration,
    pub counters: Arc<Counters>,
}

/// Relays between one local socket and the mesh, with a flow for each key. Dropping it ends all of its flows.
pub struct UdpRelay<K> {
    dialer: Rc<Dialer>,
    config: RelayConfig,
    socket: Rc<UdpSocket>,
    reply_header: ReplyHeader,
    /// The queue to each flow's task. It is closed once the task has ended.
    flows: HashMap<K, mpsc::Sender<Vec<u8>>>,
    tasks: JoinSet<io::Result<()>>,
}

impl<K: Hash + Eq> UdpRelay<K> {
    pub fn new(
        dialer: Rc<Dialer>,
        config: RelayConfig,
        socket: UdpSocket,
        reply_header: ReplyHeader,
    ) -> Self {
        Self {
            dialer,
            config,
            socket: Rc::new(socket),
            reply_header,
            flows: HashMap::new(),
            tasks: JoinSet::new(),
        }
    }

    /// Returns the next datagram from a client, and the client's address.
    pub async fn receive(&self) -> io::Result<(Vec<u8>, SocketAddr)> {
        sockets::receive_from(&self.socket).await
    }

    /// Sends `payload` on the flow `key`. If there is none, it opens one between `client` and `target`.
    pub fn send(&mut self, key: K, client: SocketAddr, target: &HostPort, payload: Vec<u8>) {
        if let Some(queue) = self.flows.get(&key)
            && !queue.is_closed()
        {
            queue.try_send(payload).ok();
            return;
        }
        self.forget_ended_flows();
        if self.flows.len() >= MAX_FLOWS {
            self.config.counters.count(DropReason::OverLimit);
            return;
        }
        let (queue, payloads) = mpsc::channel(DATAGRAM_BACKLOG);
        queue.try_send(payload).ok();
        self.flows.insert(key, queue);
        let flow = RelayedFlow {
            socket: self.socket.clone(),
            client,
            target: target.clone(),
            reply_header: self.reply_header,
            idle_timeout: self.config.idle_timeout,
        };
        self.tasks.spawn_local(flow.run(self.dialer.clone(), payloads));
    }

    fn forget_ended_flows(&mut self) {
        while self.tasks.try_join_next().is_some() {}
        self.flows.retain(|_, queue| !queue.is_closed());
    }
}

/// The flow between one client and one target.
struct RelayedFlow {
    socket: Rc<UdpSocket>,
    client: SocketAddr,
    target: HostPort,
    reply_header: ReplyHeader,
    idle_timeout: Duration,
}

impl RelayedFlow {
    /// Relays both ways, until the flow is idle or ICMP reports an error.
    async fn run(self, dialer: Rc<Dialer>, mut payloads: mpsc::Receiver<Vec<u8>>) -> io::Result<()> {
        let mut mesh = dialer.connect_udp(&self.target).await?;
        let header = (self.reply_header)(mesh.remote());
        loop {
            tokio::select! {
                Some(payload) = payloads.recv() => mesh.send(&payload),
                reply = mesh.receive() => {
                    let datagram = [&header[..], &reply?].concat();
                    self.socket.send_to(&datagram, self.client).await.ok();
                }
                () = sleep(self.idle_timeout) => return Ok(()),
            }
        }
    }
}
