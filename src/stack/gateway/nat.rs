//! The NAT for UDP (RFC 4787) and for echo.
//!
//! A member's UDP socket has one socket here, whomever it talks to. It has a flow for each address that it
//! has sent to, and only those addresses can reach it. ICMP errors are passed back, and end nothing.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Once;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::task::{AbortHandle, spawn_local};
use tracing::warn;

use super::errors::{self, problem_of};
use crate::forward::MTU;
use crate::os::datagrams::Fragments;
use crate::os::ping::{self, EchoSocket};
use crate::os::{IpVersion, error_queue, socket_options};
use crate::overlay::DropReason;
use crate::packet::build;
use crate::stack::egress::Egress;
use crate::stack::flows::{FlowTable, Socket};
use crate::stack::packet::{self, Content, FlowKey, Packet};
use crate::stack::ports::DNS_PORT;
use crate::stack::{Protocol, sockets};

/// Echo and DNS flows are one question and one answer, so they need not wait out `udp_timeout` (REQ-5).
const BRIEF_TIMEOUT: Duration = Duration::from_secs(10);
/// No ICMP error quotes more than this.
const MAX_QUOTE: usize = 1280;

/// How long the flow of a packet with `key` may be idle.
pub fn idle_timeout(key: FlowKey, udp_timeout: Duration) -> Duration {
    let is_brief = key.protocol == Protocol::Echo || key.local.port() == DNS_PORT;
    if is_brief { udp_timeout.min(BRIEF_TIMEOUT) } else { udp_timeout }
}

/// The gateway's socket for one of a member's. It is closed when its last flow has ended.
pub struct Mapping {
    outside: Rc<Outside>,
    udp_timeout: Duration,
    receiving: AbortHandle,
}

/// The part of a mapping that it shares with the task that reads its socket.
struct Outside {
    socket: UdpSocket,
    version: IpVersion,
    /// The key of the member's first packet. For echo, all its packets have that key.
    first: FlowKey,
    /// An echo flow has this, to format its requests and recognise its replies.
    echo: Option<EchoSocket>,
    /// What the socket is set to, which follows the member's packets.
    hop_limit: Cell<Option<u8>>,
    fragments: Cell<Option<Fragments>>,
    egress: Rc<Egress>,
    flows: Rc<FlowTable>,
}

impl Mapping {
    /// Opens the socket for the member's packets like the one with `key`.
    pub fn open(
        key: FlowKey,
        udp_timeout: Duration,
        egress: Rc<Egress>,
        flows: Rc<FlowTable>,
    ) -> io::Result<Self> {
        let version = IpVersion::of(key.local.ip());
        let (socket, echo) = if key.protocol == Protocol::Echo {
            let (socket, echo) =
                EchoSocket::connect(key.local.ip()).inspect_err(warn_once_if_ping_is_forbidden)?;
            (sockets::adopt_udp(socket)?, Some(echo))
        } else {
            (sockets::bind_udp_for(key.local)?, None)
        };
        error_queue::enable(&socket, version)?;
        let outside = Rc::new(Outside {
            socket,
            version,
            first: key,
            echo,
            hop_limit: Cell::new(None),
            fragments: Cell::new(None),
            egress,
            flows,
        });
        let receiving = spawn_local(outside.clone().keep_receiving()).abort_handle();
        Ok(Self { outside, udp_timeout, receiving })
    }
}

impl Socket for Mapping {
    fn handle_packet(&self, packet: &Packet, bytes: &[u8]) -> Result<(), DropReason> {
        let key = packet.flow;
        if matches!(packet.content, Content::Error(_)) {
            return Ok(());
        }
        self.outside.flows.let_expire(key.with_any_local_port(), idle_timeout(key, self.udp_timeout));
        self.outside.send(packet, bytes).map_err(|error| {
            // Other errors, such as a full queue, say nothing of the destination.
            if matches!(error.kind(), ErrorKind::NetworkUnreachable | ErrorKind::HostUnreachable) {
                self.outside.egress.refuse(problem_of(&error), bytes);
            }
            DropReason::SendFailed
        })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.receiving.abort();
    }
}

impl Outside {
    /// Sends on what the member's `packet` carries, which was parsed from `bytes`.
    fn send(&self, packet: &Packet, bytes: &[u8]) -> io::Result<()> {
        let socket = SockRef::from(&self.socket);
        let hop_limit = packet::hop_limit(bytes).saturating_sub(1);
        if self.hop_limit.replace(Some(hop_limit)) != Some(hop_limit) {
            socket_options::set_hop_limit(&socket, self.version, hop_limit)?;
        }
        let send = |fragments| {
            if self.fragments.replace(Some(fragments)) != Some(fragments) {
                socket_options::set_fragments(&socket, self.version, fragments)?;
            }
            match self.echo {
                Some(echo) => socket.send(&echo.request(packet.segment)),
                None => socket.send_to(packet.udp_payload(), &packet.flow.local.into()),
            }
        };
        let may_fragment = packet.header.may_fragment || bytes.len() > MTU;
        let outcome = send(if may_fragment { Fragments::Allowed } else { Fragments::Forbidden });
        // The error may be that of an earlier datagram, or this one may be too long for the path. The member
        // learns of both (REQ-12, REQ-13), but not every sender can act on that, so the datagram goes anyway.
        if outcome.is_err() && self.pass_errors_on(bytes) > 0 { send(Fragments::Allowed) } else { outcome }
            .map(drop)
    }

    async fn keep_receiving(self: Rc<Self>) {
        loop {
            match sockets::receive_from(&self.socket).await {
                Ok((received, from)) => self.pass_back(&received, from),
                Err(_) => _ = self.pass_errors_on(&[]),
            }
        }
    }

    fn pass_back(&self, received: &[u8], from: SocketAddr) {
        let key = self.key_toward(from);
        if !self.flows.refresh(key.with_any_local_port()) {
            return self.egress.count(DropReason::Firewall);
        }
        self.egress.send_now(match self.echo {
            Some(echo) => echo.reply_in(received).and_then(|reply| packet::echo_reply(key, reply)),
            None => build::udp(key.local, key.remote, received),
        });
    }

    /// Empties the socket's error queue, and returns how many errors it held.
    /// One that this host has made is about the member's packet `sending`.
    fn pass_errors_on(&self, sending: &[u8]) -> usize {
        let mut quoted = [0; MAX_QUOTE];
        let mut count = 0;
        while let Some(entry) = error_queue::take(&self.socket, &mut quoted) {
            count += 1;
            if entry.reporter.is_none() {
                errors::pass_on(&self.egress, &entry, sending);
            } else if let Some(original) =
                entry.destination.and_then(|to| self.original(to, &quoted[..entry.quoted_size]))
            {
                errors::pass_on(&self.egress, &entry, &original);
            }
        }
        count
    }

    /// Rebuilds the member's packet to `target` from what an ICMP error has quoted of ours.
    fn original(&self, target: SocketAddr, quoted: &[u8]) -> Option<Vec<u8>> {
        let key = self.key_toward(target);
        match self.echo {
            Some(echo) => packet::echo_request(key, quoted).filter(|_| echo.has_sent(quoted)),
            None => build::udp(key.remote, key.local, quoted),
        }
    }

    /// The key of the member's packets to `target`.
    fn key_toward(&self, target: SocketAddr) -> FlowKey {
        // A socket address from the kernel may have a flow label and a scope, which a key never has.
        let local = SocketAddr::new(target.ip(), target.port());
        if self.echo.is_some() { self.first } else { FlowKey { local, ..self.first } }
    }
}

fn warn_once_if_ping_is_forbidden(error: &io::Error) {
    static WARNING: Once = Once::new();
    if error.kind() == ErrorKind::PermissionDenied {
        WARNING.call_once(|| warn!("cannot pass pings on; {}", ping::HOW_TO_ALLOW));
    }
}
