//! The packet threads' side of the stack: which packets are its, and the queue to it.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use arc_swap::ArcSwap;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use super::fragments::Fragment;
use super::packet::Packet;
use super::{Protocol, dns};
use crate::overlay::DropReason;
use crate::packet::{IpHeader, Offload};
use crate::trust::Certificate;

/// Flows that start here take their ports from above the range that Linux gives the host's sockets.
pub const OWN_PORTS: RangeInclusive<u16> = 61_000..=65_535;
const MAX_QUEUED_BYTES: usize = 8 << 20;
/// What a queued packet costs beyond its bytes.
const QUEUE_OVERHEAD: usize = 128;
const REMEMBERED_FRAGMENTS: usize = 64;

pub struct Arrival {
    pub offload: Offload,
    pub packet: Vec<u8>,
    /// It comes from this node's own stack.
    pub is_local: bool,
}

pub type Arrivals = UnboundedReceiver<Arrival>;

pub struct Switch {
    own: ArcSwap<Certificate>,
    pub(super) has_tun: bool,
    is_gateway: bool,
    answers_dns: AtomicBool,
    /// How many flows use each of `OWN_PORTS`.
    claims: Box<[AtomicU16]>,
    /// Packets whose first fragment was ours. The later ones have no port to go by.
    fragmented: Mutex<VecDeque<(IpAddr, u32)>>,
    queue: UnboundedSender<Arrival>,
    queued_bytes: AtomicUsize,
}

impl Switch {
    pub fn new(own: Arc<Certificate>, has_tun: bool, is_gateway: bool) -> (Arc<Self>, Arrivals) {
        let (queue, arrivals) = mpsc::unbounded_channel();
        let claims = OWN_PORTS.map(|_| AtomicU16::new(0)).collect();
        let (answers_dns, fragmented, queued_bytes) = Default::default();
        (
            Arc::new(Self {
                own: own.into(),
                has_tun,
                is_gateway,
                answers_dns,
                claims,
                fragmented,
                queue,
                queued_bytes,
            }),
            arrivals,
        )
    }

    pub fn set_own(&self, own: Arc<Certificate>) {
        self.own.store(own);
    }

    /// Only an exit resolves names for other members.
    pub fn set_answers_dns(&self, answers: bool) {
        self.answers_dns.store(answers, Relaxed);
    }

    /// Whether an admitted packet is for the stack rather than the TUN.
    pub fn wants(&self, bytes: &[u8]) -> bool {
        let Ok(header) = IpHeader::parse(bytes) else { return false };
        if !self.has_tun || !self.is_own(header.destination) {
            return self.is_gateway || !self.has_tun;
        }
        let is_claimed = || {
            Packet::parse(bytes)
                .is_some_and(|packet| self.is_claimed(packet.flow.protocol, packet.flow.local.port()))
        };
        let Some(fragment) = Fragment::parse(&header, bytes) else { return is_claimed() };
        let mut fragmented = self.fragmented.lock().unwrap_or_else(PoisonError::into_inner);
        if fragment.offset == 0 && is_claimed() {
            fragmented.truncate(REMEMBERED_FRAGMENTS);
            fragmented.push_front((header.source, fragment.id));
            return true;
        }
        fragment.offset > 0 && fragmented.contains(&(header.source, fragment.id))
    }

    pub fn enqueue(&self, offload: Offload, packet: &[u8], is_local: bool) -> Result<(), DropReason> {
        if self.queued_bytes.load(Relaxed) > MAX_QUEUED_BYTES {
            return Err(DropReason::QueueFull);
        }
        self.queued_bytes.fetch_add(packet.len() + QUEUE_OVERHEAD, Relaxed);
        self.queue
            .send(Arrival { offload, packet: packet.to_vec(), is_local })
            .map_err(|_| DropReason::QueueFull)
    }

    pub(super) fn dequeued(&self, arrival: &Arrival) {
        self.queued_bytes.fetch_sub(arrival.packet.len() + QUEUE_OVERHEAD, Relaxed);
    }

    pub(super) fn is_own(&self, address: IpAddr) -> bool {
        self.own.load().addresses().any(|own| own == address)
    }

    pub(super) fn is_dns_port(&self, protocol: Protocol, port: u16) -> bool {
        (protocol, port) == (Protocol::Udp, dns::EXIT_PORT) && self.answers_dns.load(Relaxed)
    }

    pub(super) fn claims_on(&self, port: u16) -> Option<&AtomicU16> {
        self.claims.get(usize::from(port.checked_sub(*OWN_PORTS.start())?))
    }

    fn is_claimed(&self, protocol: Protocol, port: u16) -> bool {
        self.claims_on(port).is_some_and(|claims| claims.load(Relaxed) > 0)
            || self.is_dns_port(protocol, port)
    }
}
