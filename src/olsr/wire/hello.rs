//! The HELLO message, in which a node lists its links to its neighbours (section 6.1).

use std::net::IpAddr;

use super::{Bytes, Family, Validity};
use crate::cursor::{Cursor, Malformed, put_address};

const HEADER_SIZE: usize = 4;
const BLOCK_HEADER_SIZE: usize = 4;

/// The state of a link (sections 6.1.1 and 18.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkType {
    /// The address is that of a neighbour on another interface.
    Unspecified = 0,
    /// The sender hears the neighbour, and does not know that it is heard.
    Asymmetric = 1,
    /// The link works in both directions.
    Symmetric = 2,
    Lost = 3,
}

/// What a neighbour is to the sender, over all its links (sections 6.1.1 and 18.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NeighborType {
    /// No link with it is symmetric.
    Not = 0,
    Symmetric = 1,
    /// It is symmetric, and the sender has selected it as an MPR.
    Mpr = 2,
}

/// A link type and a neighbour type in one byte (section 6.1.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkCode(pub u8);

impl LinkCode {
    /// The link type takes this many low bits, and the neighbour type those above.
    const LINK_TYPE_BITS: u32 = 2;
    const LINK_TYPE_MASK: u8 = (1 << Self::LINK_TYPE_BITS) - 1;

    pub fn new(link: LinkType, neighbor: NeighborType) -> Self {
        Self((neighbor as u8) << Self::LINK_TYPE_BITS | link as u8)
    }

    /// Returns the two types, or `None` for the codes that section 6.1.1 discards.
    pub fn decode(self) -> Option<(LinkType, NeighborType)> {
        use LinkType::{Asymmetric, Lost, Symmetric, Unspecified};
        let link = [Unspecified, Asymmetric, Symmetric, Lost][usize::from(self.0 & Self::LINK_TYPE_MASK)];
        match self.0 >> Self::LINK_TYPE_BITS {
            0 if link != Symmetric => Some((link, NeighborType::Not)),
            1 => Some((link, NeighborType::Symmetric)),
            2 => Some((link, NeighborType::Mpr)),
            _ => None,
        }
    }
}

/// What a HELLO lists for each link: an address, which in olsrd's dialect comes with the link's quality.
pub trait Entry: Sized {
    fn size(family: Family) -> usize;
    fn parse(family: Family, input: &mut Cursor) -> Result<Self, Malformed>;
    fn put(&self, out: &mut Vec<u8>);
}

impl Entry for IpAddr {
    fn size(family: Family) -> usize {
        family.width()
    }

    fn parse(family: Family, input: &mut Cursor) -> Result<Self, Malformed> {
        input.address(family.width())
    }

    fn put(&self, out: &mut Vec<u8>) {
        put_address(out, *self);
    }
}

/// The addresses that share one link code. The RFC calls this a link message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkBlock<E = IpAddr> {
    pub code: LinkCode,
    pub addresses: Vec<E>,
}

/// The body of a HELLO.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello<E = IpAddr> {
    /// Htime: the time until the sender's next HELLO.
    pub interval: Validity,
    pub willingness: u8,
    pub blocks: Vec<LinkBlock<E>>,
}

impl<E: Entry> Hello<E> {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let [_, _, interval, willingness] = input.array()?;
        let blocks = input.repeat(|input| {
            let [code, _] = input.array()?;
            let size = usize::from(input.u16()?).checked_sub(BLOCK_HEADER_SIZE).ok_or(Malformed)?;
            let addresses = Cursor(input.bytes(size)?).repeat(|block| E::parse(family, block))?;
            Ok(LinkBlock { code: LinkCode(code), addresses })
        })?;
        Ok(Self { interval: Validity(interval), willingness, blocks })
    }

    /// Returns the bodies of as many partial HELLOs as it takes to stay within `room` each (section 6.2).
    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        let header: [u8; HEADER_SIZE] = [0, 0, self.interval.0, self.willingness];
        let mut bodies = Vec::new();
        let mut body = header.to_vec();
        for block in &self.blocks {
            let mut left = block.addresses.as_slice();
            while !left.is_empty() {
                let fitting = room.saturating_sub(body.len() + BLOCK_HEADER_SIZE) / E::size(family);
                if fitting == 0 && body.len() > HEADER_SIZE {
                    bodies.push(body.into());
                    body = header.to_vec();
                    continue;
                }
                let (addresses, rest) = left.split_at(fitting.clamp(1, left.len()));
                body.extend([block.code.0, 0]);
                let block_size = BLOCK_HEADER_SIZE + addresses.len() * E::size(family);
                body.extend((block_size as u16).to_be_bytes());
                for entry in addresses {
                    entry.put(&mut body);
                }
                left = rest;
            }
        }
        bodies.push(body.into());
        bodies
    }

    /// Returns the same HELLO with each entry converted, as for the other dialect.
    pub fn map<T>(&self, convert: impl Fn(&E) -> T) -> Hello<T> {
        let block = |block: &LinkBlock<E>| LinkBlock {
            code: block.code,
            addresses: block.addresses.iter().map(&convert).collect(),
        };
        Hello {
            interval: self.interval,
            willingness: self.willingness,
            blocks: self.blocks.iter().map(block).collect(),
        }
    }
}

/// What a HELLO says of one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListedAddress {
    pub address: IpAddr,
    pub link_type: LinkType,
    pub neighbor_type: NeighborType,
}

impl LinkBlock {
    /// Returns the block's addresses, or none if its link code is invalid.
    fn entries(&self) -> impl Iterator<Item = ListedAddress> {
        self.code.decode().into_iter().flat_map(|(link_type, neighbor_type)| {
            self.addresses.iter().map(move |&address| ListedAddress { address, link_type, neighbor_type })
        })
    }
}

impl Hello {
    /// Returns each address that is listed under a valid link code.
    pub fn entries(&self) -> impl Iterator<Item = ListedAddress> {
        self.blocks.iter().flat_map(LinkBlock::entries)
    }

    /// Whether the sender hears `interface`, but does not know yet that `interface` hears it.
    pub fn lists_as_asymmetric(&self, interface: IpAddr) -> bool {
        self.entries().any(|listed| listed.address == interface && listed.link_type == LinkType::Asymmetric)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn invalid_link_codes_are_discarded() {
        let valid: Vec<u8> = (0..=255).filter(|&code| LinkCode(code).decode().is_some()).collect();
        assert_eq!(valid, [0, 1, 3, 4, 5, 6, 7, 8, 9, 10, 11]);
        assert_eq!(LinkCode::new(LinkType::Symmetric, NeighborType::Mpr), LinkCode(10));
    }

    #[test]
    fn a_split_hello_keeps_every_entry_within_the_room() {
        let block = |code, count| LinkBlock {
            code: LinkCode(code),
            addresses: (0..count).map(|host| IpAddr::from([10, code, 0, host])).collect(),
        };
        let hello = Hello {
            interval: Validity(5),
            willingness: 3,
            blocks: vec![block(1, 3), block(6, 40), block(10, 9)],
        };
        for room in 12..300 {
            let bodies = hello.emit(Family::V4, room);
            assert!(bodies.iter().all(|body| body.len() <= room));
            let parts: Vec<_> = bodies.iter().map(|body| Hello::parse(Family::V4, body).unwrap()).collect();
            assert!(parts.iter().flat_map(Hello::entries).eq(hello.entries()));
        }
    }
}
