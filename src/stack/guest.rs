//! The network of one `tunhop exec`: a TUN in another namespace, which has this node's addresses.
//! Its flows get ports of the node's, as behind a NAT.

use std::cell::Cell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::unix::AsyncFd;

use super::flows::{Flow, Lease};
use super::fragments::Fragment;
use super::packet::{Content, FlowKey, Packet, rewrite_port};
use super::{Protocol, Stack, adopt_tcp, adopt_udp, dns};
use crate::os::host;
use crate::os::poller::watched;
use crate::os::tun::Queue;
use crate::overlay::DropReason;
use crate::packet::{IpHeader, Offload};
use crate::time::Time;

const SWEEP_INTERVAL: Duration = Duration::from_secs(2);
/// A closed connection keeps its port for its last retransmissions.
const CLOSED_TIMEOUT: Duration = Duration::from_secs(4);
const TURN_PACKETS: usize = 16;

/// The descriptors that `tunhop exec` hands over.
pub struct Guest {
    /// With offload headers.
    pub tun: OwnedFd,
    pub dns_udp: OwnedFd,
    pub dns_tcp: OwnedFd,
    /// Becomes readable when the command ends.
    pub process: OwnedFd,
}

pub struct GuestFlow {
    tun: Rc<AsyncFd<Queue>>,
    /// The guest's own port.
    port: u16,
    last_used: Cell<Time>,
    /// Whether the guest, and the other end, have finished.
    finished: [Cell<bool>; 2],
}

impl GuestFlow {
    pub fn deliver(&self, offload: Offload, bytes: &mut [u8], port_at: usize) -> Result<(), DropReason> {
        Packet::parse(bytes).inspect(|packet| self.observe(packet, 1));
        rewrite_port(bytes, port_at, self.port, offload == Offload::None);
        self.tun.get_ref().write(&offload.emit(bytes), bytes).map_err(|_| DropReason::TunFailed)
    }

    fn observe(&self, packet: &Packet, side: usize) {
        self.last_used.set(host::now());
        match packet.tcp() {
            Some(tcp) if tcp.rst() || tcp.syn() => {
                self.finished.iter().for_each(|finished| finished.set(tcp.rst()))
            }
            Some(tcp) if tcp.fin() => self.finished[side].set(true),
            _ => {}
        }
    }

    fn is_expired(&self, now: Time, protocol: Protocol, stack: &Stack) -> bool {
        let limit = match protocol {
            Protocol::Tcp if self.finished.iter().all(Cell::get) => CLOSED_TIMEOUT,
            Protocol::Tcp => stack.settings.gateway.tcp_timeout,
            Protocol::Udp | Protocol::Echo => stack.settings.gateway.udp_timeout,
        };
        now - self.last_used.get() > limit
    }
}

struct Translator {
    stack: Rc<Stack>,
    tun: Rc<AsyncFd<Queue>>,
    /// By the key that the guest's own packets have.
    flows: HashMap<FlowKey, (Lease, Rc<GuestFlow>)>,
}

impl Stack {
    /// Returns when the guest's command has ended.
    pub async fn host(self: Rc<Self>, guest: Guest) -> io::Result<()> {
        let (tun, process) = (Rc::new(watched(Queue::adopt(guest.tun)?)?), watched(guest.process)?);
        let dns =
            dns::serve(self.clone(), adopt_udp(guest.dns_udp.into())?, adopt_tcp(guest.dns_tcp.into())?);
        let mut translator = Translator { stack: self, tun, flows: HashMap::new() };
        tokio::select! {
            outcome = translator.run() => return outcome,
            () = dns => {}
            _ = process.readable() => {}
        }
        // The guest's kernel may still be sending what the command wrote last.
        translator.drain().await
    }
}

impl Translator {
    async fn run(&mut self) -> io::Result<()> {
        let (tun, mut buffer) = (self.tun.clone(), vec![0; Offload::MAX_READ]);
        let mut sweep = tokio::time::interval(SWEEP_INTERVAL);
        loop {
            tokio::select! {
                ready = tun.readable() => {
                    let mut ready = ready?;
                    for _ in 0..TURN_PACKETS {
                        let Ok(length) = ready.try_io(|tun| tun.get_ref().read(&mut buffer)) else { break };
                        let outcome = self.send(&mut buffer[..length?]);
                        self.stack.counters.count_failure(outcome);
                    }
                    self.stack.wire.flush();
                    tokio::task::yield_now().await;
                }
                _ = sweep.tick() => self.flows.retain(|key, (_, flow)| !flow.is_expired(host::now(), key.protocol, &self.stack)),
            }
        }
    }

    /// Goes on until every connection has closed, or has been quiet for a while.
    async fn drain(&mut self) -> io::Result<()> {
        loop {
            if let Ok(outcome) = tokio::time::timeout(Duration::from_millis(100), self.run()).await {
                return outcome;
            }
            let is_busy = |flow: &GuestFlow| {
                !flow.finished.iter().all(Cell::get)
                    && host::now() - flow.last_used.get() < Duration::from_secs(30)
            };
            if !self.flows.iter().any(|(key, (_, flow))| key.protocol == Protocol::Tcp && is_busy(flow)) {
                return Ok(());
            }
        }
    }

    fn send(&mut self, read: &mut [u8]) -> Result<(), DropReason> {
        let (offload, bytes) = read.split_first_chunk_mut().ok_or(DropReason::Malformed)?;
        let (offload, header) = (Offload::parse(offload)?, IpHeader::parse(bytes)?);
        if header.destination.is_multicast() {
            return Err(DropReason::NotUnicast);
        }
        if !self.stack.switch.is_own(header.source) {
            return Err(DropReason::SpoofedSource);
        }
        if Fragment::parse(&header, bytes).is_none_or(|fragment| fragment.offset == 0) {
            let packet = Packet::parse(bytes).ok_or(DropReason::NotServed)?;
            let (lease, flow) = match self.flows.entry(packet.flow) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(_) if matches!(packet.content, Content::Error { .. }) => return Ok(()),
                Entry::Vacant(new) => {
                    let FlowKey { protocol, local: target, remote: source } = packet.flow;
                    let flow = Rc::new(GuestFlow {
                        tun: self.tun.clone(),
                        port: source.port(),
                        last_used: Cell::default(),
                        finished: Default::default(),
                    });
                    let Ok(lease) =
                        self.stack.originate_from(source.ip(), protocol, target, Flow::Guest(flow.clone()))
                    else {
                        return Ok(());
                    };
                    new.insert((lease, flow))
                }
            };
            flow.observe(&packet, 0);
            let port_at = packet.remote_port_at;
            rewrite_port(bytes, port_at, lease.key.local.port(), offload == Offload::None);
        }
        self.stack.send(offload, bytes);
        Ok(())
    }
}
