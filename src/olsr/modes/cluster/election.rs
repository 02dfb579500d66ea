//! Max-Min d-clustering (Amis, Prakash, Vuong and Huynh, 2000), without synchronous rounds.
//!
//! Each node tells its neighbours the winner of every round, and works out each of its own rounds from their
//! last word on the round before. So the result settles 2d messages after any change.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::ballot::{Ballot, JoinKind};
use crate::olsr::mpr::{self, Candidate};
use crate::olsr::neighborhood::Neighborhood;
use crate::olsr::parameters::WILL_NEVER;
use crate::olsr::routes::Region;
use crate::olsr::tuning::MAX_LINKS;
use crate::olsr::wire::hash_of;

/// What one neighbour last said.
#[derive(Default)]
struct Voter {
    /// The head that its HELLO names.
    head: Option<IpAddr>,
    ballot: Option<Ballot>,
}

/// A place in a cluster. The fields are in the order that ranks places, and the least is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    join_kind: JoinKind,
    /// The hops to the head.
    depth: u8,
    head: IpAddr,
}

/// This node's part in the election of clusterheads.
pub struct Election {
    own: IpAddr,
    /// Max-Min's d.
    radius: u8,
    voters: BTreeMap<IpAddr, Voter>,
    has_new_votes: bool,
    head: IpAddr,
    ballot: Ballot,
}

/// Returns what nodes are compared by. It is a hash, because addresses are often given out in order along a
/// mesh, which is Max-Min's worst case: every node becomes a head.
fn rank(address: &IpAddr) -> (u64, IpAddr) {
    (hash_of(*address), *address)
}

impl Election {
    /// Returns the election of a node that has heard nobody, and so is its own head.
    pub fn new(own: IpAddr, radius: u8) -> Self {
        let ballot = Ballot {
            join_kind: JoinKind::Elected,
            depth: 0,
            winners: vec![own; usize::from(radius) * 2],
            cluster_peers: Vec::new(),
            is_continuation: false,
        };
        Self { own, radius, voters: BTreeMap::new(), has_new_votes: false, head: own, ballot }
    }

    /// Returns our head, as of the last recount.
    pub fn head(&self) -> IpAddr {
        self.head
    }

    /// Returns our ballot, as of the last recount.
    pub fn ballot(&self) -> &Ballot {
        &self.ballot
    }

    /// Records the head that a neighbour's HELLO names.
    pub fn handle_head(&mut self, neighbor: IpAddr, head: IpAddr) {
        let voter = self.voters.entry(neighbor).or_default();
        self.has_new_votes |= voter.head != Some(head);
        voter.head = Some(head);
    }

    /// Records a neighbour's ballot, or adds a continuation to it.
    pub fn handle_ballot(&mut self, neighbor: IpAddr, mut ballot: Ballot) {
        let voter = self.voters.entry(neighbor).or_default();
        if ballot.is_continuation
            && let Some(earlier) = &voter.ballot
        {
            ballot.cluster_peers.extend(&earlier.cluster_peers);
            ballot.cluster_peers.sort_unstable();
            ballot.cluster_peers.dedup();
        }
        ballot.cluster_peers.truncate(MAX_LINKS);
        self.has_new_votes |= voter.ballot.as_ref() != Some(&ballot);
        voter.ballot = Some(ballot);
    }

    /// Whether any neighbour has changed its head or its ballot since the last call.
    pub fn take_new_votes(&mut self) -> bool {
        std::mem::take(&mut self.has_new_votes)
    }

    /// Works out our head and ballot anew. Returns whether the head or any round's winner has changed.
    pub fn recount(&mut self, neighborhood: &Neighborhood) -> bool {
        self.voters.retain(|&neighbor, _| neighborhood.is_symmetric(neighbor));
        let winners = self.winners();
        let Place { join_kind, depth, head } = self.best_place(self.max_min_choice(&winners), neighborhood);
        let has_changed = head != self.head || winners != self.ballot.winners;
        let with_same_head = self.voters.iter().filter(|(_, voter)| voter.head == Some(head));
        let cluster_peers = with_same_head.map(|(&neighbor, _)| neighbor).collect();
        self.head = head;
        self.ballot = Ballot { join_kind, depth, winners, cluster_peers, is_continuation: false };
        has_changed
    }

    /// Whether `neighbor` is a symmetric neighbour in our own cluster.
    pub fn is_cluster_peer(&self, neighbor: IpAddr) -> bool {
        self.ballot.cluster_peers.binary_search(&neighbor).is_ok()
    }

    /// Returns the MPRs of the cluster, taken as a network of its own.
    ///
    /// The paper selects MPRs without regard to clusters. But an MPR outside the cluster relays no TC of
    /// ours, which would leave members unheard of.
    pub fn cluster_mprs(&self, neighborhood: &Neighborhood, coverage: usize) -> BTreeSet<IpAddr> {
        let is_two_hops_away = |&node: &IpAddr| node != self.own && !self.is_cluster_peer(node);
        let mut candidates = Vec::new();
        for &address in &self.ballot.cluster_peers {
            let Some(willingness) = neighborhood.willingness_of(address) else { continue };
            let reaches: Vec<_> =
                self.nodes_behind(address).iter().copied().filter(is_two_hops_away).collect();
            candidates.push(Candidate { address, willingness, degree: reaches.len(), reaches });
        }
        mpr::select(&candidates, coverage)
    }

    /// Returns the winners of d rounds of floodmax, and then of d rounds of floodmin.
    fn winners(&self) -> Vec<IpAddr> {
        let radius = usize::from(self.radius);
        let mut winners = Vec::with_capacity(radius * 2);
        let mut winner = self.own;
        for round in 0..radius * 2 {
            let entrants = self.entrants(round).chain([winner]);
            let best = if round < radius { entrants.max_by_key(rank) } else { entrants.min_by_key(rank) };
            winner = best.unwrap_or(winner);
            winners.push(winner);
        }
        winners
    }

    /// Returns what each neighbour enters in `round`: itself in the first, and then its winner of the round
    /// before.
    fn entrants(&self, round: usize) -> impl Iterator<Item = IpAddr> {
        self.voters.iter().filter_map(move |(&neighbor, voter)| {
            let ballot = voter.ballot.as_ref()?;
            if round == 0 { Some(neighbor) } else { ballot.winners.get(round - 1).copied() }
        })
    }

    /// Returns the head that Max-Min's three rules choose.
    fn max_min_choice(&self, winners: &[IpAddr]) -> IpAddr {
        let (floodmax, floodmin) = winners.split_at(winners.len() / 2);
        // Rule 1: a node that wins a round of floodmin is a head.
        if floodmin.contains(&self.own) {
            return self.own;
        }
        // Rule 2: the least node that has won in both phases. Rule 3: the winner of floodmax.
        let won_both = floodmax.iter().copied().filter(|winner| floodmin.contains(winner));
        won_both.min_by_key(rank).or(floodmax.last().copied()).unwrap_or(self.own)
    }

    /// Returns the best place that is open to this node. Max-Min's rules alone can leave a cluster in pieces,
    /// so a node joins only through a neighbour that is nearer the head.
    fn best_place(&self, choice: IpAddr, neighborhood: &Neighborhood) -> Place {
        if choice == self.own {
            return Place { join_kind: JoinKind::Elected, depth: 0, head: self.own };
        }
        self.voters
            .iter()
            .filter(|&(&neighbor, _)| neighborhood.willingness_of(neighbor) != Some(WILL_NEVER))
            .filter_map(|(_, voter)| self.place_behind(voter, choice))
            .min()
            .unwrap_or(Place { join_kind: JoinKind::Alone, depth: 0, head: self.own })
    }

    /// Returns the place that joining through `voter` would give, if its cluster can take us.
    fn place_behind(&self, voter: &Voter, choice: IpAddr) -> Option<Place> {
        let head = voter.head?;
        let ballot = voter.ballot.as_ref()?;
        if ballot.join_kind == JoinKind::Alone || ballot.depth >= self.radius || head == self.own {
            return None;
        }
        let join_kind = if head == choice { ballot.join_kind } else { JoinKind::Adopted };
        Some(Place { join_kind, depth: ballot.depth + 1, head })
    }
}

/// Our own cluster is the region within which TCs give routes.
impl Region for Election {
    fn contains_neighbor(&self, neighbor: IpAddr) -> bool {
        self.is_cluster_peer(neighbor)
    }

    fn nodes_behind(&self, neighbor: IpAddr) -> &[IpAddr] {
        let ballot = self.voters.get(&neighbor).and_then(|voter| voter.ballot.as_ref());
        ballot.map_or(&[], |ballot| &ballot.cluster_peers)
    }
}
