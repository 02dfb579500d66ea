//! Max-Min d-clustering (Amis, Prakash, Vuong and Huynh, 2000), without synchronous rounds.
//!
//! Each node tells its neighbours the winner of every round, and works out each of its own rounds
//! from their last word on the round before. So the result settles 2d messages after any change.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::olsr::mpr::{self, Candidate};
use crate::olsr::neighborhood::Neighborhood;
use crate::olsr::settings::WILL_NEVER;
use crate::olsr::tuning::MAX_LINKS;
use crate::olsr::wire::{Ballot, Footing, hash_of};

#[derive(Default)]
struct Voter {
    /// From its HELLO.
    head: Option<IpAddr>,
    ballot: Option<Ballot>,
}

pub struct Election {
    own: IpAddr,
    radius: u8,
    voters: BTreeMap<IpAddr, Voter>,
    has_news: bool,
    pub head: IpAddr,
    pub ballot: Ballot,
}

/// Addresses are often given out in order along a mesh, which is Max-Min's worst case: every node a head.
fn rank(address: &IpAddr) -> (u64, IpAddr) {
    (hash_of(*address), *address)
}

impl Election {
    pub fn new(own: IpAddr, radius: u8) -> Self {
        let winners = vec![own; usize::from(radius) * 2];
        let ballot = Ballot {
            footing: Footing::Elected,
            depth: 0,
            winners,
            fellows: Vec::new(),
            is_continuation: false,
        };
        Self { own, radius, voters: BTreeMap::new(), has_news: false, head: own, ballot }
    }

    pub fn handle_head(&mut self, neighbor: IpAddr, head: IpAddr) {
        self.has_news |= self.voters.entry(neighbor).or_default().head.replace(head) != Some(head);
    }

    pub fn handle_ballot(&mut self, neighbor: IpAddr, mut ballot: Ballot) {
        let known = &mut self.voters.entry(neighbor).or_default().ballot;
        if let Some(first) = known.as_ref().filter(|_| ballot.is_continuation) {
            ballot.fellows.extend(&first.fellows);
            ballot.fellows.sort_unstable();
            ballot.fellows.dedup();
        }
        ballot.fellows.truncate(MAX_LINKS);
        self.has_news |= known.as_ref() != Some(&ballot);
        *known = Some(ballot);
    }

    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    /// Returns whether our head or any round's winner changed.
    pub fn recount(&mut self, neighborhood: &Neighborhood) -> bool {
        self.voters.retain(|&neighbor, _| neighborhood.is_symmetric(neighbor));
        let winners = self.winners();
        let (footing, depth, head) = self.footing(self.choice(&winners), neighborhood);
        let has_changed = head != self.head || winners != self.ballot.winners;
        let fellows = self.voters.iter().filter(|(_, voter)| voter.head == Some(head));
        let fellows = fellows.map(|(&neighbor, _)| neighbor).collect();
        (self.head, self.ballot) =
            (head, Ballot { footing, depth, winners, fellows, is_continuation: false });
        has_changed
    }

    pub fn is_fellow(&self, neighbor: IpAddr) -> bool {
        self.ballot.fellows.binary_search(&neighbor).is_ok()
    }

    /// The neighbours of a fellow that are in our cluster too.
    pub fn fellows_of(&self, fellow: IpAddr) -> impl Iterator<Item = IpAddr> {
        let ballot = self.voters.get(&fellow).and_then(|voter| voter.ballot.as_ref());
        ballot.into_iter().flat_map(|ballot| ballot.fellows.iter().copied())
    }

    /// The MPRs of the cluster taken as a network of its own. The paper picks MPRs without regard to
    /// clusters, but one outside relays no TC of ours, which would leave members unheard of.
    pub fn cluster_mprs(&self, neighborhood: &Neighborhood) -> BTreeSet<IpAddr> {
        let candidate = |&address: &IpAddr| {
            let beyond = |&node: &IpAddr| node != self.own && !self.is_fellow(node);
            let reaches: Vec<_> = self.fellows_of(address).filter(beyond).collect();
            Some(Candidate {
                address,
                willingness: neighborhood.willingness_of(address)?,
                degree: reaches.len(),
                reaches,
            })
        };
        mpr::select(&self.ballot.fellows.iter().filter_map(candidate).collect::<Vec<_>>(), 1)
    }

    /// d rounds of floodmax, then d of floodmin.
    fn winners(&self) -> Vec<IpAddr> {
        let radius = usize::from(self.radius);
        let mut winner = self.own;
        let round = |round: usize| {
            let of_voter = |(&neighbor, voter): (&IpAddr, &Voter)| {
                let winners = &voter.ballot.as_ref()?.winners;
                round.checked_sub(1).map_or(Some(neighbor), |before| winners.get(before).copied())
            };
            let runners = self.voters.iter().filter_map(of_voter).chain([winner]);
            winner = if round < radius { runners.max_by_key(rank) } else { runners.min_by_key(rank) }
                .unwrap_or(winner);
            winner
        };
        (0..radius * 2).map(round).collect()
    }

    /// Max-Min's three rules.
    fn choice(&self, winners: &[IpAddr]) -> IpAddr {
        let (floodmax, floodmin) = winners.split_at(winners.len() / 2);
        if floodmin.contains(&self.own) {
            return self.own;
        }
        let pairs = floodmax.iter().copied().filter(|winner| floodmin.contains(winner));
        pairs.min_by_key(rank).or(floodmax.last().copied()).unwrap_or(self.own)
    }

    /// The rules alone can leave a cluster in pieces, so a node joins only through a neighbour that is nearer the head.
    fn footing(&self, choice: IpAddr, neighborhood: &Neighborhood) -> (Footing, u8, IpAddr) {
        if choice == self.own {
            return (Footing::Elected, 0, self.own);
        }
        let through = |(&neighbor, voter): (&IpAddr, &Voter)| {
            let (head, ballot) = (voter.head?, voter.ballot.as_ref()?);
            let relays = neighborhood.willingness_of(neighbor) != Some(WILL_NEVER);
            let footing = if head == choice { ballot.footing } else { ballot.footing.max(Footing::Adopted) };
            (relays && footing != Footing::Alone && ballot.depth < self.radius && head != self.own)
                .then(|| (footing, ballot.depth + 1, head))
        };
        self.voters.iter().filter_map(through).min().unwrap_or((Footing::Alone, 0, self.own))
    }
}
