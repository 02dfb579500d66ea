//! Selects the multipoint relays (MPRs) of one interface: few neighbours that together reach every two-hop
//! neighbour. This is section 16.2, which is section 8.3.1 when the coverage is 1.

use std::collections::BTreeSet;
use std::net::IpAddr;

use rustc_hash::FxHashMap;

use super::parameters::{WILL_ALWAYS, WILL_NEVER};

/// A member of N: a symmetric neighbour on the interface.
pub struct Candidate {
    pub address: IpAddr,
    pub willingness: u8,
    /// D(y): how many symmetric neighbours it has, other than us and the members of N.
    pub degree: usize,
    /// Its neighbours that are strictly two hops from us.
    pub reaches: Vec<IpAddr>,
}

/// Selects MPRs so that `coverage` of them reach each two-hop neighbour, or all that can.
pub fn select(candidates: &[Candidate], coverage: usize) -> BTreeSet<IpAddr> {
    let mut unchosen: Vec<&Candidate> =
        candidates.iter().filter(|candidate| candidate.willingness != WILL_NEVER).collect();
    let mut cover = Cover::new(&unchosen, coverage);

    // Steps 1 and 3: choose those that always relay, and those that some node cannot do without.
    let is_needed = |candidate: &mut &Candidate| {
        candidate.willingness >= WILL_ALWAYS || cover.is_indispensable(candidate)
    };
    let mut chosen: Vec<&Candidate> = unchosen.extract_if(.., is_needed).collect();
    for mpr in &chosen {
        cover.add(mpr);
    }

    // Step 4: choose the best of the rest, for as long as any reaches a node that lacks coverage.
    while let Some(best) = cover.best_of(&unchosen) {
        cover.add(unchosen[best]);
        chosen.push(unchosen.remove(best));
    }

    // Step 5: drop those that later choices have made redundant, least willing first.
    chosen.sort_by_key(|mpr| mpr.willingness);
    let mut mprs = BTreeSet::new();
    for mpr in chosen {
        if mpr.willingness < WILL_ALWAYS && cover.is_redundant(mpr) {
            cover.remove(mpr);
        } else {
            mprs.insert(mpr.address);
        }
    }
    mprs
}

/// How well the chosen MPRs cover N2, the strict two-hop neighbours.
struct Cover {
    /// MPR_COVERAGE.
    wanted: usize,
    nodes: FxHashMap<IpAddr, Coverage>,
}

/// How many candidates reach one node of N2, and how many of those are chosen.
#[derive(Default)]
struct Coverage {
    possible: usize,
    chosen: usize,
}

/// What step 4 ranks a candidate by. The fields are in the order of their weight, and the greatest is the
/// best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    willingness: u8,
    reachability: usize,
    degree: usize,
    /// The candidate's position, which breaks ties.
    index: usize,
}

impl Cover {
    fn new(candidates: &[&Candidate], wanted: usize) -> Self {
        let mut nodes = FxHashMap::<IpAddr, Coverage>::default();
        for &node in candidates.iter().flat_map(|candidate| &candidate.reaches) {
            nodes.entry(node).or_default().possible += 1;
        }
        Self { wanted, nodes }
    }

    /// Whether `candidate` reaches a node that needs every candidate it has.
    fn is_indispensable(&self, candidate: &Candidate) -> bool {
        candidate.reaches.iter().any(|node| self.nodes[node].possible <= self.wanted)
    }

    /// Whether every node that `mpr` reaches is covered well enough without it.
    fn is_redundant(&self, mpr: &Candidate) -> bool {
        mpr.reaches.iter().all(|node| self.nodes[node].chosen > self.wanted)
    }

    /// Returns how many nodes that still lack coverage `candidate` reaches.
    fn reachability(&self, candidate: &Candidate) -> usize {
        candidate.reaches.iter().filter(|node| self.nodes[node].chosen < self.wanted).count()
    }

    /// Returns the position of the best candidate that adds any coverage.
    fn best_of(&self, candidates: &[&Candidate]) -> Option<usize> {
        let merits = candidates.iter().enumerate().map(|(index, candidate)| Merit {
            willingness: candidate.willingness,
            reachability: self.reachability(candidate),
            degree: candidate.degree,
            index,
        });
        merits.filter(|merit| merit.reachability > 0).max().map(|best| best.index)
    }

    fn add(&mut self, mpr: &Candidate) {
        for &node in &mpr.reaches {
            self.nodes.entry(node).or_default().chosen += 1;
        }
    }

    fn remove(&mut self, mpr: &Candidate) {
        for &node in &mpr.reaches {
            self.nodes.entry(node).or_default().chosen -= 1;
        }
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
