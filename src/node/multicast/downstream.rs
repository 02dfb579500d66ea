//! The joins that neighbours have sent to this node.

use std::time::Duration;

use super::join::Join;
use super::listener_set::ListenerSet;
use crate::forward::multicast::Stream;
use crate::olsr::Tuples;
use crate::overlay::DropReason;
use crate::time::Time;
use crate::trust::NodeId;

/// A join lasts this long unless it is repeated.
pub const JOIN_HOLD_TIME: Duration = Duration::from_secs(30);
const MAX_JOINS_PER_NEIGHBOR: usize = 4096;
/// The number of neighbours is limited, so all joins together need no limit of their own.
const MAX_JOINS: usize = usize::MAX;

#[derive(Default)]
pub struct Downstream {
    /// The owner of each join is the neighbour that has sent it.
    pub tuples: Tuples<Stream, ListenerSet, MAX_JOINS, MAX_JOINS_PER_NEIGHBOR>,
}

impl Downstream {
    /// Takes a join or a prune. It fails if the neighbour has too many.
    pub fn record(&mut self, now: Time, neighbor: NodeId, join: Join) -> Result<(), DropReason> {
        let owner = neighbor.address();
        if join.listeners.is_empty() {
            self.tuples.remove(owner, join.stream);
            return Ok(());
        }
        self.tuples.insert(owner, join.stream, join.listeners, now + JOIN_HOLD_TIME);
        if self.tuples.contains(owner, join.stream) { Ok(()) } else { Err(DropReason::OverLimit) }
    }

    /// Returns each join with the neighbour that has sent it, in no particular order of neighbours.
    pub fn iter(&self) -> impl Iterator<Item = (NodeId, Join)> {
        self.tuples.iter().filter_map(|(owner, stream, &listeners)| {
            Some((NodeId::from_address(owner)?, Join { stream, listeners }))
        })
    }
}
