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
    ///
    /// A neighbour that stops naming us stays a selector until its tuple expires. Its new MPRs
    /// may not have heard yet, or may be gone already. A stretched HELLO would keep the tuple
    /// for minutes, so it ends by `former_until`.
    pub fn record(&mut self, neighbor: IpAddr, lists_us_as: NeighborType, expires: Time, former_until: Time) {
        if lists_us_as == NeighborType::Mpr {
            self.tuples.insert(neighbor, (), (), expires);
        } else {
            self.tuples.expire_by(neighbor, former_until);
        }
    }

    pub fn contains(&self, neighbor: IpAddr) -> bool {
        self.tuples.has_owner(neighbor)
    }

    pub fn is_empty(&self) -> bool {
        self.tuples.count() == 0
    }
}
