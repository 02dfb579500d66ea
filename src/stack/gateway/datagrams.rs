//! Carries a member's UDP or echo flow through the gateway.
//!
//! Each flow has a connected socket of its own, so only its target can answer.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Once;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tracing::warn;

use super::target::{Target, problem_of};
use crate::os::ping::EchoSocket;
use crate::packet::{build, udp};
use crate::stack::egress::Egress;
use crate::stack::flows::Lease;
use crate::stack::packet::{self, FlowKey, Packet};
use crate::stack::ports::DNS_PORT;
use crate::stack::{Protocol, sockets};

/// Echo and DNS flows are one question and one answer, so they need not wait out `udp_timeout`.
const BRIEF_TIMEOUT: Duration = Duration::from_secs(10);
/// This much of the member's last packet is kept, which is enough for an ICMP error to quote.
const QUOTE_SIZE: usize = 128;

/// The NAT mapping of one flow.
pub struct DatagramNat {
    egress: Rc<Egress>,
    /// The member's packets, whole.
    packets: mpsc::Receiver<Vec<u8>>,
    lease: Lease,
    target: SocketAddr,
    idle_timeout: Duration,
}

impl DatagramNat {
    pub fn new(
        egress: Rc<Egress>,
        lease: Lease,
        packets: mpsc::Receiver<Vec<u8>>,
        target: Target,
        udp_timeout: Duration,
    ) -> Self {
        let target = target.first_address();
        let is_brief = lease.key().protocol == Protocol::Echo || target.port() == DNS_PORT;
        let idle_timeout = if is_brief { udp_timeout.min(BRIEF_TIMEOUT) } else { udp_timeout };
        Self { egress, packets, lease, target, idle_timeout }
    }

    /// Carries the flow until it is idle. If the onward socket fails, the member gets an ICMP error.
    pub async fn run(mut self) {
        let Some(mut last_packet) = self.packets.recv().await else { return };
        if let Err(error) = self.carry(&mut last_packet).await {
            self.egress.refuse(problem_of(&error), &last_packet);
        }
    }

    /// Sends `last_packet` on, and then each later packet, which takes its place.
    async fn carry(&mut self, last_packet: &mut Vec<u8>) -> io::Result<()> {
        let onward = OnwardSocket::connect(self.lease.key().protocol, self.target).await?;
        loop {
            onward.send(last_packet).await?;
            last_packet.truncate(QUOTE_SIZE);
            match self.pass_replies_until_next_packet(&onward).await? {
                Some(packet) => *last_packet = packet,
                None => return Ok(()),
            }
        }
    }

    /// Passes replies back to the member. Returns the member's next packet, or `None` once the flow is idle.
    async fn pass_replies_until_next_packet(&mut self, onward: &OnwardSocket) -> io::Result<Option<Vec<u8>>> {
        loop {
            tokio::select! {
                Some(packet) = self.packets.recv() => return Ok(Some(packet)),
                received = sockets::receive_from(&onward.socket) => {
                    let (reply, _) = received?;
                    self.egress.send_now(onward.reply_packet(self.lease.key(), &reply));
                }
                () = sleep(self.idle_timeout) => return Ok(None),
            }
        }
    }
}

/// The host's socket toward the target.
struct OnwardSocket {
    socket: UdpSocket,
    /// An echo flow has this, to format its requests and recognise its replies.
    echo: Option<EchoSocket>,
}

impl OnwardSocket {
    async fn connect(protocol: Protocol, target: SocketAddr) -> io::Result<Self> {
        if protocol == Protocol::Udp {
            return Ok(Self { socket: sockets::connect_udp(target).await?, echo: None });
        }
        let (socket, echo) = EchoSocket::connect(target.ip()).inspect_err(warn_once_if_ping_is_forbidden)?;
        Ok(Self { socket: sockets::adopt_udp(socket)?, echo: Some(echo) })
    }

    /// Sends what the member's packet `bytes` carries.
    async fn send(&self, bytes: &[u8]) -> io::Result<()> {
        let segment = Packet::parse(bytes).map(|packet| packet.segment).unwrap_or_default();
        match self.echo {
            Some(echo) => self.socket.send(&echo.request(segment)).await?,
            None => self.socket.send(segment.get(udp::HEADER_SIZE..).unwrap_or_default()).await?,
        };
        Ok(())
    }

    /// Builds the packet that carries what the socket has `received` back to the member, if that is a reply.
    fn reply_packet(&self, key: FlowKey, received: &[u8]) -> Option<Vec<u8>> {
        match self.echo {
            Some(echo) => packet::echo_reply(key, echo.reply_in(received)?),
            None => build::udp(key.local, key.remote, received),
        }
    }
}

fn warn_once_if_ping_is_forbidden(error: &io::Error) {
    static WARNING: Once = Once::new();
    if error.kind() == ErrorKind::PermissionDenied {
        WARNING.call_once(|| {
            warn!(
                "cannot pass pings on; allow it with `sudo sysctl net.ipv4.ping_group_range='0 2147483647'`"
            );
        });
    }
}
