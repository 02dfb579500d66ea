//! A checked view of any body that lists nodes under an ANSN: a TC, Costs, Neighbors or a TC_Cluster.
//!
//! The information bases keep these bodies as they came and read them through the view. So a bulletin's bytes
//! are held once, however many tables use them.

use std::net::IpAddr;

use super::{Bytes, Family, Sequence, ansn_header, parse_ansn_header};
use crate::cursor::{Cursor, Malformed, put_address};

/// What each entry of a list holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// It holds an address, and its link counts as costing 1.
    Addresses,
    /// It holds an address and a cost.
    Costs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkList<'a> {
    pub ansn: Sequence,
    family: Family,
    entry_size: usize,
    entries: &'a [u8],
}

impl<'a> LinkList<'a> {
    pub fn parse(family: Family, layout: Layout, body: &'a [u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let ansn = parse_ansn_header(&mut input)?;
        let entry_size = family.width() + if layout == Layout::Costs { size_of::<u32>() } else { 0 };
        if !input.0.len().is_multiple_of(entry_size) {
            return Err(Malformed);
        }
        Ok(Self { ansn, family, entry_size, entries: input.0 })
    }

    /// Returns one body, of any length, that lists `links`.
    pub fn emit(layout: Layout, ansn: Sequence, links: impl IntoIterator<Item = (IpAddr, u32)>) -> Bytes {
        let mut body = ansn_header(ansn).to_vec();
        for (address, cost) in links {
            put_address(&mut body, address);
            if layout == Layout::Costs {
                body.extend(cost.to_be_bytes());
            }
        }
        body.into()
    }

    pub fn len(self) -> usize {
        self.entries.len() / self.entry_size
    }

    /// Whether the two list the same links at the same costs, whatever their ANSNs.
    pub fn has_links_of(self, other: LinkList) -> bool {
        self.entries == other.entries
    }

    /// Returns the far end and the cost of each link.
    pub fn links(self) -> impl Iterator<Item = (IpAddr, u32)> + 'a {
        self.entries.chunks_exact(self.entry_size).map(move |entry| self.read(entry))
    }

    pub fn addresses(self) -> impl Iterator<Item = IpAddr> + 'a {
        self.links().map(|(address, _)| address)
    }

    /// Whether the addresses rise from each entry to the next, as in all lists that tunhop sends.
    pub fn is_sorted(self) -> bool {
        self.addresses().is_sorted_by(|left, right| left < right)
    }

    /// Returns the cost of the link to `address`, by binary search. The list must be sorted.
    pub fn cost_to(self, address: IpAddr) -> Option<u32> {
        let mut candidates = 0..self.len();
        while !candidates.is_empty() {
            let middle = candidates.start.midpoint(candidates.end);
            let (found, cost) = self.read(&self.entries[middle * self.entry_size..][..self.entry_size]);
            match found.cmp(&address) {
                std::cmp::Ordering::Equal => return Some(cost),
                std::cmp::Ordering::Less => candidates.start = middle + 1,
                std::cmp::Ordering::Greater => candidates.end = middle,
            }
        }
        None
    }

    fn read(self, entry: &[u8]) -> (IpAddr, u32) {
        let mut input = Cursor(entry);
        let address = input.address(self.family.width()).expect("an entry starts with an address");
        // A link that cost nothing could close a loop.
        (address, input.u32().map_or(1, |cost| cost.max(1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn costs_are_read_in_place_and_a_ragged_list_is_refused() {
        let body = [0, 7, 0, 0, 10, 0, 0, 1, 0, 0, 1, 0, 10, 0, 0, 3, 0, 0, 0, 0];
        let address = |last: u8| IpAddr::from([10, 0, 0, last]);
        let list = LinkList::parse(Family::V4, Layout::Costs, &body).unwrap();
        assert_eq!(list.ansn, Sequence(7));
        assert_eq!(
            [0, 1, 2, 3, 4].map(|last| list.cost_to(address(last))),
            [None, Some(256), None, Some(1), None]
        );
        assert_eq!(*LinkList::emit(Layout::Costs, Sequence(7), [(address(1), 256), (address(3), 0)]), body);
        assert_eq!(LinkList::parse(Family::V4, Layout::Costs, &body[..16]), Err(Malformed));
    }
}
