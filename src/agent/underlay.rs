//! The node's UDP port, and sending on it with the offloads that the kernel honours.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use tracing::warn;

use crate::forward::Run;
use crate::node::Datagram;
use crate::os::poller::wait_until_writable;
use crate::os::udp::{Outbox, Outgoing, Sorting, UdpPort, UdpSocket};
use crate::overlay::frame::{DATA_BIT, Kind};
use crate::overlay::{Counters, DropReason};

/// A packet thread waits this long for room in its socket. That slows the senders behind it
/// instead of dropping their packets.
const SEND_PATIENCE: Duration = Duration::from_millis(20);

const SORTING: Sorting =
    Sorting { data_bit: DATA_BIT, control: [Kind::Control as u8, Kind::ControlPiece as u8] };

pub struct Underlay {
    pub port: UdpPort,
    segments: AtomicBool,
}

impl Underlay {
    pub fn bind(listen: SocketAddr, threads: usize) -> Result<Self> {
        let port = UdpPort::bind(listen, threads, SORTING).or_else(|error| match error.raw_os_error() {
            Some(libc::EAFNOSUPPORT) if listen.ip().is_unspecified() => {
                UdpPort::bind((Ipv4Addr::UNSPECIFIED, listen.port()).into(), threads, SORTING)
            }
            _ => Err(error),
        });
        let port = port.with_context(|| {
            format!("cannot listen on {listen}; pick another address or port with --listen")
        })?;
        Ok(Self { segments: port.can_segment.into(), port })
    }

    pub fn segments(&self) -> bool {
        self.segments.load(Relaxed)
    }

    /// Never waits, and has a socket to itself, so that no backlog of data delays it.
    pub fn send_control(&self, outbox: &mut Outbox, datagram: &Datagram) -> io::Result<()> {
        let Datagram { to, frame, is_nat_opener } = datagram;
        let outgoing = Outgoing {
            to: to.remote,
            from: to.local,
            traffic_class: 0,
            hop_limit: is_nat_opener.then_some(2),
            bytes: frame,
            stride: frame.len(),
        };
        let mut send = || outbox.send(&self.port.control, [outgoing].into_iter());
        send().or_else(|_| send()).map(drop)
    }

    pub fn send_data(
        &self,
        thread: usize,
        outbox: &mut Outbox,
        buffer: &[u8],
        mut runs: &[Run],
        counters: &Counters,
    ) {
        let socket = &self.port.data[thread];
        let outgoing = |run: &Run| Outgoing {
            to: run.endpoint.remote,
            from: run.endpoint.local,
            traffic_class: run.ecn.0,
            hop_limit: None,
            bytes: &buffer[run.bytes.clone()],
            stride: run.stride,
        };
        if !self.segments() {
            return counters
                .add(DropReason::SendFailed, send_singly(socket, outbox, runs.iter().map(outgoing)));
        }
        while let Some(first) = runs.first() {
            let done = send_patiently(socket, outbox, runs.iter().map(outgoing)).unwrap_or_else(|error| {
                counters.add(DropReason::SendFailed, self.recover(socket, outbox, outgoing(first), &error));
                1
            });
            runs = &runs[done..];
        }
    }

    /// Returns how many datagrams of a run that failed are lost for good.
    fn recover(&self, socket: &UdpSocket, outbox: &mut Outbox, run: Outgoing, error: &io::Error) -> u64 {
        let count = run.bytes.len().div_ceil(run.stride) as u64;
        if count == 1 || matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS)) {
            return count;
        }
        let lost = send_singly(socket, outbox, [run].into_iter());
        // EMSGSIZE only means that this path is narrow; the kernel has fragmented the single ones.
        let is_refusal = matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL | libc::EOPNOTSUPP));
        if lost == 0 && is_refusal && self.segments.swap(false, Relaxed) {
            warn!("the kernel or a driver rejects offloaded UDP sends ({error}); sending single datagrams");
        }
        lost
    }
}

/// Returns how many datagrams were lost.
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
        match send_patiently(socket, outbox, datagrams.clone()) {
            Ok(sent) => datagrams.by_ref().take(sent).for_each(drop),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return lost + datagrams.count() as u64,
            Err(_) => lost += datagrams.by_ref().take(1).count() as u64,
        }
    }
    lost
}

fn send_patiently<'a>(
    socket: &UdpSocket,
    outbox: &mut Outbox,
    runs: impl Iterator<Item = Outgoing<'a>> + Clone,
) -> io::Result<usize> {
    match outbox.send(socket, runs.clone()) {
        Err(error)
            if error.kind() == ErrorKind::WouldBlock && !wait_until_writable(socket, SEND_PATIENCE) =>
        {
            Err(error)
        }
        // The error may be that of an earlier datagram, which ICMP has only now reported.
        Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => outbox.send(socket, runs),
        outcome => outcome,
    }
}
