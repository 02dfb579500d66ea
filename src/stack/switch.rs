//! The packet threads' side of the stack: it decides which packets are the stack's, and queues them for it.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use super::Protocol;
use super::packet::{FlowKey, Packet};
use super::ports::{EPHEMERAL_PORTS, EXIT_DNS_PORT};
use crate::overlay::DropReason;
use crate::packet::fragment::Fragment;
use crate::packet::{IpHeader, Offload};
use crate::sync::lock;
use crate::trust::Certificate;

const MAX_QUEUED_BYTES: usize = 8 << 20;
/// A queued packet counts as this much more than its bytes, so that small ones are bounded too.
const QUEUE_OVERHEAD: usize = 128;
/// Besides the newest fragmented packet, this many earlier ones are remembered.
const REMEMBERED_FRAGMENTED: usize = 64;

/// Where a queued packet came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// A packet thread received it.
    Network,
    /// The stack sent it to itself.
    Loopback,
}

/// A packet in the queue to the stack.
pub struct Arrival {
    pub offload: Offload,
    pub packet: Vec<u8>,
    pub source: Source,
}

/// The members' addresses as the host's programs are to find them, by their names in lower case.
pub type HostNames = BTreeMap<String, Vec<IpAddr>>;

/// The stack's end of the queue.
pub type Arrivals = UnboundedReceiver<Arrival>;

/// Identifies a packet whose first fragment was the stack's.
#[derive(PartialEq)]
struct FragmentedPacket {
    source: IpAddr,
    id: u32,
}

/// What a node has that decides where its packets go.
#[derive(Clone, Copy)]
pub struct SwitchSettings {
    pub has_tun: bool,
    /// Whether the stack, rather than the kernel, carries the traffic for announced prefixes.
    pub is_gateway: bool,
}

/// Divides the packets that arrive at this node between the host's TUN and the stack. All threads share it.
pub struct Switch {
    own: ArcSwap<Certificate>,
    settings: SwitchSettings,
    answers_dns: AtomicBool,
    host_names: ArcSwap<HostNames>,
    /// How many of the stack's flows use each of `EPHEMERAL_PORTS`.
    port_claims: Box<[AtomicU16]>,
    /// Later fragments have no port to go by, so they follow the first. The newest packet is first.
    fragmented: Mutex<VecDeque<FragmentedPacket>>,
    /// The channel is unbounded because its limit is in bytes, which `queued_bytes` counts.
    queue: UnboundedSender<Arrival>,
    queued_bytes: AtomicUsize,
}

impl Switch {
    pub fn new(own: Arc<Certificate>, settings: SwitchSettings) -> (Arc<Self>, Arrivals) {
        let (queue, arrivals) = mpsc::unbounded_channel();
        let switch = Self {
            own: own.into(),
            settings,
            answers_dns: AtomicBool::new(false),
            host_names: ArcSwap::default(),
            port_claims: EPHEMERAL_PORTS.map(|_| AtomicU16::new(0)).collect(),
            fragmented: Mutex::default(),
            queue,
            queued_bytes: AtomicUsize::new(0),
        };
        (Arc::new(switch), arrivals)
    }

    /// Replaces this node's certificate, and so its addresses.
    pub fn set_own(&self, own: Arc<Certificate>) {
        self.own.store(own);
    }

    /// Sets whether this node resolves names for other members, as only an exit does.
    pub fn set_answers_dns(&self, answers: bool) {
        self.answers_dns.store(answers, Relaxed);
    }

    pub fn set_host_names(&self, names: HostNames) {
        self.host_names.store(names.into());
    }

    pub(super) fn host_names(&self) -> Arc<HostNames> {
        self.host_names.load_full()
    }

    /// Whether a packet that the firewall has admitted is for the stack rather than the TUN.
    pub fn wants(&self, bytes: &[u8]) -> bool {
        let Ok(header) = IpHeader::parse(bytes) else { return false };
        if !self.settings.has_tun {
            return true;
        }
        if !self.is_own(header.destination) {
            return self.settings.is_gateway;
        }
        match Fragment::parse(&header, bytes) {
            None => self.is_for_claimed_port(bytes),
            Some(fragment) => self.wants_fragment(&header, &fragment, bytes),
        }
    }

    /// Queues a copy of a packet that the switch `wants`.
    pub fn enqueue_received(&self, offload: Offload, packet: &[u8]) -> Result<(), DropReason> {
        self.push(offload, packet, Source::Network)
    }

    /// Queues a copy of a packet that the stack sends to itself.
    pub(super) fn enqueue_loopback(&self, offload: Offload, packet: &[u8]) -> Result<(), DropReason> {
        self.push(offload, packet, Source::Loopback)
    }

    /// Frees the room in the queue that `arrival` took.
    pub(super) fn handle_dequeued(&self, arrival: &Arrival) {
        self.queued_bytes.fetch_sub(arrival.packet.len() + QUEUE_OVERHEAD, Relaxed);
    }

    pub(super) fn has_tun(&self) -> bool {
        self.settings.has_tun
    }

    /// Whether `address` is one of this node's.
    pub(super) fn is_own(&self, address: IpAddr) -> bool {
        self.own.load().addresses().any(|own| own == address)
    }

    /// Whether the flow's local port is the one at which this node, as an exit, answers DNS queries.
    pub(super) fn is_exit_dns_port(&self, key: FlowKey) -> bool {
        key.protocol == Protocol::Udp && key.local.port() == EXIT_DNS_PORT && self.answers_dns.load(Relaxed)
    }

    /// Has the packets for an ephemeral `port` come to the stack, until each claim on it has been released.
    pub(super) fn claim_port(&self, port: u16) {
        if let Some(claims) = self.claims_on(port) {
            claims.fetch_add(1, Relaxed);
        }
    }

    pub(super) fn release_port(&self, port: u16) {
        if let Some(claims) = self.claims_on(port) {
            claims.fetch_sub(1, Relaxed);
        }
    }

    fn claims_on(&self, port: u16) -> Option<&AtomicU16> {
        let index = port.checked_sub(*EPHEMERAL_PORTS.start())?;
        self.port_claims.get(usize::from(index))
    }

    fn is_for_claimed_port(&self, bytes: &[u8]) -> bool {
        let Some(Packet { flow, .. }) = Packet::parse(bytes) else { return false };
        self.claims_on(flow.local.port()).is_some_and(|claims| claims.load(Relaxed) > 0)
            || self.is_exit_dns_port(flow)
    }

    fn wants_fragment(&self, header: &IpHeader, fragment: &Fragment, bytes: &[u8]) -> bool {
        let packet = FragmentedPacket { source: header.source, id: fragment.id };
        let mut fragmented = lock(&self.fragmented);
        if !fragment.is_first() {
            return fragmented.contains(&packet);
        }
        // Identifications come round again, and the packet that has this one now may be the host's.
        fragmented.retain(|known| *known != packet);
        let is_wanted = self.is_for_claimed_port(bytes);
        if is_wanted {
            fragmented.truncate(REMEMBERED_FRAGMENTED);
            fragmented.push_front(packet);
        }
        is_wanted
    }

    fn push(&self, offload: Offload, packet: &[u8], source: Source) -> Result<(), DropReason> {
        if self.queued_bytes.load(Relaxed) > MAX_QUEUED_BYTES {
            return Err(DropReason::QueueFull);
        }
        self.queued_bytes.fetch_add(packet.len() + QUEUE_OVERHEAD, Relaxed);
        self.queue
            .send(Arrival { offload, packet: packet.to_vec(), source })
            .map_err(|_| DropReason::QueueFull)
    }
}
