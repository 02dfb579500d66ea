//! The Interface Association Set (sections 4.1, 5.4 and 5.5).

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::wire::Mid;
use crate::time::Time;

/// I_iface_addr, then I_main_addr.
#[derive(Default)]
pub struct InterfaceSet(pub Tuples<IpAddr>);

impl InterfaceSet {
    /// Section 5.4.
    pub fn record(&mut self, originator: IpAddr, mid: &Mid, expires: Time) {
        for &interface in &mid.0 {
            self.0.insert(interface, originator, (), expires);
        }
    }

    /// Section 5.5.
    pub fn main_address(&self, interface: IpAddr) -> IpAddr {
        self.0.of(interface).next().map_or(interface, |(main, ())| main)
    }

    /// Pairs of interface address and main address.
    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, IpAddr)> {
        self.0.iter().map(|(interface, main, ())| (interface, main))
    }

    pub fn forget(&mut self, originator: IpAddr) {
        let of_originator: Vec<_> = self.iter().filter(|&(_, main)| main == originator).collect();
        for (interface, main) in of_originator {
            self.0.remove(interface, main);
        }
    }
}
