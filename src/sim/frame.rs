//! What crosses the medium: data packets, and the messages of each routing protocol.

use std::rc::Rc;
use std::time::Duration;

use super::graph::Pair;
use crate::olsr::wire::Envelope;
use crate::time::Time;

/// A packet of a flow. It has only what forwarding and the statistics need.
#[derive(Clone)]
pub struct DataPacket {
    pub source: usize,
    pub destination: usize,
    /// The size of the UDP payload, or of a TCP segment less the size of a UDP header, in bytes.
    pub size: usize,
    pub sent_at: Time,
    /// The hops that it has taken so far.
    pub hops: u16,
    /// The length of the shortest path when it was sent, if there was a path.
    pub fewest_hops: Option<u16>,
    pub segment: Option<Rc<TcpSegment>>,
    /// The route that DSR has put into the packet.
    pub source_route: Option<SourceRoute>,
}

impl DataPacket {
    pub fn new(now: Time, Pair { source, destination }: Pair, size: usize) -> Self {
        Self {
            source,
            destination,
            size,
            sent_at: now,
            hops: 0,
            fewest_hops: None,
            segment: None,
            source_route: None,
        }
    }

    /// Whether the packet counts as data. TCP's acknowledgements and handshakes do not.
    pub fn is_counted(&self) -> bool {
        self.segment.as_ref().is_none_or(|segment| segment.has_data)
    }
}

pub struct TcpSegment {
    /// The number of the transfer that the segment belongs to.
    pub transfer: u64,
    pub has_data: bool,
    /// The TCP header and the data.
    pub bytes: Vec<u8>,
}

/// The nodes that a packet is to pass, from the one that chose them to its destination (RFC
/// 4728, section 6.7).
#[derive(Clone)]
pub struct SourceRoute {
    pub nodes: Rc<[usize]>,
    /// How often a relay has replaced the route.
    pub salvages: u8,
}

/// A message of AODV (RFC 3561, section 5).
#[derive(Clone)]
pub enum AodvMessage {
    Request(AodvRequest),
    Reply(AodvReply),
    /// The destinations that have become unreachable, each with its sequence number.
    Error(Vec<(usize, u32)>),
}

#[derive(Clone, Copy)]
pub struct AodvRequest {
    pub id: u32,
    pub originator: usize,
    pub originator_sequence: u32,
    pub destination: usize,
    /// The latest number of the destination that is known. `None` stands for the U flag.
    pub destination_sequence: Option<u32>,
    pub hops: u8,
    pub ttl: u8,
}

#[derive(Clone, Copy)]
pub struct AodvReply {
    /// The node that asked for the route.
    pub originator: usize,
    pub destination: usize,
    pub destination_sequence: u32,
    pub hops: u8,
    pub lifetime: Duration,
}

/// A message of DSR (RFC 4728, section 6).
#[derive(Clone)]
pub enum DsrMessage {
    Request(DsrRequest),
    /// A route from a request's initiator to its target, on its way back along `path`.
    Reply {
        route: Rc<[usize]>,
        path: Rc<[usize]>,
    },
    /// A link that has broken, on its way along `path` to the node whose route used it.
    Error {
        link: [usize; 2],
        path: Rc<[usize]>,
    },
}

#[derive(Clone)]
pub struct DsrRequest {
    pub id: u32,
    pub target: usize,
    /// The initiator, and then each node that has relayed the request.
    pub record: Vec<usize>,
    pub ttl: u8,
    /// The broken link that the initiator has last heard of (section 3.4.4).
    pub broken_link: Option<[usize; 2]>,
}

/// What a frame carries.
pub enum Payload {
    /// An OLSR packet. It is not turned into bytes, so all routers share one copy of each body and signature.
    Olsr(Envelope),
    Aodv(AodvMessage),
    Dsr(DsrMessage),
    Data(DataPacket),
}

/// One transmission over one hop.
pub struct Frame {
    pub from: usize,
    /// The receiver of a unicast, or `None` for a broadcast.
    pub to: Option<usize>,
    /// The size of the UDP payload, in bytes.
    pub size: usize,
    pub payload: Payload,
}

impl Frame {
    /// Returns whether the frame is a broadcast, or a unicast to `node`.
    pub fn is_for(&self, node: usize) -> bool {
        self.to.is_none_or(|to| to == node)
    }

    pub fn into_data(self) -> Option<DataPacket> {
        match self.payload {
            Payload::Data(packet) => Some(packet),
            _ => None,
        }
    }
}
