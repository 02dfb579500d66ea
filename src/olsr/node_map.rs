//! A map from nodes' addresses that numbers its nodes densely, for the tables that grow with the mesh.
//!
//! The values lie side by side in the order of those numbers, in pages, so that growing neither
//! moves them nor leaves room unused. Only the small index is a hash table, whose empty places
//! can outnumber its full ones.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use rustc_hash::FxHashMap;

const PAGE_SIZE: usize = 16;

/// A node's number. Three bytes hold more than any table's limit.
#[derive(Clone, Copy)]
struct Number([u8; 3]);

impl Number {
    fn new(index: usize) -> Self {
        let [low, middle, high, ..] = index.to_le_bytes();
        Self([low, middle, high])
    }

    fn index(self) -> usize {
        let [low, middle, high] = self.0;
        u32::from_le_bytes([low, middle, high, 0]) as usize
    }
}

/// The place of each number's value.
struct Pages<V> {
    pages: Vec<Box<[Option<V>; PAGE_SIZE]>>,
    len: usize,
}

impl<V> Pages<V> {
    /// Adds an empty place, and returns its number.
    fn grow(&mut self) -> Number {
        if self.len == self.pages.len() * PAGE_SIZE {
            self.pages.push(Box::new([const { None }; _]));
        }
        self.len += 1;
        Number::new(self.len - 1)
    }

    fn get(&self, number: Number) -> Option<&V> {
        self.pages[number.index() / PAGE_SIZE][number.index() % PAGE_SIZE].as_ref()
    }

    fn place(&mut self, number: Number) -> &mut Option<V> {
        &mut self.pages[number.index() / PAGE_SIZE][number.index() % PAGE_SIZE]
    }
}

pub struct NodeMap<V> {
    /// Each family has an index of its own, so that an IPv4 address takes only its four bytes.
    numbers_v4: FxHashMap<Ipv4Addr, Number>,
    numbers_v6: FxHashMap<Ipv6Addr, Number>,
    values: Pages<V>,
    /// The numbers of the nodes that have been removed, which the next nodes take.
    vacant: Vec<Number>,
}

impl<V> Default for NodeMap<V> {
    fn default() -> Self {
        Self {
            numbers_v4: FxHashMap::default(),
            numbers_v6: FxHashMap::default(),
            values: Pages { pages: Vec::new(), len: 0 },
            vacant: Vec::new(),
        }
    }
}

impl<V> NodeMap<V> {
    pub fn len(&self) -> usize {
        self.values.len - self.vacant.len()
    }

    pub fn contains(&self, node: IpAddr) -> bool {
        self.number_of(node).is_some()
    }

    pub fn get(&self, node: IpAddr) -> Option<&V> {
        self.values.get(self.number_of(node)?)
    }

    pub fn get_mut(&mut self, node: IpAddr) -> Option<&mut V> {
        let number = self.number_of(node)?;
        self.values.place(number).as_mut()
    }

    pub fn get_or_insert_with(&mut self, node: IpAddr, new: impl FnOnce() -> V) -> &mut V {
        self.place_of(node).get_or_insert_with(new)
    }

    /// Returns the value that this one replaces.
    pub fn insert(&mut self, node: IpAddr, value: V) -> Option<V> {
        self.place_of(node).replace(value)
    }

    pub fn remove(&mut self, node: IpAddr) -> Option<V> {
        let number = match node {
            IpAddr::V4(node) => self.numbers_v4.remove(&node),
            IpAddr::V6(node) => self.numbers_v6.remove(&node),
        }?;
        self.vacant.push(number);
        self.values.place(number).take()
    }

    pub fn retain(&mut self, mut is_kept: impl FnMut(IpAddr, &mut V) -> bool) {
        let mut review = |node: IpAddr, number: Number| {
            let place = self.values.place(number);
            if place.take_if(|value| !is_kept(node, value)).is_some() {
                self.vacant.push(number);
            }
            place.is_some()
        };
        self.numbers_v4.retain(|&node, &mut number| review(node.into(), number));
        self.numbers_v6.retain(|&node, &mut number| review(node.into(), number));
    }

    /// Returns the nodes with their values, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, &V)> {
        let of_v4 = self.numbers_v4.iter().map(|(&node, &number)| (IpAddr::V4(node), number));
        let of_v6 = self.numbers_v6.iter().map(|(&node, &number)| (IpAddr::V6(node), number));
        of_v4.chain(of_v6).filter_map(|(node, number)| Some((node, self.values.get(number)?)))
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.values.pages.iter().flat_map(|page| page.iter().flatten())
    }

    fn number_of(&self, node: IpAddr) -> Option<Number> {
        let number = match node {
            IpAddr::V4(node) => self.numbers_v4.get(&node),
            IpAddr::V6(node) => self.numbers_v6.get(&node),
        };
        number.copied()
    }

    /// Returns the place of a node's value, and numbers the node if it is new. The caller must
    /// fill the place.
    fn place_of(&mut self, node: IpAddr) -> &mut Option<V> {
        let next_number = || self.vacant.pop().unwrap_or_else(|| self.values.grow());
        let number = match node {
            IpAddr::V4(node) => *self.numbers_v4.entry(node).or_insert_with(next_number),
            IpAddr::V6(node) => *self.numbers_v6.entry(node).or_insert_with(next_number),
        };
        self.values.place(number)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_tree_and_reuses_its_numbers() {
        const NODES_OF_EACH_FAMILY: u8 = 20;
        let mut rng = fastrand::Rng::with_seed(1);
        let mut map = NodeMap::default();
        let mut model = BTreeMap::new();
        for step in 0..5000 {
            let byte = rng.u8(..NODES_OF_EACH_FAMILY);
            let node = if rng.bool() { IpAddr::from([byte; 4]) } else { IpAddr::from([byte; 16]) };
            match rng.u8(..20) {
                0 => {
                    map.retain(|_, value| *value % 3 != 0);
                    model.retain(|_, value| *value % 3 != 0);
                }
                1..8 => assert_eq!(map.remove(node), model.remove(&node)),
                8..14 => assert_eq!(map.insert(node, step), model.insert(node, step)),
                _ => assert_eq!(map.get_or_insert_with(node, || step), model.entry(node).or_insert(step)),
            }
            assert_eq!(BTreeMap::from_iter(map.iter().map(|(node, &value)| (node, value))), model);
            assert_eq!(map.len(), model.len());
        }
        assert!(map.values.len <= 2 * usize::from(NODES_OF_EACH_FAMILY));
    }
}
