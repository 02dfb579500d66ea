//! MPRs and routes for traffic that only some nodes pass on, as multicast is.

use std::collections::BTreeSet;
use std::net::IpAddr;

use rustc_hash::FxHashMap;

use super::modes::Mode;
use super::routes::{Calculation, LinkState, Links, Routes};

/// A view of the network in which only some nodes relay.
pub struct Subnetwork<'a> {
    state: LinkState<'a>,
    mode: Mode,
    may_relay: &'a dyn Fn(IpAddr) -> bool,
}

impl<'a> Subnetwork<'a> {
    pub(super) fn new(state: LinkState<'a>, mode: Mode, may_relay: &'a dyn Fn(IpAddr) -> bool) -> Self {
        Self { state, mode, may_relay }
    }

    /// Returns the symmetric neighbours that are in it.
    pub fn neighbors(&self) -> impl Iterator<Item = IpAddr> {
        self.state.neighborhood.symmetric_addresses().filter(|&neighbor| (self.may_relay)(neighbor))
    }

    /// Returns the nodes that `neighbor` says it has symmetric links with, apart from this one.
    pub fn behind(&self, neighbor: IpAddr) -> impl Iterator<Item = IpAddr> {
        self.state.neighborhood.two_hop().behind(neighbor)
    }

    pub fn mprs(&self) -> BTreeSet<IpAddr> {
        self.state.neighborhood.mprs_among(self.may_relay)
    }

    /// Returns the best routes within it, if the mode knows enough to tell.
    pub fn routes(&self) -> Option<Routes> {
        let within = Links::Through(self.may_relay);
        self.mode.knows_whole_topology().then(|| Calculation::shortest_paths(self.state, within))
    }

    /// Returns the nodes that are not in it, and through which the usual routes to `destinations` lead. The
    /// mode must know the whole topology.
    pub fn obstacles(&self, destinations: impl Iterator<Item = IpAddr>) -> BTreeSet<IpAddr> {
        let mut last_hops = FxHashMap::default();
        Calculation::new(self.state).add_shortest_path_tree(Links::All, |node, last_hop| {
            last_hops.insert(node, last_hop);
        });
        let way_back = |node| std::iter::successors(Some(node), |node| last_hops.get(node).copied());
        destinations.flat_map(way_back).filter(|&node| !(self.may_relay)(node)).collect()
    }
}
