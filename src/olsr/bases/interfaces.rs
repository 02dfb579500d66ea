//! The Interface Association Set (sections 4.1, 5.4 and 5.5).

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::wire::Mid;
use crate::time::Time;

/// The main address behind each interface that other nodes declare.
#[derive(Default)]
pub struct InterfaceSet {
    /// The owner is I_iface_addr, and the key is I_main_addr.
    pub tuples: Tuples<IpAddr>,
}

impl InterfaceSet {
    /// Processes a MID (section 5.4).
    pub fn record(&mut self, originator: IpAddr, mid: &Mid, expires: Time) {
        for &interface in &mid.0 {
            self.tuples.insert(interface, originator, (), expires);
        }
    }

    /// Returns the main address of the node that has `interface`, or else `interface` itself (section 5.5).
    pub fn main_address(&self, interface: IpAddr) -> IpAddr {
        self.tuples.of(interface).next().map_or(interface, |(main, ())| main)
    }

    /// Returns every pair of interface address and main address.
    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, IpAddr)> {
        self.tuples.iter().map(|(interface, main, ())| (interface, main))
    }

    /// Removes the interfaces that `originator` has declared.
    pub fn forget(&mut self, originator: IpAddr) {
        let of_originator: Vec<_> = self.iter().filter(|&(_, main)| main == originator).collect();
        for (interface, main) in of_originator {
            self.tuples.remove(interface, main);
        }
    }
}
