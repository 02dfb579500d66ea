//! Local ports that lead to a fixed place in the mesh or beyond a gateway.

use std::collections::HashMap;
use std::hash::Hash;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::debug;

use super::dial::{self, DATAGRAM_BACKLOG};
use super::{HostPort, Stack};

/// UDP flows of one forward or one SOCKS association.
const MAX_FLOWS: usize = 1024;

pub async fn tcp(stack: Rc<Stack>, client: TcpStream, to: HostPort) {
    match stack.connect(&to).await {
        Ok(stream) => stream.splice_with_socket(client).await,
        Err(error) => {
            debug!("cannot forward to {to}: {error}");
            client.set_zero_linger().ok();
        }
    }
}

pub async fn udp(stack: Rc<Stack>, socket: UdpSocket, to: HostPort) {
    let mut relay = UdpRelay::new(stack, socket, |_| Vec::new());
    loop {
        if let Ok((payload, client)) = dial::receive_from(&relay.socket).await {
            relay.send(client, client, &to, payload);
        }
    }
}

/// Carries local clients' datagrams into the mesh, with a flow for each key.
pub struct UdpRelay<K> {
    stack: Rc<Stack>,
    pub socket: Rc<UdpSocket>,
    /// What goes before the payload of a reply from an address.
    reply_header: fn(SocketAddr) -> Vec<u8>,
    flows: HashMap<K, mpsc::Sender<Vec<u8>>>,
    tasks: JoinSet<io::Result<()>>,
}

impl<K: Hash + Eq> UdpRelay<K> {
    pub fn new(stack: Rc<Stack>, socket: UdpSocket, reply_header: fn(SocketAddr) -> Vec<u8>) -> Self {
        Self { stack, socket: Rc::new(socket), reply_header, flows: HashMap::new(), tasks: JoinSet::new() }
    }

    pub fn send(&mut self, key: K, client: SocketAddr, to: &HostPort, payload: Vec<u8>) {
        if let Some(flow) = self.flows.get(&key).filter(|flow| !flow.is_closed()) {
            return drop(flow.try_send(payload));
        }
        while self.tasks.try_join_next().is_some() {}
        self.flows.retain(|_, flow| !flow.is_closed());
        if self.flows.len() >= MAX_FLOWS {
            return self.stack.counters.count(crate::overlay::DropReason::OverLimit);
        }
        let (flow, mut payloads) = mpsc::channel(DATAGRAM_BACKLOG);
        flow.try_send(payload).ok();
        self.flows.insert(key, flow);
        let (stack, socket, to, reply_header) =
            (self.stack.clone(), self.socket.clone(), to.clone(), self.reply_header);
        self.tasks.spawn_local(async move {
            let mut mesh = stack.open_udp(&to).await?;
            let header = reply_header(mesh.remote());
            loop {
                tokio::select! {
                    Some(payload) = payloads.recv() => mesh.send(&payload),
                    reply = mesh.receive() => drop(socket.send_to(&[&header[..], &reply?].concat(), client).await),
                    () = sleep(stack.settings.gateway.udp_timeout) => return Ok(()),
                }
            }
        });
    }
}
