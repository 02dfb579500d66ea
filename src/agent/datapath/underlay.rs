//! Binds the node's UDP port, and sends on it with the offloads that the kernel honours.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use tracing::warn;

use super::source_routing::SourceRouting;
use super::spare_ports::SparePorts;
use crate::forward::Run;
use crate::node::Datagram;
use crate::os::poller::wait_until_writable;
use crate::os::udp::{Outbox, Outgoing, Steering, UdpPort, UdpSocket};
use crate::overlay::frame::{DATA_BIT, Kind};
use crate::overlay::{Counters, DropReason, Endpoint, Purpose};

/// A packet thread waits this long for room in its socket. That slows the senders behind it instead of
/// dropping their packets.
const SEND_TIMEOUT: Duration = Duration::from_millis(20);
/// A datagram that only opens our own NAT for hole punching must expire before it reaches the peer's NAT.
const NAT_OPENER_HOP_LIMIT: u8 = 2;

/// This tells the kernel which of the port's sockets gets a datagram, by its first byte.
const STEERING: Steering =
    Steering { data_bit: DATA_BIT, control: [Kind::Control as u8, Kind::ControlPiece as u8] };

/// The node's UDP port, which all threads share.
pub struct Underlay {
    pub port: UdpPort,
    pub spare_ports: SparePorts,
    pub source_routing: ArcSwap<SourceRouting>,
    /// This is cleared for good when the kernel or a driver rejects a segmented send.
    uses_gso: AtomicBool,
}

impl Underlay {
    /// Binds the port with a data socket for each thread. On a host without IPv6, `[::]` falls back to IPv4.
    pub fn bind(listen: SocketAddr, threads: usize) -> Result<Self> {
        let port = UdpPort::bind(listen, threads, STEERING).or_else(|error| match error.raw_os_error() {
            Some(libc::EAFNOSUPPORT) if listen.ip().is_unspecified() => {
                UdpPort::bind((Ipv4Addr::UNSPECIFIED, listen.port()).into(), threads, STEERING)
            }
            _ => Err(error),
        });
        let is_taken = port.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddrInUse);
        let other_node =
            if is_taken { ", or if another user's node has it, run `tunhop down` as that user" } else { "" };
        let port = port.with_context(|| {
            format!("cannot listen on {listen}; pick another address or port with --listen{other_node}")
        })?;
        Ok(Self {
            uses_gso: port.can_segment.into(),
            spare_ports: SparePorts::new(port.address)?,
            source_routing: ArcSwap::default(),
            port,
        })
    }

    /// Whether a run of datagrams leaves in one send (UDP GSO).
    pub fn uses_gso(&self) -> bool {
        self.uses_gso.load(Relaxed)
    }

    /// Sends a control or handshake frame.
    /// It never waits, and has a socket to itself, so that data cannot delay it.
    pub fn send_control(&self, outbox: &mut Outbox, datagram: &Datagram) -> io::Result<()> {
        let Datagram { to, frame, purpose } = datagram;
        let outgoing = Outgoing {
            to: to.remote,
            from: to.local,
            link: self.source_routing.load().link_for(to),
            traffic_class: 0,
            hop_limit: (*purpose == Purpose::NatOpener).then_some(NAT_OPENER_HOP_LIMIT),
            bytes: frame,
            stride: frame.len(),
        };
        if let (Some(port), Purpose::NatOpener) = (to.spare_port, purpose) {
            self.spare_ports.bind(port)?;
        }
        let spare = self.spare_socket(to)?;
        let own = if *purpose == Purpose::SizeProbe { &self.port.control } else { &self.port.handshakes };
        let mut send = || outbox.send(spare.as_deref().unwrap_or(own), [outgoing].into_iter());
        // The first error may be that of an earlier datagram, which ICMP has only now reported.
        send().or_else(|_| send()).map(drop)
    }

    /// Sends the `runs` of `buffer` on one of the data sockets, and counts the datagrams that are lost.
    /// If any is from a spare port, all must be from that one.
    pub fn send_data(
        &self,
        socket_index: usize,
        outbox: &mut Outbox,
        buffer: &[u8],
        mut runs: &[Run],
        counters: &Counters,
    ) {
        let Ok(spare) = runs.first().map_or(Ok(None), |run| self.spare_socket(&run.endpoint)) else {
            return counters.count(DropReason::SendFailed);
        };
        let socket = spare.as_deref().unwrap_or(&self.port.data[socket_index]);
        let source_routing = self.source_routing.load();
        let outgoing = |run: &Run| Outgoing {
            to: run.endpoint.remote,
            from: run.endpoint.local,
            link: source_routing.link_for(&run.endpoint),
            traffic_class: run.ecn.0,
            hop_limit: None,
            bytes: &buffer[run.bytes.clone()],
            stride: run.stride,
        };
        if !self.uses_gso() {
            let lost = send_singly(socket, outbox, runs.iter().map(outgoing));
            return counters.add(DropReason::SendFailed, lost);
        }
        while let Some(first) = runs.first() {
            match send_with_retry(socket, outbox, runs.iter().map(outgoing)) {
                Ok(sent) => runs = &runs[sent..],
                Err(error) => {
                    let lost = self.recover(socket, outbox, outgoing(first), &error);
                    counters.add(DropReason::SendFailed, lost);
                    runs = &runs[1..];
                }
            }
        }
    }

    /// Returns the socket of the spare port that `endpoint` names, if it names one.
    fn spare_socket(&self, endpoint: &Endpoint) -> io::Result<Option<Arc<UdpSocket>>> {
        endpoint
            .spare_port
            .map(|port| self.spare_ports.get(port).ok_or(ErrorKind::AddrNotAvailable.into()))
            .transpose()
    }

    /// Sends a run that failed again without GSO, if that may help.
    /// Returns how many of its datagrams are lost.
    fn recover(&self, socket: &UdpSocket, outbox: &mut Outbox, run: Outgoing, error: &io::Error) -> u64 {
        let count = run.bytes.len().div_ceil(run.stride) as u64;
        if count == 1 || matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS)) {
            return count;
        }
        let lost = send_singly(socket, outbox, [run].into_iter());
        // EMSGSIZE only means that this path is narrow; the kernel has fragmented the single ones.
        let is_refusal = matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL | libc::EOPNOTSUPP));
        if lost == 0 && is_refusal && self.uses_gso.swap(false, Relaxed) {
            warn!("the kernel or a driver rejects offloaded UDP sends ({error}); sending single datagrams");
        }
        lost
    }
}

/// Sends each datagram of the `runs` without GSO, and returns how many were lost.
fn send_singly<'a>(
    socket: &UdpSocket,
    outbox: &mut Outbox,
    runs: impl Iterator<Item = Outgoing<'a>> + Clone,
) -> u64 {
    let mut datagrams = runs
        .flat_map(|run| run.bytes.chunks(run.stride).map(move |bytes| Outgoing { bytes, ..run }))
        .peekable();
    let mut lost = 0;
    while datagrams.peek().is_some() {
        match send_with_retry(socket, outbox, datagrams.clone()) {
            Ok(sent) => {
                for _ in 0..sent {
                    datagrams.next();
                }
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => return lost + datagrams.count() as u64,
            Err(_) => {
                datagrams.next();
                lost += 1;
            }
        }
    }
    lost
}

/// Sends some of the `runs`, and returns how many. After most errors it tries once more, and if the socket is
/// full it first waits a little for room.
fn send_with_retry<'a>(
    socket: &UdpSocket,
    outbox: &mut Outbox,
    runs: impl Iterator<Item = Outgoing<'a>> + Clone,
) -> io::Result<usize> {
    match outbox.send(socket, runs.clone()) {
        Err(error) if error.kind() == ErrorKind::WouldBlock && !wait_until_writable(socket, SEND_TIMEOUT) => {
            Err(error)
        }
        // The error may be that of an earlier datagram, which ICMP has only now reported.
        Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => outbox.send(socket, runs),
        outcome => outcome,
    }
}
