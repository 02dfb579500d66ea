//! Translates the source ports of the packets that a guest sends, and expires its idle flows.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::unix::AsyncFd;
use tokio::time::{interval, timeout};

use super::flow::GuestFlow;
use crate::os::host;
use crate::os::tun::Queue;
use crate::overlay::{Counters, DropReason};
use crate::packet::fragment::Fragment;
use crate::packet::{IpHeader, Offload};
use crate::stack::egress::Egress;
use crate::stack::flows::{FlowTable, Handler, Lease};
use crate::stack::packet::{Content, FlowKey, Packet, rewrite_port};
use crate::stack::{GatewaySettings, Protocol, Switch};

/// Idle flows are looked for at this interval.
const SWEEP_INTERVAL: Duration = Duration::from_secs(2);
/// A closed connection keeps its port this long, for its last retransmissions.
const CLOSED_TIMEOUT: Duration = Duration::from_secs(4);
/// After the command has ended, its connections are checked at this interval.
const DRAIN_INTERVAL: Duration = Duration::from_millis(100);
/// After the command has ended, a connection that is quiet for this long is given up.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
/// This many packets are read from a guest before other tasks get a turn.
const PACKETS_PER_TURN: usize = 16;

/// The part of the NAT that all guests share: the node's ports, and how long a flow may keep one.
pub struct GuestNat {
    tcp_timeout: Duration,
    udp_timeout: Duration,
    egress: Rc<Egress>,
    flows: Rc<FlowTable>,
    switch: Arc<Switch>,
    counters: Arc<Counters>,
}

/// A guest's flow, and the port of the node's that it has.
struct Mapping {
    lease: Lease,
    flow: Rc<GuestFlow>,
}

impl GuestNat {
    pub fn new(
        settings: &GatewaySettings,
        egress: Rc<Egress>,
        flows: Rc<FlowTable>,
        switch: Arc<Switch>,
        counters: Arc<Counters>,
    ) -> Self {
        Self {
            tcp_timeout: settings.tcp_timeout,
            udp_timeout: settings.udp_timeout,
            egress,
            flows,
            switch,
            counters,
        }
    }

    /// Gives a port to the flow whose packets, as they arrive from the guest's `tun`, have `key`.
    fn map(&self, key: FlowKey, tun: Rc<AsyncFd<Queue>>) -> io::Result<Mapping> {
        let FlowKey { protocol, local: target, remote: guest } = key;
        let flow = Rc::new(GuestFlow::new(tun, guest.port()));
        let lease = self.flows.originate_from(guest.ip(), protocol, target, Handler::Guest(flow.clone()))?;
        Ok(Mapping { lease, flow })
    }

    fn is_expired(&self, protocol: Protocol, flow: &GuestFlow) -> bool {
        let limit = match protocol {
            Protocol::Tcp if flow.is_closed() => CLOSED_TIMEOUT,
            Protocol::Tcp => self.tcp_timeout,
            Protocol::Udp | Protocol::Echo => self.udp_timeout,
        };
        flow.idle_time(host::now()) > limit
    }
}

/// Reads one guest's TUN, and owns that guest's mappings.
pub struct Translator {
    nat: Rc<GuestNat>,
    tun: Rc<AsyncFd<Queue>>,
    /// The key is that of the packets as they arrive from the guest, so its `remote` end is the guest.
    mappings: HashMap<FlowKey, Mapping>,
}

impl Translator {
    pub fn new(nat: Rc<GuestNat>, tun: AsyncFd<Queue>) -> Self {
        Self { nat, tun: Rc::new(tun), mappings: HashMap::new() }
    }

    /// Translates until the TUN fails. No packet is lost if this future is dropped.
    pub async fn run(&mut self) -> io::Result<()> {
        let tun = self.tun.clone();
        let mut buffer = vec![0; Offload::MAX_READ];
        let mut sweep = interval(SWEEP_INTERVAL);
        loop {
            tokio::select! {
                ready = tun.readable() => {
                    let mut ready = ready?;
                    for _ in 0..PACKETS_PER_TURN {
                        let Ok(length) = ready.try_io(|tun| tun.get_ref().read(&mut buffer)) else { break };
                        let outcome = self.send(&mut buffer[..length?]);
                        self.nat.counters.count_failure(outcome);
                    }
                    self.nat.egress.flush();
                    tokio::task::yield_now().await;
                }
                _ = sweep.tick() => self.remove_expired(),
            }
        }
    }

    /// Goes on translating until every TCP connection has closed, or has been quiet for a while.
    pub async fn drain(&mut self) -> io::Result<()> {
        loop {
            if let Ok(outcome) = timeout(DRAIN_INTERVAL, self.run()).await {
                return outcome;
            }
            if !self.has_active_connection() {
                return Ok(());
            }
        }
    }

    fn has_active_connection(&self) -> bool {
        self.mappings.iter().any(|(key, Mapping { flow, .. })| {
            key.protocol == Protocol::Tcp && !flow.is_closed() && flow.idle_time(host::now()) < DRAIN_TIMEOUT
        })
    }

    fn remove_expired(&mut self) {
        self.mappings.retain(|key, mapping| !self.nat.is_expired(key.protocol, &mapping.flow));
    }

    /// Translates and sends what one `read` of the TUN returned: an offload header and a packet.
    fn send(&mut self, read: &mut [u8]) -> Result<(), DropReason> {
        let (offload_header, bytes) = read.split_first_chunk_mut().ok_or(DropReason::Malformed)?;
        let offload = Offload::from_header(offload_header)?;
        let header = IpHeader::parse(bytes)?;
        if header.destination.is_multicast() {
            return Err(DropReason::NotUnicast);
        }
        if !self.nat.switch.is_own(header.source) {
            return Err(DropReason::SpoofedSource);
        }
        // A later fragment has no port to translate.
        if Fragment::parse(&header, bytes).is_none_or(|fragment| fragment.is_first()) {
            let packet = Packet::parse(bytes).ok_or(DropReason::NotServed)?;
            let Some(mapping) = self.mapping_for(&packet) else { return Ok(()) };
            mapping.flow.track_sent(&packet);
            let port_at = packet.remote_port_at;
            rewrite_port(offload, bytes, port_at, mapping.lease.key().local.port());
        }
        self.nat.egress.send(offload, bytes);
        Ok(())
    }

    /// Finds or makes the packet's mapping.
    /// An ICMP error makes none, and the flow table counts a failure to make one.
    fn mapping_for(&mut self, packet: &Packet) -> Option<&Mapping> {
        match self.mappings.entry(packet.flow) {
            Entry::Occupied(known) => Some(known.into_mut()),
            Entry::Vacant(_) if matches!(packet.content, Content::Error(_)) => None,
            Entry::Vacant(new) => Some(new.insert(self.nat.map(packet.flow, self.tun.clone()).ok()?)),
        }
    }
}
