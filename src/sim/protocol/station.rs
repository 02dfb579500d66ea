//! What the network asks of one node's routing protocol, and what it gets back.

use crate::olsr::Router;
use crate::sim::frame::{DataPacket, Frame, Payload};
use crate::sim::report::Loss;
use crate::time::Time;

/// One node's routing protocol. Each input leaves what is to be done in an [`Output`].
pub trait Station {
    /// Takes a data packet that starts here, or that the neighbour `from` has sent. It may end here too.
    fn handle_data(&mut self, now: Time, from: Option<usize>, packet: DataPacket, output: &mut Output);

    fn handle_control(&mut self, now: Time, from: usize, payload: &Payload, output: &mut Output);

    /// Takes the link layer's word that `neighbor` is out of reach, with the packets that were to go there.
    fn handle_link_failure(
        &mut self,
        now: Time,
        neighbor: usize,
        packets: Vec<DataPacket>,
        output: &mut Output,
    );

    /// Does all that is due, which may be nothing.
    fn handle_timeout(&mut self, now: Time, output: &mut Output);

    fn poll_timeout(&self) -> Time;

    /// Returns where a packet that started here would go, without seeking a route.
    fn next_hop(&mut self, now: Time, destination: usize) -> Option<usize>;

    /// Returns how many entries the node finds its routes from.
    fn table_entries(&self) -> usize;

    /// Returns the router, if the protocol is ours.
    fn router(&self) -> Option<&Router> {
        None
    }
}

/// A control message of a baseline protocol that is sent, as the report counts it.
pub struct Sent {
    pub name: &'static str,
    pub size: usize,
    /// Whether the sender has made the message, and does not merely pass it on.
    pub is_original: bool,
}

/// What one station has decided.
#[derive(Default)]
pub struct Output {
    pub frames: Vec<Frame>,
    /// The control messages among the frames, except for OLSR's, which tell this themselves.
    pub sent: Vec<Sent>,
    pub arrived: Vec<DataPacket>,
    pub lost: Vec<(DataPacket, Loss)>,
}

impl Output {
    /// Sends a data packet, to which its routing protocol has added `header_size` bytes.
    pub fn forward(&mut self, from: usize, next_hop: usize, packet: DataPacket, header_size: usize) {
        let size = packet.size + header_size;
        self.frames.push(Frame { from, to: Some(next_hop), size, payload: Payload::Data(packet) });
    }

    pub fn send(&mut self, from: usize, to: Option<usize>, sent: Sent, payload: Payload) {
        self.frames.push(Frame { from, to, size: sent.size, payload });
        self.sent.push(sent);
    }

    pub fn lose(&mut self, packets: impl IntoIterator<Item = DataPacket>, loss: Loss) {
        self.lost.extend(packets.into_iter().map(|packet| (packet, loss)));
    }
}
