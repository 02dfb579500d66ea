//! Longest-prefix matching for both address families, in which a short prefix does not reach private
//! addresses.
//!
//! A prefix *opens* an address if it contains the address and, where that lies in a restricted range, lies
//! within the range itself. So a default route opens only the Internet, and so do two halves of one.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnetwork::{IpNetwork, Ipv4Network, Ipv6Network};
use prefix_trie::PrefixMap;

/// The IPv4 ranges that are not on the Internet (RFC 6890), each with its prefix length.
const RESTRICTED_V4: [(Ipv4Addr, u8); 9] = [
    (Ipv4Addr::new(0, 0, 0, 0), 8),
    (Ipv4Addr::new(10, 0, 0, 0), 8),
    (Ipv4Addr::new(100, 64, 0, 0), 10),
    (Ipv4Addr::new(127, 0, 0, 0), 8),
    (Ipv4Addr::new(169, 254, 0, 0), 16),
    (Ipv4Addr::new(172, 16, 0, 0), 12),
    (Ipv4Addr::new(192, 0, 0, 0), 24),
    (Ipv4Addr::new(192, 168, 0, 0), 16),
    (Ipv4Addr::new(224, 0, 0, 0), 3),
];
/// The IPv6 ranges that are not on the Internet, each with its prefix length.
const RESTRICTED_V6: [(Ipv6Addr, u8); 5] = [
    // This range holds loopback, and the forms that embed an IPv4 address: mapped, and translated by NAT64.
    (Ipv6Addr::UNSPECIFIED, 8),
    (Ipv6Addr::new(0xfc00, 0, 0, 0, 0, 0, 0, 0), 7),
    (Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0), 10),
    (Ipv6Addr::new(0xfec0, 0, 0, 0, 0, 0, 0, 0), 10),
    (Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0), 8),
];

/// The ranges of both families that are not on the Internet.
pub fn restricted_ranges() -> impl Iterator<Item = IpNetwork> {
    let v4 = RESTRICTED_V4.into_iter().map(|(address, length)| IpNetwork::new(address.into(), length));
    let v6 = RESTRICTED_V6.into_iter().map(|(address, length)| IpNetwork::new(address.into(), length));
    v4.chain(v6).flatten()
}

/// The restricted ranges that a LAN can have. The one that is left out leads to the Internet, through NAT64.
pub fn local_ranges() -> impl Iterator<Item = IpNetwork> {
    restricted_ranges().filter(|range| range.ip() != Ipv6Addr::UNSPECIFIED)
}

/// Whether `address` is in one of the [`local_ranges`].
pub fn is_local(address: IpAddr) -> bool {
    local_ranges().any(|range| range.contains(address))
}

/// How long a prefix must be to open `address`.
fn min_prefix_length(address: IpAddr) -> u8 {
    match address {
        IpAddr::V4(address) => {
            restricted_length(&RESTRICTED_V4, |range| (range.to_bits() ^ address.to_bits()).leading_zeros())
        }
        IpAddr::V6(address) => {
            restricted_length(&RESTRICTED_V6, |range| (range.to_bits() ^ address.to_bits()).leading_zeros())
        }
    }
}

/// The prefix length of the range that holds an address, or zero if none does. `shared_bits` counts the
/// leading bits that a range has in common with the address.
fn restricted_length<A>(ranges: &[(A, u8)], shared_bits: impl Fn(&A) -> u32) -> u8 {
    for (range, length) in ranges {
        if shared_bits(range) >= u32::from(*length) {
            return *length;
        }
    }
    0
}

/// A table of prefixes of both families, each with a value.
pub struct Scope<T = ()> {
    v4: PrefixMap<Ipv4Network, T>,
    v6: PrefixMap<Ipv6Network, T>,
}

impl<T> Default for Scope<T> {
    fn default() -> Self {
        Self { v4: PrefixMap::new(), v6: PrefixMap::new() }
    }
}

impl<T> FromIterator<(IpNetwork, T)> for Scope<T> {
    fn from_iter<I: IntoIterator<Item = (IpNetwork, T)>>(entries: I) -> Self {
        let mut scope = Self::default();
        for (network, value) in entries {
            scope.insert(network, value);
        }
        scope
    }
}

impl<T> Scope<T> {
    pub fn insert(&mut self, network: IpNetwork, value: T) {
        match network {
            IpNetwork::V4(network) => self.v4.insert(network, value),
            IpNetwork::V6(network) => self.v6.insert(network, value),
        };
    }

    /// Whether all of `network` lies within one of the prefixes.
    pub fn covers(&self, network: IpNetwork) -> bool {
        match network {
            IpNetwork::V4(network) => self.v4.get_lpm(&network).is_some(),
            IpNetwork::V6(network) => self.v6.get_lpm(&network).is_some(),
        }
    }

    /// The length and value of the longest prefix that opens `address`.
    pub fn longest(&self, address: IpAddr) -> Option<(u8, &T)> {
        self.longest_containing(address).filter(|&(length, _)| length >= min_prefix_length(address))
    }

    /// The length and value of the longest prefix that contains `address`, restricted or not, as any router
    /// finds it.
    pub fn longest_containing(&self, address: IpAddr) -> Option<(u8, &T)> {
        match address {
            IpAddr::V4(address) => {
                self.v4.get_lpm(&address.into()).map(|(network, value)| (network.prefix(), value))
            }
            IpAddr::V6(address) => {
                self.v6.get_lpm(&address.into()).map(|(network, value)| (network.prefix(), value))
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpNetwork, &T)> {
        let v4 = self.v4.iter().map(|(network, value)| (IpNetwork::V4(network), value));
        v4.chain(self.v6.iter().map(|(network, value)| (IpNetwork::V6(network), value)))
    }

    /// Whether any prefix that opens `address` has a value that passes `test`.
    pub fn any(&self, address: IpAddr, test: impl Fn(&T) -> bool) -> bool {
        let shortest = min_prefix_length(address);
        match address {
            IpAddr::V4(address) => self
                .v4
                .cover(&address.into())
                .any(|(network, value)| network.prefix() >= shortest && test(value)),
            IpAddr::V6(address) => self
                .v6
                .cover(&address.into())
                .any(|(network, value)| network.prefix() >= shortest && test(value)),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn opens(prefixes: &[&str], address: &str) -> bool {
        let scope: Scope = prefixes.iter().map(|prefix| (prefix.parse().unwrap(), ())).collect();
        let address = address.parse().unwrap();
        assert_eq!(scope.any(address, |()| true), scope.longest(address).is_some());
        scope.longest(address).is_some()
    }

    #[test]
    fn a_default_route_opens_only_the_internet() {
        let closed = "0.0.0.0 10.1.2.3 100.64.0.1 100.127.255.255 127.0.0.1 169.254.0.1 172.16.0.1 \
                      172.31.255.255 192.168.1.1 224.0.0.1 255.255.255.255 :: ::1 ::ffff:127.0.0.1 \
                      64:ff9b::10.0.0.1 fc00::1 fd12::1 fe80::1 ff02::1";
        for defaults in [&["0.0.0.0/0", "::/0"][..], &["0.0.0.0/1", "128.0.0.0/1", "::/1", "8000::/1"]] {
            for address in closed.split_whitespace() {
                assert!(!opens(defaults, address), "{address}");
            }
            for address in ["192.0.2.1", "100.128.0.0", "172.32.0.0", "2001:db8::1"] {
                assert!(opens(defaults, address), "{address}");
            }
        }
    }

    #[test]
    fn a_private_prefix_opens_itself_and_no_more() {
        let prefixes = ["0.0.0.0/0", "192.168.1.0/24", "fd12::/64"];
        assert!(opens(&prefixes, "192.168.1.7"));
        assert!(!opens(&prefixes, "192.168.2.7"));
        assert!(opens(&prefixes, "fd12::1"));
        assert!(!opens(&prefixes, "fd13::1"));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(200))]

        #[test]
        fn lookup_agrees_with_a_linear_search(
            prefixes in proptest::collection::vec((0..4096u32, 18..=32u8), 0..60),
            host in 0..4096u32,
        ) {
            let address = |host: u32| IpAddr::from(Ipv4Addr::from_bits(0x0800_0000 | host));
            let networks: Vec<_> = prefixes
                .iter()
                .map(|&(host, length)| IpNetwork::new(address(host), length).unwrap())
                .collect();
            let scope: Scope = networks.iter().map(|&network| (network, ())).collect();
            let containing = networks.iter().filter(|network| network.contains(address(host)));
            let expected = containing.map(IpNetwork::prefix).max();
            prop_assert_eq!(scope.longest(address(host)).map(|(length, ())| length), expected);
        }
    }
}
