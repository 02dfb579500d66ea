//! The MPR Selector Set (sections 4.3.4 and 8.4).

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::wire::NeighborType;
use crate::time::Time;

/// The neighbours that have selected this node as an MPR.
#[derive(Default)]
pub struct SelectorSet {
    /// The owner is MS_main_addr, which has one tuple.
    pub tuples: Tuples<()>,
}

impl SelectorSet {
    /// Processes a HELLO of `neighbor` that lists this node (section 8.4.1).
    pub fn record(&mut self, neighbor: IpAddr, lists_us_as: NeighborType, expires: Time) {
        if lists_us_as == NeighborType::Mpr {
            self.tuples.insert(neighbor, (), (), expires);
        } else {
            // Deviation: the RFC waits for the tuple to expire, and relays needlessly until then.
            self.tuples.remove_owner(neighbor);
        }
    }

    pub fn contains(&self, neighbor: IpAddr) -> bool {
        self.tuples.has_owner(neighbor)
    }

    pub fn is_empty(&self) -> bool {
        self.tuples.count() == 0
    }
}
