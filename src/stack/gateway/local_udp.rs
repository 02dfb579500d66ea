//! Carries a UDP flow to a service on the gateway's own host, through a connected socket.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;

use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use crate::overlay::DropReason;
use crate::packet::build;
use crate::packet::icmp_error::Problem;
use crate::stack::egress::Egress;
use crate::stack::flows::{FlowTable, Socket};
use crate::stack::packet::{Content, FlowKey, Packet};
use crate::stack::sockets;

/// Queues the payloads of a flow for its task, which ends when this is dropped.
pub struct PayloadQueue(pub mpsc::Sender<Vec<u8>>);

impl Socket for PayloadQueue {
    fn handle_packet(&self, packet: &Packet, _: &[u8]) -> Result<(), DropReason> {
        if matches!(packet.content, Content::Error(_)) {
            return Ok(());
        }
        self.0.try_send(packet.udp_payload().to_vec()).map_err(|_| DropReason::QueueFull)
    }
}

/// One flow to a local service.
pub struct LocalFlow {
    pub key: FlowKey,
    /// The addresses at which the service may listen.
    pub addresses: Vec<SocketAddr>,
    pub egress: Rc<Egress>,
    pub flows: Rc<FlowTable>,
}

impl LocalFlow {
    /// Carries datagrams both ways, until the flow has left the table.
    pub async fn carry(self, mut payloads: mpsc::Receiver<Vec<u8>>) {
        let mut service = None;
        loop {
            tokio::select! {
                payload = payloads.recv() => {
                    let Some(payload) = payload else { return };
                    service = self.deliver(service, &payload).await;
                }
                Some(Ok((reply, _))) = async { Some(sockets::receive_from(service.as_ref()?).await) } => {
                    self.flows.refresh(self.key);
                    self.egress.send_udp(self.key, &reply);
                }
            }
        }
    }

    /// Sends `payload` on the socket that worked last, or else to each address. Returns the socket that took
    /// it.
    async fn deliver(&self, known: Option<UdpSocket>, payload: &[u8]) -> Option<UdpSocket> {
        if let Some(socket) = known
            && send_unless_refused(&socket, payload).await.is_ok()
        {
            return Some(socket);
        }
        for &address in &self.addresses {
            if let Ok(socket) = sockets::connect_udp(address).await
                && send_unless_refused(&socket, payload).await.is_ok()
            {
                return Some(socket);
            }
        }
        self.egress.refuse(Problem::Refused, &build::udp(self.key.remote, self.key.local, payload)?);
        None
    }
}

/// Within one host, the ICMP error for a closed port has arrived by the time that the send returns.
async fn send_unless_refused(socket: &UdpSocket, payload: &[u8]) -> io::Result<()> {
    socket.send(payload).await?;
    socket.take_error()?.filter(|error| error.kind() == ErrorKind::ConnectionRefused).map_or(Ok(()), Err)
}
