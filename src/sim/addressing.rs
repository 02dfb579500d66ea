//! Converts between the simulator's node numbers and the addresses that routers use.

use std::net::{IpAddr, Ipv4Addr};

use crate::trust::NodeId;

/// The address of node 0, which is also that of a lab's first node.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 44, 0, 1);

pub fn id_of(node: usize) -> NodeId {
    NodeId(Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + node as u32))
}

pub fn address_of(node: usize) -> IpAddr {
    id_of(node).address()
}

/// Returns the number of the node that has `address`.
pub fn node_at(address: IpAddr) -> usize {
    let id = NodeId::from_address(address).expect("simulated routers hear only of IPv4 addresses");
    (id.0.to_bits() - FIRST_ADDRESS.to_bits()) as usize
}
