//! The 2-hop Neighbor Set (sections 4.3.2 and 8.2).

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::wire::NeighborType;
use crate::time::Time;

/// The symmetric neighbours of each of our symmetric neighbours.
#[derive(Default)]
pub struct TwoHopSet {
    /// The owner is N_neighbor_main_addr, and the key is N_2hop_addr.
    pub tuples: Tuples<IpAddr>,
}

impl TwoHopSet {
    /// Processes one address in the HELLO of a symmetric `neighbor` (section 8.2.1).
    pub fn record(&mut self, neighbor: IpAddr, listed: IpAddr, listed_as: NeighborType, expires: Time) {
        match listed_as {
            NeighborType::Symmetric | NeighborType::Mpr => self.tuples.insert(neighbor, listed, (), expires),
            NeighborType::Not => self.tuples.remove(neighbor, listed),
        }
    }

    /// Returns the nodes that `neighbor` has symmetric links with. Some may be our own neighbours too.
    pub fn behind(&self, neighbor: IpAddr) -> impl Iterator<Item = IpAddr> {
        self.tuples.of(neighbor).map(|(address, ())| address)
    }
}
