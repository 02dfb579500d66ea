//! The interface of whatever carries frames from a node to its neighbours.

use super::frame::{DataPacket, Frame};
use super::graph::Graph;
use super::report::Loss;
use crate::time::Time;

/// Carries frames between neighbours, and decides who is a neighbour.
pub trait Medium {
    fn send(&mut self, now: Time, frame: Frame);

    /// Returns the time of the medium's next event.
    fn poll_timeout(&self) -> Time;

    /// Handles one event. If that ends a frame's transmission, it returns the frame and adds the nodes that
    /// received it to `receivers`.
    fn handle_timeout(&mut self, now: Time, receivers: &mut Vec<usize>) -> Option<Frame>;

    /// Returns the links that exist at `now`.
    fn graph(&mut self, now: Time) -> &Graph;

    /// Takes back the data that `from` has queued for `to`, after a unicast between them has failed.
    /// Returns `None` if a sender on this medium does not learn of such a failure.
    fn recall(&mut self, _from: usize, _to: usize) -> Option<Vec<DataPacket>> {
        None
    }

    /// Returns a data packet that a sender's queue has dropped, and the reason.
    fn poll_dropped(&mut self) -> Option<(DataPacket, Loss)> {
        None
    }
}
