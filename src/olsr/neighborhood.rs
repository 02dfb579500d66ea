//! Neighbour detection (section 8): what HELLOs teach, and which links ours list (section 6.2).

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use rustc_hash::FxHashSet;

use super::bases::{InterfaceSet, LinkId, LinkSet, SelectorSet, TwoHopSet};
use super::mpr::{self, Candidate};
use super::parameters::{TcRedundancy, WILL_ALWAYS, WILL_NEVER};
use super::wire::{Hello, LinkBlock, LinkCode, LinkType, Message, NeighborType};
use crate::time::Time;

/// A tuple of the Neighbor Set (section 4.3.1), which is derived from the Link Set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Neighbor {
    pub willingness: u8,
    pub symmetric_links: Vec<LinkId>,
    /// Whether a HELLO has failed to come on each of those links.
    pub is_overdue: bool,
}

impl Neighbor {
    pub fn is_symmetric(&self) -> bool {
        !self.symmetric_links.is_empty()
    }

    /// Returns the symmetric link that ends at the neighbour's main address, or else its first.
    pub fn link_to(&self, main_address: IpAddr) -> Option<LinkId> {
        let to_main_address = self.symmetric_links.iter().find(|link| link.remote == main_address);
        to_main_address.or(self.symmetric_links.first()).copied()
    }
}

/// What one node is to this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighborStatus {
    /// Whether a link with it works in both directions.
    pub symmetric: bool,
    /// Whether we have selected it as an MPR.
    pub mpr: bool,
    /// Whether it has selected us as an MPR.
    pub mpr_selector: bool,
}

/// What may have changed since the neighbourhood last settled.
#[derive(Clone, Copy)]
pub struct Settled {
    pub hello_may_differ: bool,
    pub routes_may_differ: bool,
}

/// All that this node knows of the nodes within two hops. Neighbours are named by their main addresses.
pub struct Neighborhood {
    /// Our interface addresses, the main address first.
    interfaces: Vec<IpAddr>,
    mpr_coverage: usize,
    /// NEIGHB_HOLD_TIME, as it is configured.
    neighbor_hold_time: Duration,
    links: LinkSet,
    neighbors: BTreeMap<IpAddr, Neighbor>,
    two_hop: TwoHopSet,
    /// The MPR Set. It is selected when first asked for, because the neighbourhood may change many times
    /// between two HELLOs.
    mprs: OnceCell<BTreeSet<IpAddr>>,
    /// The neighbours that are MPRs whatever else is selected.
    required_mprs: BTreeSet<IpAddr>,
    /// The two-hop tuples that MPR selection leaves out, each as its neighbour and the node behind it.
    doubted: BTreeSet<(IpAddr, IpAddr)>,
    selectors: SelectorSet,
    /// Whether the Neighbor Set has changed since the last `settle`.
    neighbors_changed: bool,
    /// Whether the link states that a HELLO lists may have changed since the last `settle`.
    links_changed: bool,
}

impl Neighborhood {
    pub fn new(
        interfaces: Vec<IpAddr>,
        links: LinkSet,
        mpr_coverage: usize,
        neighbor_hold_time: Duration,
    ) -> Self {
        Self {
            interfaces,
            mpr_coverage,
            neighbor_hold_time,
            links,
            neighbors: BTreeMap::new(),
            two_hop: TwoHopSet::default(),
            mprs: OnceCell::new(),
            required_mprs: BTreeSet::new(),
            doubted: BTreeSet::new(),
            selectors: SelectorSet::default(),
            neighbors_changed: false,
            links_changed: false,
        }
    }

    /// Returns our own main address (section 3.2).
    pub fn main_address(&self) -> IpAddr {
        self.interfaces[0]
    }

    pub fn interfaces(&self) -> &[IpAddr] {
        &self.interfaces
    }

    pub fn mpr_coverage(&self) -> usize {
        self.mpr_coverage
    }

    pub fn links(&self) -> &LinkSet {
        &self.links
    }

    /// Returns the Link Set to change. The other sets follow it at the next `settle`.
    pub fn links_mut(&mut self) -> &mut LinkSet {
        &mut self.links
    }

    pub fn two_hop(&self) -> &TwoHopSet {
        &self.two_hop
    }

    pub fn selectors(&self) -> &SelectorSet {
        &self.selectors
    }

    /// Returns the symmetric neighbours, in the order of their addresses.
    pub fn symmetric(&self) -> impl Iterator<Item = (IpAddr, &Neighbor)> {
        let all = self.neighbors.iter().map(|(&address, neighbor)| (address, neighbor));
        all.filter(|(_, neighbor)| neighbor.is_symmetric())
    }

    pub fn symmetric_addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.symmetric().map(|(address, _)| address)
    }

    pub fn is_symmetric(&self, node: IpAddr) -> bool {
        self.neighbors.get(&node).is_some_and(Neighbor::is_symmetric)
    }

    /// Returns the willingness of `node`, if it is a symmetric neighbour.
    pub fn willingness_of(&self, node: IpAddr) -> Option<u8> {
        let neighbor = self.neighbors.get(&node).filter(|neighbor| neighbor.is_symmetric())?;
        Some(neighbor.willingness)
    }

    /// Returns the link by which a symmetric neighbour is reached (section 10, step 2).
    pub fn link_to(&self, node: IpAddr) -> Option<LinkId> {
        self.neighbors.get(&node)?.link_to(node)
    }

    /// Returns the main address of the sender on `link`, if that node is a symmetric neighbour.
    pub fn symmetric_sender(&self, link: LinkId) -> Option<IpAddr> {
        self.links.get(link).map(|link| link.main_address).filter(|&node| self.is_symmetric(node))
    }

    pub fn status_of(&self, node: IpAddr) -> NeighborStatus {
        NeighborStatus {
            symmetric: self.is_symmetric(node),
            mpr: self.is_mpr(node),
            mpr_selector: self.selectors.contains(node),
        }
    }

    /// Whether `node` is in our MPR Set, which is the union of each interface's (section 8.3).
    pub fn is_mpr(&self, node: IpAddr) -> bool {
        let select = |&local: &IpAddr| mpr::select(&self.mpr_candidates(local), self.mpr_coverage);
        self.mprs.get_or_init(|| self.interfaces.iter().flat_map(select).collect()).contains(&node)
    }

    /// Selects MPRs as if there were only the nodes that `is_among` accepts.
    pub fn mprs_among(&self, is_among: impl Fn(IpAddr) -> bool) -> BTreeSet<IpAddr> {
        let mut candidates = self.mpr_candidates(self.main_address());
        candidates.retain(|candidate| is_among(candidate.address));
        for candidate in &mut candidates {
            candidate.reaches.retain(|&node| is_among(node));
        }
        mpr::select(&candidates, self.mpr_coverage)
    }

    /// Sets the neighbours that must be MPRs, whatever else is selected.
    pub fn require_mprs(&mut self, required: BTreeSet<IpAddr>) {
        self.neighbors_changed |= self.required_mprs != required;
        self.required_mprs = required;
    }

    /// Stops relying on a neighbour to reach a node that does not confirm their link, if a confirmed link
    /// reaches that node too. Otherwise a neighbour that listed every node would become our only MPR.
    ///
    /// Where no link to a node is confirmed yet, all are relied on, because the confirmation must be flooded.
    pub fn review_two_hop(&mut self, is_confirmed: impl Fn(IpAddr, IpAddr) -> bool) {
        let tuples = self.two_hop.tuples.iter().map(|(neighbor, node, ())| (neighbor, node));
        let (confirmed, mut doubted): (Vec<_>, Vec<_>) =
            tuples.partition(|&(neighbor, node)| is_confirmed(neighbor, node));
        let relays = |neighbor| self.willingness_of(neighbor) != Some(WILL_NEVER);
        let covered: FxHashSet<_> =
            confirmed.into_iter().filter(|&(neighbor, _)| relays(neighbor)).map(|(_, node)| node).collect();
        doubted.retain(|(_, node)| covered.contains(node));
        let doubted = BTreeSet::from_iter(doubted);
        self.neighbors_changed |= self.doubted != doubted;
        self.doubted = doubted;
    }

    /// Processes a HELLO (section 6.4). `aliases` gives the main addresses of the interfaces that it lists.
    pub fn handle_hello(
        &mut self,
        now: Time,
        link: LinkId,
        message: &Message,
        hello: &Hello,
        aliases: &InterfaceSet,
    ) {
        self.links.handle_hello(now, link, message, hello);
        self.update_neighbors(now);
        let neighbor = message.originator;
        if !self.is_symmetric(neighbor) {
            return;
        }
        let expires = now + message.validity.duration();
        for listed in hello.entries() {
            if self.interfaces.contains(&listed.address) {
                self.selectors.record(neighbor, listed.neighbor_type, expires, now + self.neighbor_hold_time);
            } else {
                self.two_hop.record(
                    neighbor,
                    aliases.main_address(listed.address),
                    listed.neighbor_type,
                    expires,
                );
            }
        }
    }

    /// Derives the Neighbor Set from the Link Set (section 8.1), and forgets what lost neighbours said (8.5).
    fn update_neighbors(&mut self, now: Time) {
        if !self.links.take_changed() {
            return;
        }
        self.links_changed = true;
        let mut neighbors = BTreeMap::new();
        for (id, link) in self.links.iter() {
            let unlinked =
                Neighbor { willingness: link.willingness, symmetric_links: Vec::new(), is_overdue: true };
            let neighbor = neighbors.entry(link.main_address).or_insert(unlinked);
            if link.link_type(now) == Some(LinkType::Symmetric) {
                neighbor.symmetric_links.push(id);
                neighbor.is_overdue &= link.is_overdue(now);
            }
        }
        let before = std::mem::replace(&mut self.neighbors, neighbors);
        self.neighbors_changed |= before != self.neighbors;
        for node in before.into_keys() {
            if !self.is_symmetric(node) {
                self.two_hop.tuples.remove_owner(node);
                self.selectors.tuples.remove_owner(node);
            }
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.links.expire(now);
        self.two_hop.tuples.expire(now);
        self.selectors.tuples.expire(now);
        self.update_neighbors(now);
    }

    pub fn deadline(&self) -> Time {
        self.links.deadline().min(self.two_hop.tuples.deadline()).min(self.selectors.tuples.deadline())
    }

    /// Returns what has changed since the last call, and discards the MPR Set if section 8.5 asks for a new
    /// one.
    pub fn settle(&mut self, now: Time) -> Settled {
        self.update_neighbors(now);
        let neighbors_changed = std::mem::take(&mut self.neighbors_changed);
        let links_changed = std::mem::take(&mut self.links_changed);
        let two_hop_changed = self.two_hop.tuples.take_changed();
        let selectors_changed = self.selectors.tuples.take_changed();
        let mprs_may_differ = neighbors_changed || two_hop_changed;
        if mprs_may_differ {
            self.mprs.take();
        }
        Settled {
            hello_may_differ: mprs_may_differ || links_changed,
            routes_may_differ: mprs_may_differ || selectors_changed,
        }
    }

    /// Returns the set N of section 8.3.1 for interface `local`, each member with its part of N2 and its
    /// D(y).
    fn mpr_candidates(&self, local: IpAddr) -> Vec<Candidate> {
        let on_interface = || {
            self.symmetric()
                .filter(|(_, neighbor)| neighbor.symmetric_links.iter().any(|link| link.local == local))
        };
        let members_of_n: FxHashSet<_> = on_interface().map(|(address, _)| address).collect();
        let symmetric: FxHashSet<_> = self.symmetric_addresses().collect();
        let behind = |neighbor| {
            self.two_hop.behind(neighbor).filter(move |&node| !self.doubted.contains(&(neighbor, node)))
        };
        let candidate = |(address, neighbor): (IpAddr, &Neighbor)| Candidate {
            address,
            willingness: if self.required_mprs.contains(&address) {
                WILL_ALWAYS
            } else {
                neighbor.willingness
            },
            degree: behind(address).filter(|node| !members_of_n.contains(node)).count(),
            reaches: behind(address).filter(|node| !symmetric.contains(node)).collect(),
        };
        on_interface().map(candidate).collect()
    }

    /// Returns what the HELLO of interface `local` lists: its links, then every other neighbour (section
    /// 6.2).
    pub fn hello_blocks(&self, now: Time, local: IpAddr) -> Vec<LinkBlock> {
        let mut blocks = BTreeMap::<LinkCode, Vec<IpAddr>>::new();
        let mut cited = BTreeSet::new();
        for (id, link) in self.links.iter().filter(|(id, _)| id.local == local) {
            if let Some(link_type) = link.link_type(now) {
                let code = LinkCode::new(link_type, self.neighbor_type(link.main_address));
                blocks.entry(code).or_default().push(id.remote);
                cited.insert(link.main_address);
            }
        }
        for (_, link) in self.links.iter() {
            if link.link_type(now).is_some() && cited.insert(link.main_address) {
                let code = LinkCode::new(LinkType::Unspecified, self.neighbor_type(link.main_address));
                blocks.entry(code).or_default().push(link.main_address);
            }
        }
        blocks.into_iter().map(|(code, addresses)| LinkBlock { code, addresses }).collect()
    }

    fn neighbor_type(&self, node: IpAddr) -> NeighborType {
        if self.is_mpr(node) {
            NeighborType::Mpr
        } else if self.is_symmetric(node) {
            NeighborType::Symmetric
        } else {
            NeighborType::Not
        }
    }

    /// Returns the advertised link set (sections 9.2 and 15.1).
    pub fn advertised(&self, redundancy: TcRedundancy) -> Vec<IpAddr> {
        let is_advertised = |&node: &IpAddr| match redundancy {
            TcRedundancy::Selectors => self.selectors.contains(node),
            TcRedundancy::SelectorsAndMprs => self.selectors.contains(node) || self.is_mpr(node),
            TcRedundancy::AllNeighbors => true,
        };
        self.symmetric_addresses().filter(is_advertised).collect()
    }
}
