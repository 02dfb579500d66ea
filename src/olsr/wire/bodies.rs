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
        let [high, low] = self.ansn.0.to_be_bytes();
        split(&[high, low, 0, 0], self.neighbors.as_chunks::<1>().0, family, room)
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

    /// The pairs that are prefixes, without host bits. A netmask with holes is skipped.
    pub fn networks(&self) -> impl Iterator<Item = IpNetwork> {
        self.0.iter().filter_map(|&[address, netmask]| {
            let network = IpNetwork::with_netmask(address, netmask).ok()?;
            IpNetwork::new(network.network(), network.prefix()).ok()
        })
    }
}

/// Pairs of neighbour and cost. Not in the RFC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Costs(pub Vec<(IpAddr, u32)>);

impl Costs {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        Cursor(body).repeat(|input| Ok((input.address(family.width())?, input.u32()?))).map(Self)
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        let mut bytes = Vec::new();
        for &(neighbor, cost) in &self.0 {
            put_address(&mut bytes, neighbor);
            bytes.extend(cost.to_be_bytes());
        }
        let entry_size = family.width() + 4;
        if bytes.is_empty() {
            vec![Bytes::default()]
        } else {
            bytes.chunks(room - room % entry_size).map(Bytes::from).collect()
        }
    }
}

/// At least one body, each `header` followed by whole entries.
fn split<const N: usize>(header: &[u8], entries: &[[IpAddr; N]], family: Family, room: usize) -> Vec<Bytes> {
    if entries.is_empty() {
        return vec![header.into()];
    }
    let per_body = (room.saturating_sub(header.len()) / (N * family.width())).max(1);
    let body = |entries: &[[IpAddr; N]]| {
        let mut body = header.to_vec();
        entries.as_flattened().iter().for_each(|&address| put_address(&mut body, address));
        body.into()
    };
    entries.chunks(per_body).map(body).collect()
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
}
