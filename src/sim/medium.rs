//! Frames, and the interface of whatever carries them from a node to its neighbours.

use super::graph::Graph;
use crate::olsr::wire::Packet;
use crate::time::Time;

/// A packet of a flow. It has no contents, only what forwarding and the statistics need.
#[derive(Clone, Copy)]
pub struct DataPacket {
    pub destination: usize,
    /// The size of the UDP payload, in bytes.
    pub size: usize,
    pub sent_at: Time,
    /// The hops that it has taken so far.
    pub hops: u16,
    /// The length of the shortest path when it was sent, if there was a path.
    pub fewest_hops: Option<u16>,
}

/// What a frame carries.
pub enum Payload {
    /// An OLSR packet. It is parsed from the sender's bytes once, for all who receive it.
    Control(Packet),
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
}

/// The error for a frame that was dropped because its sender's queue was full.
#[derive(Debug)]
pub struct QueueFull;

/// Carries frames between neighbours, and decides who is a neighbour.
pub trait Medium {
    fn send(&mut self, now: Time, frame: Frame) -> Result<(), QueueFull>;

    /// Returns the time of the medium's next event.
    fn poll_timeout(&self) -> Time;

    /// Handles one event. If that ends a frame's transmission, it returns the frame and adds the nodes that
    /// received it to `receivers`.
    fn handle_timeout(&mut self, now: Time, receivers: &mut Vec<usize>) -> Option<Frame>;

    /// Returns the links that exist at `now`.
    fn graph(&mut self, now: Time) -> &Graph;

    /// Takes back the data that `from` has queued for `to`, after a unicast between them has failed.
    /// Returns `None` if a sender on this medium does not learn of such a failure.
    fn recall(&mut self, from: usize, to: usize) -> Option<Vec<DataPacket>>;
}
