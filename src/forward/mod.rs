//! The packet path. Each packet thread has a [`Forwarder`] and reads a shared, immutable [`Table`].
//!
//! Outbound (`outbound`), for each packet from the host:
//! 1. find the member or gateway for its destination (`book`) and the path there (`table`);
//! 2. answer with ICMP (`icmp`) if there is none, or wait for keys or a route (`held`);
//! 3. cut an offloaded packet into segments (`segment`) and seal each into the batch (`batch`).
//!
//! Inbound (`inbound`), for each datagram:
//! 1. open it; of a relay frame, only the relay header;
//! 2. reseal the relay header in place and pass the frame on, or
//! 3. check the packet's addresses against its sender's certificate (`book`) and its flow
//!    against the `firewall`, and
//! 4. merge it with its predecessors (`coalesce`) for one write to the host.
//!
//! Nothing here allocates for a packet that is forwarded.

mod batch;
mod book;
pub mod firewall;
mod held;
mod inbound;
mod outbound;
mod relay_headers;
mod table;

use std::sync::Arc;

pub use batch::Run;
pub use book::{AddressBook, Gateways, Unused};
pub use held::{Held, PATIENCE};
pub use inbound::Arrival;
pub use table::{Path, Table};

use self::batch::{Batch, Runs};
use self::firewall::{Conntrack, Firewall};
use self::inbound::Transit;
use self::relay_headers::RelayHeaders;
use crate::overlay::pieces::Joiner;
use crate::overlay::{Counters, Gate, Session, Via, frame};
use crate::packet::{Coalescer, Offload, icmp};
use crate::time::TokenBucket;
use crate::trust::NodeId;

/// The longest packet that, relayed, fits a 1500-byte link over IPv6; a whole number of AES blocks.
pub const MTU: usize = (1500 - 48 - frame::OVERHEAD - frame::RELAY_OVERHEAD) / 16 * 16;
/// The most segments in an offloaded packet whose frames still fit one UDP send.
pub const MAX_SEGMENTS: usize = batch::MAX_RUN_BYTES / (MTU + frame::OVERHEAD + frame::RELAY_OVERHEAD);

/// What the packet path hands to the control plane.
pub enum Report {
    Handshake {
        via: Via,
        frame: Vec<u8>,
    },
    Control {
        session: Arc<Session>,
        via: Via,
        payload: Vec<u8>,
    },
    KeysNeeded(NodeId),
    RouteNeeded(NodeId),
    /// The first data in a while has gone to or through this member.
    Traffic(NodeId),
    /// ICMP says that a datagram did not get there.
    Unreachable(std::net::SocketAddr),
}

/// Tells the control plane when a session that was idle carries data.
fn note_traffic(session: &Session, sink: &mut impl Sink) {
    if session.mark_sending() {
        sink.report(Report::Traffic(session.terms.peer.id));
    }
}

/// Where a forwarder's results go.
pub trait Sink {
    /// Sends each run of `buffer` as datagrams.
    fn transmit(&mut self, buffer: &[u8], runs: &[Run]);
    /// Gives a packet to this host.
    fn deliver(&mut self, offload: Offload, packet: &[u8]);
    fn report(&mut self, report: Report);
}

pub struct Forwarder {
    gate: Gate,
    counters: Arc<Counters>,
    firewall: Firewall,
    batch: Batch,
    /// Frames that are passed on from the buffer in which they arrived.
    relayed: Runs,
    relay_headers: RelayHeaders,
    joiner: Joiner,
    /// For a frame that is about to be split, and for one that has been joined.
    unsplit: Vec<u8>,
    joined: Vec<u8>,
    coalescer: Coalescer,
    held: Held<(Offload, Vec<u8>)>,
    /// Other nodes' frames, which wait only where routes are found on demand.
    in_transit: Held<Transit>,
    /// The generation of the table against which both were last tried.
    tried: u64,
    icmp_rate: TokenBucket,
    /// The overlay's own UDP port.
    port: u16,
}

impl Forwarder {
    /// `merges_udp` says whether the host can take several UDP packets as one.
    pub fn new(
        gate: Gate,
        counters: Arc<Counters>,
        conntrack: Arc<Conntrack>,
        port: u16,
        merges_udp: bool,
    ) -> Self {
        Self {
            gate,
            counters,
            port,
            firewall: Firewall::new(conntrack),
            batch: Batch::new(),
            relayed: Runs::new(),
            relay_headers: RelayHeaders::new(),
            joiner: Joiner::default(),
            unsplit: Vec::new(),
            joined: Vec::new(),
            coalescer: Coalescer::new(merges_udp),
            held: Held::new(PATIENCE),
            in_transit: Held::new(PATIENCE),
            tried: 0,
            icmp_rate: TokenBucket::new(icmp::SPACING, icmp::BURST),
        }
    }

    /// Ends a batch: whatever was gathered goes out.
    pub fn flush(&mut self, sink: &mut impl Sink) {
        self.batch.flush(sink);
        self.coalescer.flush(sink);
    }
}
