//! One simulated node: its router, and that router's table as node numbers.

use std::net::{IpAddr, Ipv4Addr};

use super::Scenario;
use super::traffic::Data;
use crate::forward::Held;
use crate::olsr::Router;
use crate::time::Time;
use crate::trust::NodeId;

/// As in a lab.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 44, 0, 1);
const NO_ROUTE: u16 = u16::MAX;

pub fn id(node: usize) -> NodeId {
    NodeId(Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + node as u32))
}

pub fn address(node: usize) -> IpAddr {
    id(node).address()
}

pub fn number(address: IpAddr) -> usize {
    let id = NodeId::from_address(address).expect("simulated routers hear only of IPv4 addresses");
    (id.0.to_bits() - FIRST_ADDRESS.to_bits()) as usize
}

pub struct Station {
    pub router: Router,
    pub held: Held<Data>,
    /// When the world has it down to be woken.
    pub wake_at: Time,
    /// Two bytes for each destination, since thousands of whole tables would not fit.
    next_hops: Vec<u16>,
    is_stale: bool,
}

impl Station {
    pub fn new(router: Router, scenario: &Scenario) -> Self {
        Self {
            router,
            held: Held::new(scenario.flows.patience),
            wake_at: Time::NEVER,
            next_hops: vec![NO_ROUTE; scenario.nodes],
            is_stale: false,
        }
    }

    /// Whether its routes may have changed since the last call.
    pub fn poll_changed(&mut self) -> bool {
        let has_changed = self.router.poll_changes().routes;
        self.is_stale |= has_changed;
        has_changed
    }

    pub fn next_hop(&mut self, destination: usize) -> Option<usize> {
        if std::mem::take(&mut self.is_stale) {
            self.next_hops.fill(NO_ROUTE);
            for (host, route) in self.router.routes().hosts {
                self.next_hops[number(host)] = number(route.link.remote) as u16;
            }
        }
        Some(self.next_hops[destination]).filter(|&next| next != NO_ROUTE).map(usize::from)
    }
}
