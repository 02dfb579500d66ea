//! UDP flows from this node into the mesh, which work like connected sockets.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;

use tokio::sync::mpsc;

use super::Protocol;
use super::egress::Egress;
use super::flows::{DATAGRAM_BACKLOG, FlowTable, Handler, Lease, Socket};
use super::packet::{Content, Packet};
use crate::overlay::DropReason;
use crate::packet::icmp;

/// Opens UDP flows.
pub struct Udp {
    egress: Rc<Egress>,
    flows: Rc<FlowTable>,
}

impl Udp {
    pub fn new(egress: Rc<Egress>, flows: Rc<FlowTable>) -> Self {
        Self { egress, flows }
    }

    /// Opens a flow to `remote` from a random port.
    pub fn connect(&self, remote: SocketAddr) -> io::Result<UdpFlow> {
        let (sender, replies) = mpsc::channel(DATAGRAM_BACKLOG);
        let lease =
            self.flows.connect(Protocol::Udp, remote, Handler::Socket(Rc::new(ReplyQueue(sender))))?;
        Ok(UdpFlow { lease, replies, egress: self.egress.clone() })
    }
}

/// Queues each datagram's payload for a flow, or the ICMP error that ends it.
struct ReplyQueue(mpsc::Sender<io::Result<Vec<u8>>>);

impl Socket for ReplyQueue {
    fn handle_packet(&self, packet: &Packet, _: &[u8]) -> Result<(), DropReason> {
        let reply = match packet.content {
            Content::Error(icmp::ErrorKind::PortUnreachable) => Err(ErrorKind::ConnectionRefused.into()),
            Content::Error(kind) if kind.is_fatal() => Err(ErrorKind::HostUnreachable.into()),
            Content::Error(_) => return Ok(()),
            Content::Data | Content::EchoRequest => Ok(packet.udp_payload().to_vec()),
        };
        self.0.try_send(reply).map_err(|_| DropReason::QueueFull)
    }
}

/// One UDP flow, which ends when this is dropped.
pub struct UdpFlow {
    lease: Lease,
    replies: mpsc::Receiver<io::Result<Vec<u8>>>,
    egress: Rc<Egress>,
}

impl UdpFlow {
    pub fn remote(&self) -> SocketAddr {
        self.lease.key().remote
    }

    pub fn send(&self, payload: &[u8]) {
        self.egress.send_udp(self.lease.key(), payload);
    }

    /// Returns the payload of the next datagram, or the error that ICMP reported.
    pub async fn receive(&mut self) -> io::Result<Vec<u8>> {
        self.replies.recv().await.unwrap_or_else(|| Err(ErrorKind::BrokenPipe.into()))
    }
}
