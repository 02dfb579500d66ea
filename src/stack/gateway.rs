//! A member's new flow ends here, and goes on through an ordinary socket.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Once;
use std::time::Duration;

use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::dial::{self, DATAGRAM_BACKLOG};
use super::flows::{Flow, Lease};
use super::packet::{self, Content, Packet, SHORT_HEADER_SIZE};
use super::tcp::Stream;
use super::{Port, Protocol, Stack, adopt_udp, dns};
use crate::os::ping::EchoSocket;
use crate::overlay::DropReason;
use crate::packet::icmp::Problem;

const CONNECT_PATIENCE: Duration = Duration::from_secs(30);
/// Flows that are one question and one answer need not wait out `udp_timeout`.
const BRIEF_TIMEOUT: Duration = Duration::from_secs(10);
/// Enough of a packet for an ICMP error to quote.
const QUOTE_SIZE: usize = 128;

impl Stack {
    /// Takes a packet that belongs to no flow.
    pub(super) fn open(self: &Rc<Self>, packet: &Packet, bytes: &[u8]) -> Result<(), DropReason> {
        let (key, book) = (packet.flow, self.wire.book());
        let is_own = book.is_own(key.local.ip());
        let member =
            if book.is_own(key.remote.ip()) { book.own.id } else { book.destination(key.remote.ip())? };
        match (key.protocol, packet.content) {
            (Protocol::Echo, Content::EchoRequest) if is_own => {
                self.send_built(packet::echo_reply(key, packet.segment))
            }
            (Protocol::Udp, _) if is_own && self.switch.is_dns_port(key.protocol, key.local.port()) => {
                let lease = self.admit(key, member, Flow::Opening)?;
                spawn_local(dns::answer_member(lease, packet.segment[SHORT_HEADER_SIZE..].to_vec()));
            }
            (Protocol::Tcp, _) if packet.tcp().is_some_and(|tcp| tcp.syn() && !tcp.ack()) => {
                let targets = self.targets(packet, is_own)?;
                spawn_local(carry_tcp(self.admit(key, member, Flow::Opening)?, targets, bytes.to_vec()));
            }
            (Protocol::Udp, _) | (Protocol::Echo, Content::EchoRequest) => {
                let (target, (sender, packets)) =
                    (self.targets(packet, is_own)?[0], mpsc::channel(DATAGRAM_BACKLOG));
                sender.try_send(bytes.to_vec()).ok();
                let lease = self.admit(key, member, Flow::Packets(sender))?;
                spawn_local(carry_datagrams(lease, target, packets));
            }
            _ => return Err(DropReason::NotServed),
        }
        Ok(())
    }

    /// Where a flow goes on to. The packet path has checked that a foreign address is one that we announce.
    fn targets(&self, packet: &Packet, is_own: bool) -> Result<Vec<SocketAddr>, DropReason> {
        let (wanted, protocol) = (packet.flow.local, packet.flow.protocol);
        if !is_own || self.switch.has_tun {
            return Ok(vec![wanted]);
        }
        if !self.settings.expose.contains(&Port(wanted.port(), protocol)) {
            return Err(DropReason::NotServed);
        }
        Ok([IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()]
            .map(|host| (host, wanted.port()).into())
            .into())
    }
}

fn problem_of(error: &io::Error) -> Problem {
    if error.kind() == ErrorKind::ConnectionRefused { Problem::Refused } else { Problem::Unreachable }
}

/// The member's handshake is answered only once ours has succeeded, so that it learns of a refusal as such.
async fn carry_tcp(lease: Lease, targets: Vec<SocketAddr>, syn: Vec<u8>) {
    match timeout(CONNECT_PATIENCE, TcpStream::connect(&targets[..]))
        .await
        .unwrap_or_else(|elapsed| Err(elapsed.into()))
    {
        Ok(onward) => {
            onward.set_nodelay(true).ok();
            Stream::accept(lease, &syn).splice_with_socket(onward).await;
        }
        Err(error) => {
            lease.stack.refuse(if targets.len() > 1 { Problem::Refused } else { problem_of(&error) }, &syn)
        }
    }
}

/// UDP and echo alike. Each flow has a connected socket, so only its target can answer.
async fn carry_datagrams(lease: Lease, target: SocketAddr, mut packets: mpsc::Receiver<Vec<u8>>) {
    let (stack, key) = (&lease.stack, lease.key);
    let is_brief = key.protocol == Protocol::Echo || target.port() == 53;
    let idle_limit =
        stack.settings.gateway.udp_timeout.min(if is_brief { BRIEF_TIMEOUT } else { Duration::MAX });
    let Some(mut last) = packets.recv().await else { return };
    let carried: io::Result<()> = async {
        let (socket, echo) = if key.protocol == Protocol::Udp { (dial::host_udp(target).await?, None) } else { open_echo(target)? };
        loop {
            let segment = Packet::parse(&last).map_or(&[][..], |packet| packet.segment);
            match echo {
                Some(echo) => socket.send(&echo.request(segment)).await?,
                None => socket.send(segment.get(SHORT_HEADER_SIZE..).unwrap_or_default()).await?,
            };
            last.truncate(QUOTE_SIZE);
            last = loop {
                tokio::select! {
                    Some(packet) = packets.recv() => break packet,
                    reply = dial::receive_from(&socket) => stack.send_built(match (echo, reply?.0) {
                        (Some(echo), reply) => echo.reply_in(&reply).and_then(|reply| packet::echo_reply(key, reply)),
                        (None, reply) => packet::udp(key, &reply),
                    }),
                    () = sleep(idle_limit) => return Ok(()),
                }
            };
        }
    }
    .await;
    if let Err(error) = carried {
        stack.refuse(problem_of(&error), &last);
    }
}

fn open_echo(target: SocketAddr) -> io::Result<(UdpSocket, Option<EchoSocket>)> {
    static WARNING: Once = Once::new();
    let (socket, echo) = EchoSocket::connect(target.ip()).inspect_err(|error| {
        if error.kind() == ErrorKind::PermissionDenied {
            WARNING.call_once(|| warn!("cannot pass pings on; allow it with `sudo sysctl net.ipv4.ping_group_range='0 2147483647'`"));
        }
    })?;
    Ok((adopt_udp(socket)?, Some(echo)))
}
