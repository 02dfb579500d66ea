//! The Interface Association Set (sections 4.1, 5.4 and 5.5).

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::wire::Mid;
use crate::time::Time;

/// The main address behind each interface that other nodes declare.
#[derive(Default)]
pub struct InterfaceSet {
    /// The owner is I_iface_addr, and the key is I_main_addr.
    tuples: Tuples<IpAddr>,
    /// The same pairs, owned by the main address. This holds each node to a quota, and finds
    /// its interfaces at once.
    by_main_address: Tuples<IpAddr>,
}

impl InterfaceSet {
    /// Processes a MID (section 5.4).
    pub fn record(&mut self, originator: IpAddr, mid: &Mid, expires: Time) {
        for &interface in &mid.0 {
            self.by_main_address.insert(originator, interface, (), expires);
            if self.by_main_address.contains(originator, interface) {
                self.tuples.insert(interface, originator, (), expires);
            }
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
        for (interface, ()) in self.by_main_address.of(originator) {
            self.tuples.remove(interface, originator);
        }
        self.by_main_address.remove_owner(originator);
    }

    pub fn expire(&mut self, now: Time) {
        self.tuples.expire(now);
        self.by_main_address.expire(now);
    }

    /// Returns when `expire` is next due.
    pub fn deadline(&self) -> Time {
        self.tuples.deadline().min(self.by_main_address.deadline())
    }

    /// Whether anything but an expiry time has changed since the last call.
    pub fn take_changed(&mut self) -> bool {
        self.tuples.take_changed()
    }

    /// Returns how many tuples did not fit.
    pub fn refused(&self) -> u64 {
        self.tuples.refused() + self.by_main_address.refused()
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::olsr::tuning::MAX_LINKS;
    use crate::testing::{host, seconds};

    #[test]
    fn a_node_is_held_to_its_quota_and_is_forgotten_alone() {
        let mut set = InterfaceSet::default();
        let many = (0..2 * MAX_LINKS as u32).map(|number| Ipv4Addr::from_bits(number).into()).collect();
        set.record(host(1), &Mid(many), seconds(9));
        set.record(host(2), &Mid(vec![host(3)]), seconds(9));
        assert_eq!(set.iter().count(), MAX_LINKS + 1);
        set.forget(host(1));
        assert_eq!(Vec::from_iter(set.iter()), [(host(3), host(2))]);
    }
}
