//! The MPR Selector Set (sections 4.3.4 and 8.4).

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::wire::NeighborType;
use crate::time::Time;

#[derive(Default)]
pub struct SelectorSet(pub Tuples<()>);

impl SelectorSet {
    /// Section 8.4.1, for a HELLO of `neighbor` that lists this node.
    pub fn record(&mut self, neighbor: IpAddr, lists_us_as: NeighborType, expires: Time) {
        if lists_us_as == NeighborType::Mpr {
            self.0.insert(neighbor, (), (), expires);
        } else {
            // Deviation: the RFC waits for the tuple to expire, and relays needlessly until then.
            self.0.remove_owner(neighbor);
        }
    }

    pub fn contains(&self, neighbor: IpAddr) -> bool {
        self.0.any_of(neighbor).is_some()
    }
}
