//! The Association Set of gateways and their networks (sections 12.2 and 12.5).

use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::tuples::Tuples;
use crate::olsr::tuning::{MAX_PREFIXES, MAX_TUPLES};
use crate::olsr::wire::Family;
use crate::time::Time;

/// The networks that gateways announce.
#[derive(Default)]
pub struct AssociationSet {
    /// The owner is A_gateway_addr, and the key is A_network_addr with A_netmask.
    pub tuples: Tuples<IpNetwork, (), MAX_TUPLES, MAX_PREFIXES>,
}

impl AssociationSet {
    /// Processes an HNA (section 12.5).
    pub fn record(&mut self, gateway: IpAddr, networks: impl Iterator<Item = IpNetwork>, expires: Time) {
        for network in networks {
            self.tuples.insert(gateway, network, (), expires);
        }
    }

    /// Returns every pair of gateway and network.
    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, IpNetwork)> {
        self.tuples.iter().map(|(gateway, network, ())| (gateway, network))
    }

    /// Removes a gateway's networks of one family.
    pub fn forget(&mut self, gateway: IpAddr, family: Family) {
        self.tuples.remove_where(gateway, |network| Family::of(network.ip()) == family);
    }
}
