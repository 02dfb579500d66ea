//! UDP flows from this node into the mesh, which work like connected sockets.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;

use tokio::sync::mpsc;

use super::Protocol;
use super::egress::Egress;
use super::flows::{DATAGRAM_BACKLOG, FlowTable, Handler, Lease};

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
        let lease = self.flows.originate(Protocol::Udp, remote, Handler::Udp(sender))?;
        Ok(UdpFlow { lease, replies, egress: self.egress.clone() })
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
