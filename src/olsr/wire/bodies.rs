//! The bodies that are lists of addresses. Each `emit` splits its list to fit `room`.

use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::{Bytes, Family};
use crate::cursor::{Cursor, Malformed, put_address};
use crate::olsr::wire::Sequence;

/// Section 9.1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tc {
    pub ansn: Sequence,
    pub neighbors: Vec<IpAddr>,
}

impl Tc {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let (ansn, _reserved) = (Sequence(input.u16()?), input.u16()?);
        Ok(Self { ansn, neighbors: input.repeat(|input| input.address(family.width()))? })
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        split(&ansn_header(self.ansn), self.neighbors.as_chunks::<1>().0, family, room)
    }
}

/// Section 5.1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mid(pub Vec<IpAddr>);

impl Mid {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        Cursor(body).repeat(|input| input.address(family.width())).map(Self)
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        split(&[], self.0.as_chunks::<1>().0, family, room)
    }
}

/// Pairs of network address and netmask (section 12.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hna(pub Vec<[IpAddr; 2]>);

impl Hna {
    /// Those of `networks` that are of `family`.
    pub fn of(family: Family, networks: &[IpNetwork]) -> Self {
        let of_family = networks.iter().filter(|network| Family::of(network.ip()) == family);
        Self(of_family.map(|network| [network.network(), network.mask()]).collect())
    }

    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        Cursor(body)
            .repeat(|input| Ok([input.address(family.width())?, input.address(family.width())?]))
            .map(Self)
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        split(&[], &self.0, family, room)
    }

    /// The pairs that are prefixes, without host bits. A netmask with holes is skipped, but for
    /// those in which olsrd's SmartGateway hides an uplink's speeds behind a route to the Internet.
    pub fn networks(&self) -> impl Iterator<Item = IpNetwork> {
        self.0.iter().filter_map(|&[address, netmask]| {
            let network =
                IpNetwork::with_netmask(address, netmask).ok().or_else(|| smart_gateway(address, netmask))?;
            IpNetwork::new(network.network(), network.prefix()).ok()
        })
    }
}

fn smart_gateway(address: IpAddr, netmask: IpAddr) -> Option<IpNetwork> {
    let length = match (address, netmask) {
        (IpAddr::V4(address), IpAddr::V4(mask)) if address.is_unspecified() && mask.octets()[0] == 0 => 0,
        (IpAddr::V6(address), IpAddr::V6(mask)) if address.is_unspecified() && mask.octets()[0] == 0 => 0,
        (IpAddr::V6(address), IpAddr::V6(mask))
            if address.to_bits() == 1 << 125 && mask.segments()[0] == 0xe000 =>
        {
            3
        }
        _ => return None,
    };
    IpNetwork::new(address, length).ok()
}

/// Networks of both families, each as its address's size, its length, two zeros and its address. Not in the RFC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bridged(pub Vec<IpNetwork>);

impl Bridged {
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let network = |input: &mut Cursor| {
            let [width, length, _, _] = input.array()?;
            let network = IpNetwork::new(input.address(width.into())?, length).map_err(|_| Malformed)?;
            IpNetwork::new(network.network(), length).map_err(|_| Malformed)
        };
        Cursor(body).repeat(network).map(Self)
    }

    pub fn emit(&self, room: usize) -> Vec<Bytes> {
        split_with(&[], &self.0, 4 + Family::V6.width(), room, |body, network| {
            body.extend([Family::of(network.ip()).width() as u8, network.prefix(), 0, 0]);
            put_address(body, network.ip());
        })
    }
}

/// A TC with a cost for each link. Not in the RFC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Costs {
    pub ansn: Sequence,
    pub links: Vec<(IpAddr, u32)>,
}

impl Costs {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let (ansn, _reserved) = (Sequence(input.u16()?), input.u16()?);
        Ok(Self { ansn, links: input.repeat(|input| Ok((input.address(family.width())?, input.u32()?)))? })
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        split_with(
            &ansn_header(self.ansn),
            &self.links,
            family.width() + 4,
            room,
            |body, &(neighbor, cost)| {
                put_address(body, neighbor);
                body.extend(cost.to_be_bytes());
            },
        )
    }
}

fn ansn_header(ansn: Sequence) -> [u8; 4] {
    let [high, low] = ansn.0.to_be_bytes();
    [high, low, 0, 0]
}

pub(super) fn split<const N: usize>(
    header: &[u8],
    entries: &[[IpAddr; N]],
    family: Family,
    room: usize,
) -> Vec<Bytes> {
    split_with(header, entries, N * family.width(), room, |body, entry| {
        entry.iter().for_each(|&address| put_address(body, address))
    })
}

/// At least one body, each `header` followed by whole entries.
pub(super) fn split_with<T>(
    header: &[u8],
    entries: &[T],
    entry_size: usize,
    room: usize,
    put: impl Fn(&mut Vec<u8>, &T),
) -> Vec<Bytes> {
    if entries.is_empty() {
        return vec![header.into()];
    }
    let body = |entries: &[T]| {
        let mut body = header.to_vec();
        entries.iter().for_each(|entry| put(&mut body, entry));
        body.into()
    };
    entries.chunks((room.saturating_sub(header.len()) / entry_size).max(1)).map(body).collect()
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
