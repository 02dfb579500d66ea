//! Neighbour detection (section 8): what HELLOs teach, and what ours say (section 6.2).

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use rustc_hash::FxHashSet;

use super::bases::{InterfaceSet, LinkId, LinkSet, SelectorSet, TwoHopSet};
use super::mpr::{self, Candidate};
use super::settings::{Dialect, Settings, TcRedundancy, WILL_ALWAYS, WILL_NEVER};
use super::wire::{Hello, LinkBlock, LinkCode, LinkType, Message, NeighborType};
use crate::time::Time;

/// A tuple of the Neighbor Set (section 4.3.1), which is derived from the Link Set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Neighbor {
    pub willingness: u8,
    pub symmetric_links: Vec<LinkId>,
}

impl Neighbor {
    pub fn is_symmetric(&self) -> bool {
        !self.symmetric_links.is_empty()
    }

    pub fn link_to(&self, main: IpAddr) -> Option<LinkId> {
        self.symmetric_links.iter().find(|link| link.remote == main).or(self.symmetric_links.first()).copied()
    }
}

pub struct Neighborhood {
    /// Our interface addresses, the main address first.
    interfaces: Vec<IpAddr>,
    mpr_coverage: usize,
    pub links: LinkSet,
    neighbors: BTreeMap<IpAddr, Neighbor>,
    pub two_hop: TwoHopSet,
    /// Chosen when first asked for: the neighbourhood may change many times between two HELLOs.
    mprs: OnceCell<BTreeSet<IpAddr>>,
    /// Neighbours that are MPRs whatever else is chosen.
    required_mprs: BTreeSet<IpAddr>,
    pub selectors: SelectorSet,
    /// The Neighbor Set changed since the last `settle`.
    neighbors_changed: bool,
    /// So did, or may have, the link states that a HELLO lists.
    links_changed: bool,
}

/// What `settle` found.
pub struct Settled {
    pub hello_may_differ: bool,
    pub routes_may_differ: bool,
}

impl Neighborhood {
    pub fn new(interfaces: Vec<IpAddr>, settings: &Settings) -> Self {
        Self {
            interfaces,
            mpr_coverage: settings.mpr_coverage,
            links: LinkSet::new(settings),
            neighbors: BTreeMap::new(),
            two_hop: TwoHopSet::default(),
            mprs: OnceCell::new(),
            required_mprs: BTreeSet::new(),
            selectors: SelectorSet::default(),
            neighbors_changed: false,
            links_changed: false,
        }
    }

    pub fn interfaces(&self) -> &[IpAddr] {
        &self.interfaces
    }

    pub fn symmetric(&self) -> impl Iterator<Item = (IpAddr, &Neighbor)> {
        self.neighbors
            .iter()
            .filter(|(_, neighbor)| neighbor.is_symmetric())
            .map(|(&main, neighbor)| (main, neighbor))
    }

    pub fn is_symmetric(&self, main: IpAddr) -> bool {
        self.neighbors.get(&main).is_some_and(Neighbor::is_symmetric)
    }

    /// Of a symmetric neighbour.
    pub fn willingness_of(&self, main: IpAddr) -> Option<u8> {
        self.neighbors
            .get(&main)
            .filter(|neighbor| neighbor.is_symmetric())
            .map(|neighbor| neighbor.willingness)
    }

    /// The link by which a symmetric neighbour is reached (section 10, step 2).
    pub fn link_to(&self, main: IpAddr) -> Option<LinkId> {
        self.neighbors.get(&main)?.link_to(main)
    }

    pub fn is_mpr(&self, main: IpAddr) -> bool {
        let select = |&local: &IpAddr| mpr::select(&self.candidates(local), self.mpr_coverage);
        self.mprs.get_or_init(|| self.interfaces.iter().flat_map(select).collect()).contains(&main)
    }

    pub fn require_mprs(&mut self, required: BTreeSet<IpAddr>) {
        self.neighbors_changed |= self.required_mprs != required;
        self.required_mprs = required;
    }

    /// The main address of the sender on `link`, if that node is a symmetric neighbour.
    pub fn symmetric_sender(&self, link: LinkId) -> Option<IpAddr> {
        self.links.get(link).map(|link| link.main_address).filter(|&main| self.is_symmetric(main))
    }

    /// Section 6.4.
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
        for (address, _, listed_as) in hello.entries() {
            if self.interfaces.contains(&address) {
                self.selectors.record(neighbor, listed_as, expires);
            } else {
                self.two_hop.record(neighbor, aliases.main_address(address), listed_as, expires);
            }
        }
    }

    /// Section 8.1, and the neighbour loss of section 8.5.
    fn update_neighbors(&mut self, now: Time) {
        if !self.links.take_changed() {
            return;
        }
        self.links_changed = true;
        let mut neighbors = BTreeMap::new();
        for (id, link) in self.links.iter() {
            let neighbor = Neighbor { willingness: link.willingness, symmetric_links: Vec::new() };
            let neighbor = neighbors.entry(link.main_address).or_insert(neighbor);
            if link.link_type(now) == Some(LinkType::Symmetric) {
                neighbor.symmetric_links.push(id);
            }
        }
        let before = std::mem::replace(&mut self.neighbors, neighbors);
        self.neighbors_changed |= before != self.neighbors;
        for main in before.into_keys() {
            if !self.is_symmetric(main) {
                self.two_hop.0.remove_owner(main);
                self.selectors.0.remove_owner(main);
            }
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.links.expire(now);
        self.two_hop.0.expire(now);
        self.selectors.0.expire(now);
        self.update_neighbors(now);
    }

    pub fn deadline(&self) -> Time {
        self.links.deadline().min(self.two_hop.0.deadline()).min(self.selectors.0.deadline())
    }

    /// Discards the MPR set if section 8.5 asks for a new one.
    pub fn settle(&mut self, now: Time) -> Settled {
        self.update_neighbors(now);
        let reshaped = std::mem::take(&mut self.neighbors_changed) | self.two_hop.0.take_changed();
        if reshaped {
            self.mprs.take();
        }
        Settled {
            hello_may_differ: reshaped | std::mem::take(&mut self.links_changed),
            routes_may_differ: reshaped | self.selectors.0.take_changed(),
        }
    }

    /// N, N2 and D(y) of section 8.3.1.
    fn candidates(&self, local: IpAddr) -> Vec<Candidate> {
        let on_interface =
            |neighbor: &Neighbor| neighbor.symmetric_links.iter().any(|link| link.local == local);
        let in_n: FxHashSet<_> =
            self.symmetric().filter(|(_, it)| on_interface(it)).map(|(main, _)| main).collect();
        let symmetric: FxHashSet<_> = self.symmetric().map(|(main, _)| main).collect();
        let candidate = |(address, neighbor): (IpAddr, &Neighbor)| Candidate {
            address,
            willingness: if self.required_mprs.contains(&address) {
                WILL_ALWAYS
            } else {
                neighbor.willingness
            },
            degree: self.two_hop.behind(address).filter(|node| !in_n.contains(node)).count(),
            reaches: self.two_hop.behind(address).filter(|node| !symmetric.contains(node)).collect(),
        };
        self.symmetric().filter(|(_, neighbor)| on_interface(neighbor)).map(candidate).collect()
    }

    /// Section 6.2: the links of interface `local`, then every other neighbour.
    pub fn hello_blocks(&self, now: Time, local: IpAddr) -> Vec<LinkBlock> {
        let mut blocks = BTreeMap::<LinkCode, Vec<IpAddr>>::new();
        let mut cited = BTreeSet::new();
        for (id, link) in self.links.iter().filter(|(id, _)| id.local == local) {
            if let Some(link_type) = link.link_type(now) {
                blocks
                    .entry(LinkCode::new(link_type, self.neighbor_type(link.main_address)))
                    .or_default()
                    .push(id.remote);
                cited.insert(link.main_address);
            }
        }
        for (_, link) in self.links.iter() {
            let main = link.main_address;
            if link.link_type(now).is_some() && cited.insert(main) {
                blocks
                    .entry(LinkCode::new(LinkType::Unspecified, self.neighbor_type(main)))
                    .or_default()
                    .push(main);
            }
        }
        blocks.into_iter().map(|(code, addresses)| LinkBlock { code, addresses }).collect()
    }

    fn neighbor_type(&self, main: IpAddr) -> NeighborType {
        if self.is_mpr(main) {
            NeighborType::Mpr
        } else if self.is_symmetric(main) {
            NeighborType::Symmetric
        } else {
            NeighborType::Not
        }
    }

    /// The advertised link set (sections 9.2 and 15.1).
    pub fn advertised(&self, settings: &Settings) -> Vec<IpAddr> {
        // olsrd has no route to a node that sends no TC.
        let redundancy = if settings.willingness == WILL_NEVER && settings.dialect == Dialect::Overlay {
            TcRedundancy::Selectors
        } else {
            settings.tc_redundancy
        };
        let is_advertised = |&main: &IpAddr| match redundancy {
            TcRedundancy::Selectors => self.selectors.contains(main),
            TcRedundancy::SelectorsAndMprs => self.selectors.contains(main) || self.is_mpr(main),
            TcRedundancy::AllNeighbors => true,
        };
        self.symmetric().map(|(main, _)| main).filter(is_advertised).collect()
    }
}
