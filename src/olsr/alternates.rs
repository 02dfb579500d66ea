//! Ways round one of our own links that work before any other node has heard of its failure.
//!
//! A neighbour whose own route to the destination does not lead back through us is a loop-free alternate
//! (RFC 5286). A ring has none. There a packet is tunnelled to a node further on, which the neighbour reaches
//! without us: a remote alternate (RFC 7490). That RFC leaves meshes uncovered in which no such node also
//! reaches the destination without us. So the tunnel names the link by which its end is to send the packet
//! on.
//!
//! The tunnel's end is sought only on the best path that avoids our own link. The parts of that path bound
//! the other nodes' distances, so if links cost the same both ways, no calculation from their points of view
//! is needed.

use std::net::IpAddr;

use rustc_hash::FxHashMap;

use super::routes::{Calculation, LinkState, Links, Route, Routes};

/// A neighbour is loop-free if its own route saves more than an eighth of the cost of going back through us.
/// Costs differ a little between the two directions, so a smaller lead proves nothing.
const CLEAR_LEAD_DIVISOR: u64 = 8;

/// The way to one destination without the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Alternate {
    pub route: Route,
    /// Unless the neighbour is loop-free, packets are tunnelled to the first of these, which hands them to
    /// the second.
    pub tunnel: Option<[IpAddr; 2]>,
}

/// The best paths that avoid one link.
pub struct Alternates {
    usual: Routes,
    avoiding: Routes,
    last_hops: FxHashMap<IpAddr, IpAddr>,
}

impl Alternates {
    /// Calculates the paths that avoid our link to `neighbor`.
    pub(super) fn new(state: LinkState, neighbor: IpAddr) -> Self {
        let mut last_hops = FxHashMap::default();
        let mut calculation = Calculation::new(state);
        calculation.add_shortest_path_tree(Links::Avoiding(neighbor), |node, last_hop| {
            last_hops.insert(node, last_hop);
        });
        Self {
            usual: Calculation::shortest_paths(state, Links::All),
            avoiding: calculation.finish(),
            last_hops,
        }
    }

    pub fn to(&self, destination: IpAddr) -> Option<Alternate> {
        let route = *self.avoiding.hosts.get(&destination)?;
        let path: Vec<_> =
            std::iter::successors(Some(destination), |node| self.last_hops.get(node).copied()).collect();
        let neighbor = *path.last()?;
        if self.lead(neighbor, destination)?
            > self.cost_through_us(neighbor, destination)? / CLEAR_LEAD_DIVISOR
        {
            return Some(Alternate { route, tunnel: None });
        }
        let rate = |link: &[IpAddr]| {
            let &[far, near] = link else { return None };
            Some((self.lead(neighbor, near)?.min(self.lead(far, destination)?), [near, far]))
        };
        let (_, tunnel) = path.windows(2).filter_map(rate).filter(|&(lead, _)| lead > 0).max()?;
        Some(Alternate { route, tunnel: Some(tunnel) })
    }

    /// Returns how much cheaper the path is between two of its nodes than the way through us, or zero.
    fn lead(&self, from: IpAddr, to: IpAddr) -> Option<u64> {
        let along_path = self.avoiding.hosts.get(&to)?.cost - self.avoiding.hosts.get(&from)?.cost;
        Some(self.cost_through_us(from, to)?.saturating_sub(along_path))
    }

    fn cost_through_us(&self, from: IpAddr, to: IpAddr) -> Option<u64> {
        Some(self.usual.hosts.get(&from)?.cost + self.usual.hosts.get(&to)?.cost)
    }
}
