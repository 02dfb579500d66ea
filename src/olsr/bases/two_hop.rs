//! The 2-hop Neighbor Set (sections 4.3.2 and 8.2).

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::wire::NeighborType;
use crate::time::Time;

#[derive(Default)]
pub struct TwoHopSet(pub Tuples<IpAddr>);

impl TwoHopSet {
    /// Section 8.2.1, for one address in the HELLO of a symmetric `neighbor`.
    pub fn record(&mut self, neighbor: IpAddr, listed: IpAddr, listed_as: NeighborType, expires: Time) {
        match listed_as {
            NeighborType::Symmetric | NeighborType::Mpr => self.0.insert(neighbor, listed, (), expires),
            NeighborType::Not => self.0.remove(neighbor, listed),
        }
    }

    pub fn behind(&self, neighbor: IpAddr) -> impl Iterator<Item = IpAddr> {
        self.0.of(neighbor).map(|(address, ())| address)
    }
}
