//! What each originator says that its links cost. Not in the RFC.

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::wire::Costs;
use crate::time::Time;

#[derive(Default)]
pub struct CostSet(pub Tuples<IpAddr, u32>);

impl CostSet {
    pub fn record(&mut self, originator: IpAddr, costs: &Costs, expires: Time) {
        for &(neighbor, cost) in &costs.0 {
            // A link that cost nothing could close a loop.
            self.0.insert(originator, neighbor, cost.max(1), expires);
        }
    }

    pub fn advertised_by(&self, originator: IpAddr) -> impl Iterator<Item = (IpAddr, u32)> {
        self.0.of(originator).map(|(neighbor, &cost)| (neighbor, cost))
    }
}
