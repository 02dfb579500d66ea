//! Translates the source ports of the packets that a guest sends, and expires its idle flows.

use std::collections::HashMap;

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::unix::AsyncFd;
use tokio::time::{interval, timeout};

use super::flow::GuestFlow;
use super::reset::provoke_reset;
use crate::os::host;
use crate::os::tun::Queue;
use crate::overlay::{Counters, DropReason};
use crate::packet::fragment::Fragment;
use crate::packet::{IpHeader, Offload};
use crate::stack::egress::Egress;
use crate::stack::flows::{FlowTable, Handler, Lease};
use crate::stack::packet::{Content, FlowKey, Packet, rewrite_port};
use crate::stack::weak_map::WeakMap;
use crate::stack::{GatewaySettings, Protocol, Switch};

/// Idle flows are looked for at this interval.
const SWEEP_INTERVAL: Duration = Duration::from_secs(2);
/// A closed connection keeps its port this long, for its last retransmissions.
const CLOSED_TIMEOUT: Duration = Duration::from_secs(4);
/// A SYN keeps its port this long, which is longer than a gateway takes to answer it.
const UNANSWERED_TIMEOUT: Duration = Duration::from_secs(40);
/// After the command has ended, its connections are checked at this interval.
const DRAIN_INTERVAL: Duration = Duration::from_millis(100);
/// After the command has ended, a connection that is quiet for this long is given up.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
/// One that still has data to deliver gets this long, which spans the kernel's longest wait between two
/// probes.
const UNDELIVERED_DRAIN_TIMEOUT: Duration = Duration::from_secs(130);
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

/// A guest's TCP connection, and its place in the table.
struct Connection {
    _lease: Lease,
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

    /// Picks a port for the socket whose packets, as they arrive from the guest's `tun`, have `key`.
    fn new_flow(&self, key: FlowKey, tun: &Rc<AsyncFd<Queue>>) -> Result<GuestFlow, DropReason> {
        let FlowKey { protocol, local: target, remote: guest } = key;
        let node_port = self.flows.free_key(protocol, guest.ip(), target)?.local.port();
        Ok(GuestFlow::new(tun, guest.port(), node_port))
    }

    fn is_expired(&self, flow: &GuestFlow) -> bool {
        let limit = if flow.is_closed() {
            CLOSED_TIMEOUT
        } else if flow.is_unanswered() {
            UNANSWERED_TIMEOUT
        } else {
            self.tcp_timeout
        };
        flow.idle_time(host::now()) > limit
    }
}

/// Reads one guest's TUN, and owns that guest's connections.
pub struct Translator {
    nat: Rc<GuestNat>,
    tun: Rc<AsyncFd<Queue>>,
    /// The key is that of the packets as they arrive from the guest, so its `remote` end is the guest.
    connections: HashMap<FlowKey, Connection>,
    /// The UDP and echo sockets, which last as long as the table keeps any of their flows.
    datagram_sockets: WeakMap<FlowKey, GuestFlow>,
}

impl Translator {
    pub fn new(nat: Rc<GuestNat>, tun: AsyncFd<Queue>) -> Self {
        Self { nat, tun: Rc::new(tun), connections: HashMap::new(), datagram_sockets: WeakMap::new() }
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
        self.connections.values().any(|Connection { flow, .. }| {
            let limit = if flow.has_delivered() { DRAIN_TIMEOUT } else { UNDELIVERED_DRAIN_TIMEOUT };
            !flow.is_closed() && !flow.is_unanswered() && flow.idle_time(host::now()) < limit
        })
    }

    fn remove_expired(&mut self) {
        for (key, Connection { flow, .. }) in
            self.connections.extract_if(|_, known| self.nat.is_expired(&known.flow))
        {
            if !flow.is_closed() && !flow.is_unanswered() {
                provoke_reset(self.tun.get_ref(), key.remote, key.local);
            }
        }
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
            let flow = self.flow_for(&packet)?;
            flow.track_sent(&packet);
            let port_at = packet.remote_port_at;
            rewrite_port(offload, bytes, port_at, flow.node_port);
        }
        self.nat.egress.send(offload, bytes);
        Ok(())
    }

    /// Finds the socket that sent the packet, or gives it a port. An ICMP error gets none.
    fn flow_for(&mut self, packet: &Packet) -> Result<Rc<GuestFlow>, DropReason> {
        let key = packet.flow;
        if let Some(connection) = self.connections.get(&key) {
            return Ok(connection.flow.clone());
        }
        if matches!(packet.content, Content::Error(_)) {
            return self.datagram_sockets.get(&key.of_sending_socket()).ok_or(DropReason::NotServed);
        }
        let new_flow = || self.nat.new_flow(key, &self.tun);
        let translated = |flow: &GuestFlow| FlowKey {
            local: (key.remote.ip(), flow.node_port).into(),
            remote: key.local,
            ..key
        };
        if key.protocol != Protocol::Tcp {
            let flow = self.datagram_sockets.get_or_try_insert(key.of_sending_socket(), new_flow)?;
            self.nat.flows.expect_answers(
                translated(&flow),
                Handler::Guest(flow.clone()),
                self.nat.udp_timeout,
            )?;
            return Ok(flow);
        }
        let flow = Rc::new(new_flow()?);
        let lease = self.nat.flows.originate(translated(&flow), Handler::Guest(flow.clone()))?;
        self.connections.insert(key, Connection { _lease: lease, flow: flow.clone() });
        Ok(flow)
    }
}
