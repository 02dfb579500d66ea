//! MPR selection for one interface (section 16.2, which is section 8.3.1 when the coverage is 1).

use std::collections::BTreeSet;
use std::net::IpAddr;

use rustc_hash::FxHashMap;

use super::settings::{WILL_ALWAYS, WILL_NEVER};

/// A member of N: a symmetric neighbour on the interface.
pub struct Candidate {
    pub address: IpAddr,
    pub willingness: u8,
    /// D(y).
    pub degree: usize,
    /// Its neighbours that are strictly two hops from us.
    pub reaches: Vec<IpAddr>,
}

/// Picks MPRs so that `coverage` of them reach each two-hop neighbour, or all that can.
pub fn select(candidates: &[Candidate], coverage: usize) -> BTreeSet<IpAddr> {
    let mut unchosen: Vec<&Candidate> = candidates.iter().filter(|y| y.willingness != WILL_NEVER).collect();
    let mut cover = Cover::new(&unchosen, coverage);

    // Steps 1 and 3: those that always relay, and those that some node cannot do without.
    let mut chosen: Vec<&Candidate> =
        unchosen.extract_if(.., |y| y.willingness >= WILL_ALWAYS || cover.is_indispensable(y)).collect();
    chosen.iter().for_each(|y| cover.add(y));

    // Step 4: by willingness, then reachability, then degree.
    while let Some((_, best)) = (unchosen.iter().enumerate())
        .map(|(index, y)| ((y.willingness, cover.reachability(y), y.degree), index))
        .filter(|&((_, reachability, _), _)| reachability > 0)
        .max()
    {
        cover.add(unchosen[best]);
        chosen.push(unchosen.remove(best));
    }

    // Step 5: drop those that later choices made redundant, least willing first.
    chosen.sort_by_key(|y| y.willingness);
    chosen.retain(|y| y.willingness >= WILL_ALWAYS || !cover.remove_if_redundant(y));
    chosen.iter().map(|y| y.address).collect()
}

/// For each node of N2, how many neighbours reach it and how many of those are chosen.
struct Cover {
    wanted: usize,
    nodes: FxHashMap<IpAddr, Count>,
}

#[derive(Default)]
struct Count {
    possible: usize,
    chosen: usize,
}

impl Cover {
    fn new(candidates: &[&Candidate], wanted: usize) -> Self {
        let mut nodes = FxHashMap::<IpAddr, Count>::default();
        for &node in candidates.iter().flat_map(|y| &y.reaches) {
            nodes.entry(node).or_default().possible += 1;
        }
        Self { wanted, nodes }
    }

    fn is_indispensable(&self, y: &Candidate) -> bool {
        y.reaches.iter().any(|node| self.nodes[node].possible <= self.wanted)
    }

    fn reachability(&self, y: &Candidate) -> usize {
        y.reaches.iter().filter(|node| self.nodes[node].chosen < self.wanted).count()
    }

    fn add(&mut self, y: &Candidate) {
        y.reaches.iter().for_each(|&node| self.nodes.entry(node).or_default().chosen += 1);
    }

    fn remove_if_redundant(&mut self, y: &Candidate) -> bool {
        let redundant = y.reaches.iter().all(|node| self.nodes[node].chosen > self.wanted);
        if redundant {
            y.reaches.iter().for_each(|&node| self.nodes.entry(node).or_default().chosen -= 1);
        }
        redundant
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{self, host};

    fn candidate(number: usize, willingness: u8, reaches: impl IntoIterator<Item = usize>) -> Candidate {
        let reaches: Vec<_> = reaches.into_iter().map(host).collect();
        Candidate { address: host(number), willingness, degree: reaches.len(), reaches }
    }

    #[test]
    fn willingness_outranks_reachability_which_outranks_degree() {
        let chosen = |candidates: &[Candidate]| Vec::from_iter(select(candidates, 1));
        let wide = || candidate(1, 3, [10, 11]);
        assert_eq!(chosen(&[wide(), candidate(2, 6, [10]), candidate(3, 6, [11])]), [host(2), host(3)]);
        assert_eq!(
            chosen(&[wide(), Candidate { degree: 9, ..candidate(2, 3, [10]) }, candidate(3, 3, [11])]),
            [host(1)]
        );
        assert_eq!(chosen(&[Candidate { degree: 9, ..wide() }, candidate(2, 3, [10, 11])]), [host(1)]);
    }

    proptest! {
        #![proptest_config(testing::seeded(500))]

        #[test]
        fn the_set_covers_all_it_can_and_has_no_spare_member(
            neighbors in vec((0..=7u8, btree_set(100..120usize, 0..8)), 0..12),
            coverage in 1..4usize,
        ) {
            let candidates: Vec<_> = neighbors.into_iter().enumerate().map(|(n, (will, reaches))| candidate(n, will, reaches)).collect();
            let covers = |mprs: &BTreeSet<IpAddr>| (100..120).map(host).all(|node| {
                let able = || candidates.iter().filter(|y| y.willingness != WILL_NEVER && y.reaches.contains(&node));
                able().filter(|y| mprs.contains(&y.address)).count() >= able().count().min(coverage)
            });
            let mprs = select(&candidates, coverage);
            prop_assert!(covers(&mprs));
            for y in &candidates {
                let mut without = mprs.clone();
                let is_mpr = without.remove(&y.address);
                match y.willingness {
                    WILL_NEVER => prop_assert!(!is_mpr),
                    WILL_ALWAYS => prop_assert!(is_mpr),
                    _ => prop_assert!(!is_mpr || !covers(&without)),
                }
            }
        }
    }
}
