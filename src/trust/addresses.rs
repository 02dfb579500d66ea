//! Picks addresses in the mesh: automatic ones for holders of the secret, and free ones for invited members.
//!
//! People number their hosts from the bottom of a subnet. Automatic addresses stay out of its last sixteenth,
//! which is left to invited members, because those cannot move in a conflict.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnetwork::{IpNetwork, Ipv4Network};

/// Automatic IPv4 addresses come from this, unless the mesh has another `subnet`.
pub const DEFAULT_SUBNET: Ipv4Network =
    Ipv4Network::new_checked(Ipv4Addr::new(10, 44, 0, 0), 16).expect("the length fits IPv4");
const AUTOMATIC_IPV6_PREFIX: u8 = 64;
/// The first byte of a unique local address (RFC 4193 section 3.1).
const UNIQUE_LOCAL: u8 = 0xfd;
/// A search for a free address tries this many in each range, which is more than a mesh has members.
const MAX_TRIES: u128 = 1 << 16;

/// Returns an IPv4 address in `subnet` and an IPv6 address, from one hash that stands for the mesh and one
/// for the node.
pub(super) fn automatic(subnet: Ipv4Network, mesh: &[u8; 32], node: &[u8; 32]) -> Vec<IpNetwork> {
    let hosts = subnet.size() - subnet.size() / 16 - 1;
    let host = 1 + u32::from_be_bytes([node[0], node[1], node[2], node[3]]) % hosts;
    let ipv4 = Ipv4Addr::from_bits(subnet.network().to_bits() + host);

    let ipv4 = IpNetwork::new(ipv4.into(), subnet.prefix()).expect("the length is that of an IPv4 prefix");
    vec![ipv4, automatic_ipv6(mesh, std::array::from_fn(|index| node[4 + index]))]
}

/// Returns the address with this `interface_id` in the IPv6 subnet of the mesh that the hash stands for.
pub(super) fn automatic_ipv6(mesh: &[u8; 32], interface_id: [u8; 8]) -> IpNetwork {
    // After the first byte come a global id of five bytes, and a subnet id of zero.
    let mut address = [0; 16];
    address[0] = UNIQUE_LOCAL;
    address[1..6].copy_from_slice(&mesh[..5]);
    address[8..].copy_from_slice(&interface_id);
    IpNetwork::new(address.into(), AUTOMATIC_IPV6_PREFIX).expect("the length fits IPv6")
}

/// Returns a random address of `subnet` that is not taken: from its last sixteenth if one is free there, else
/// from its upper half, else from anywhere.
pub fn free_address(subnet: IpNetwork, random: u128, is_taken: impl Fn(IpAddr) -> bool) -> Option<IpNetwork> {
    let host_bits =
        if subnet.is_ipv4() { Ipv4Addr::BITS } else { Ipv6Addr::BITS } - u32::from(subnet.prefix());
    let size = 1u128.checked_shl(host_bits)?;
    let last = size - 1;
    for span in [size / 16, size / 2, size] {
        for step in 0..span.min(MAX_TRIES) {
            let host = last - (random % span + step) % span;
            let address = nth_address(subnet, host);
            // The first and the last are the subnet's own address and its broadcast address.
            if host != 0 && host != last && !is_taken(address) {
                return IpNetwork::new(address, subnet.prefix()).ok();
            }
        }
    }
    None
}

fn nth_address(subnet: IpNetwork, host: u128) -> IpAddr {
    match subnet.network() {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() + host as u32).into(),
        IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits() + host).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_host_of_a_subnet_is_given_out_once_from_the_top() {
        let subnet = "10.44.0.1/24".parse().unwrap();
        let mut given = Vec::new();
        while let Some(address) =
            free_address(subnet, 77 * given.len() as u128, |address| given.contains(&address))
        {
            given.push(address.ip());
        }
        assert_eq!(given.len(), 254);
        assert!(given[..15].iter().all(|&address| address >= IpAddr::from([10, 44, 0, 240])));
        let v6: IpNetwork = "fd44::1/64".parse().unwrap();
        assert!(v6.contains(free_address(v6, u128::MAX, |_| false).unwrap().ip()));
    }
}
