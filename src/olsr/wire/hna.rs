//! The HNA (host and network association) message, in which a gateway announces networks (section 12.1).

use std::net::{IpAddr, Ipv6Addr};

use ipnetwork::IpNetwork;

use super::split::split;
use super::{Bytes, Family};
use crate::cursor::{Cursor, Malformed, put_address};

/// 2000::/3, the global unicast addresses, which olsrd may announce as IPv6's route to the Internet.
const GLOBAL_UNICAST: Ipv6Addr = Ipv6Addr::new(0x2000, 0, 0, 0, 0, 0, 0, 0);
const GLOBAL_UNICAST_PREFIX: u8 = 3;
/// The first 16 bits of that prefix's netmask.
const GLOBAL_UNICAST_MASK: u16 = 0xe000;

/// One network as an HNA carries it. The netmask need not be that of a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HnaEntry {
    pub address: IpAddr,
    pub netmask: IpAddr,
}

impl HnaEntry {
    /// Returns the prefix without host bits, or `None` for a netmask with holes.
    fn network(self) -> Option<IpNetwork> {
        let as_sent = IpNetwork::with_netmask(self.address, self.netmask)
            .ok()
            .or_else(|| self.smart_gateway_route())?;
        IpNetwork::new(as_sent.network(), as_sent.prefix()).ok()
    }

    /// Returns the route to the Internet, if the netmask is one in which olsrd's SmartGateway hides an
    /// uplink's speeds behind the prefix.
    fn smart_gateway_route(self) -> Option<IpNetwork> {
        let is_default = self.address.is_unspecified();
        let prefix = match self.netmask {
            IpAddr::V4(mask) if is_default && mask.octets()[0] == 0 => 0,
            IpAddr::V6(mask) if is_default && mask.octets()[0] == 0 => 0,
            IpAddr::V6(mask)
                if self.address == GLOBAL_UNICAST && mask.segments()[0] == GLOBAL_UNICAST_MASK =>
            {
                GLOBAL_UNICAST_PREFIX
            }
            _ => return None,
        };
        IpNetwork::new(self.address, prefix).ok()
    }
}

/// The body of an HNA.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hna(pub Vec<HnaEntry>);

impl Hna {
    /// Returns the HNA of those `networks` that are of `family`.
    pub fn of(family: Family, networks: &[IpNetwork]) -> Self {
        let of_family = networks.iter().filter(|network| Family::of(network.ip()) == family);
        Self(
            of_family
                .map(|network| HnaEntry { address: network.network(), netmask: network.mask() })
                .collect(),
        )
    }

    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let entry = |input: &mut Cursor| {
            Ok(HnaEntry { address: input.address(family.width())?, netmask: input.address(family.width())? })
        };
        Cursor(body).repeat(entry).map(Self)
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        split(&[], &self.0, 2 * family.width(), room, |body, entry| {
            put_address(body, entry.address);
            put_address(body, entry.netmask);
        })
    }

    /// Returns the entries that are prefixes, without host bits.
    pub fn networks(&self) -> impl Iterator<Item = IpNetwork> {
        self.0.iter().filter_map(|entry| entry.network())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hna_pairs_lose_host_bits_and_masks_with_holes() {
        let body = [10, 1, 2, 3, 255, 255, 0, 0, 10, 9, 0, 0, 255, 0, 255, 0];
        let networks: Vec<_> = Hna::parse(Family::V4, &body).unwrap().networks().collect();
        assert_eq!(networks, ["10.1.0.0/16".parse().unwrap()]);
        assert_eq!(Hna::parse(Family::V4, &body[..12]), Err(Malformed));
    }

    #[test]
    fn a_smart_gateways_netmask_is_a_default_route() {
        let networks: Vec<_> =
            Hna::parse(Family::V4, &[0, 0, 0, 0, 0, 0x03, 0x48, 0x49]).unwrap().networks().collect();
        assert_eq!(networks, ["0.0.0.0/0".parse().unwrap()]);
    }
}
