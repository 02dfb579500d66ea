//! The Association Set of gateways and their networks (sections 12.2 and 12.5).

use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::tuples::Tuples;
use crate::olsr::wire::Family;
use crate::time::Time;

#[derive(Default)]
pub struct AssociationSet(pub Tuples<IpNetwork>);

impl AssociationSet {
    /// Section 12.5.
    pub fn record(&mut self, gateway: IpAddr, networks: impl Iterator<Item = IpNetwork>, expires: Time) {
        for network in networks {
            self.0.insert(gateway, network, (), expires);
        }
    }

    /// Pairs of gateway and network.
    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, IpNetwork)> {
        self.0.iter().map(|(gateway, network, ())| (gateway, network))
    }

    pub fn forget(&mut self, gateway: IpAddr, family: Family) {
        let networks: Vec<_> = self.0.of(gateway).map(|(network, ())| network).collect();
        for network in networks.into_iter().filter(|network| Family::of(network.ip()) == family) {
            self.0.remove(gateway, network);
        }
    }
}
