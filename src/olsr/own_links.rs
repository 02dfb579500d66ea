//! What this node tells the network of its own links: its TC (section 9.2), its Costs, or olsrd's LQ_TC.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::advertiser::{Advertiser, Content};
use super::bases::RemoteBases;
use super::damping::{Change, Damper, Load};
use super::dialect::Translator;
use super::modes::RoutingMode;
use super::neighborhood::Neighborhood;
use super::outbox::Outbox;
use super::parameters::{Dialect, Metric, TcRedundancy, Timers, WILL_DEFAULT, WILL_NEVER};
use super::routes::{LinkState, Links};
use super::settings::Settings;
use super::tuning::{DEFAULT_COST, RELUCTANCE_COST};
use super::wire::{Costs, Framing, Kind, LqEntry, LqTc, Message, Quality, Sequence, Tc};
use crate::time::Time;

/// The cost of a link that olsrd would not use.
const UNUSABLE_COST: u32 = 4096 * Quality::UNIT;
/// A route can pass through a node only if it has this many links.
const MIN_TRANSIT_LINKS: usize = 2;

/// The costs of this node's links, and the lists of them that it last gave to the advertiser.
pub struct OwnLinks {
    settings: Settings,
    framing: Framing,
    /// The cost of the link to each neighbour, from the link layer or, in olsrd's dialect, from its ETX.
    link_costs: BTreeMap<IpAddr, u32>,
    /// The costs that are held back. Our own routes wait for them too, or they could loop with other nodes'.
    held_costs: BTreeMap<IpAddr, u32>,
    /// The advertised set of section 9.2, as it is now. Our TC may lag behind it, or not be sent at all.
    advertised: Vec<IpAddr>,
    /// Our TC. An LQ_TC, which replaces it, takes its ANSN from here too.
    tc: Tc,
    costs: Costs,
    lq_entries: Vec<LqEntry>,
    /// Whether messages are signed. Others then use a link only if both its ends name it.
    is_signed: bool,
    /// Our Neighbors message.
    named: Tc,
    /// Whether some member cannot sign. It may count hops by TCs, whatever the others do.
    has_old_members: bool,
    pub damper: Damper,
}

impl OwnLinks {
    pub fn new(
        main_address: IpAddr,
        settings: Settings,
        framing: Framing,
        tc_ansn: Sequence,
        costs_ansn: Sequence,
        is_signed: bool,
    ) -> Self {
        Self {
            settings,
            framing,
            link_costs: BTreeMap::new(),
            held_costs: BTreeMap::new(),
            advertised: Vec::new(),
            tc: Tc { ansn: tc_ansn, neighbors: Vec::new() },
            costs: Costs { ansn: costs_ansn, is_mpr: false, links: Vec::new() },
            lq_entries: Vec::new(),
            is_signed,
            has_old_members: false,
            damper: Damper::new(main_address),
            named: Tc { ansn: costs_ansn, neighbors: Vec::new() },
        }
    }

    pub fn link_costs(&self) -> &BTreeMap<IpAddr, u32> {
        &self.link_costs
    }

    /// Returns what routes are calculated from: our own links' costs, together with the information bases.
    pub fn link_state<'a>(
        &'a self,
        neighborhood: &'a Neighborhood,
        remote: &'a RemoteBases,
    ) -> LinkState<'a> {
        let own_costs = match self.settings.metric {
            Metric::Quality => Some(&self.link_costs),
            Metric::Hops => None,
        };
        let usable = if self.settings.dialect == Dialect::Lq { Links::Mutual } else { Links::All };
        LinkState { neighborhood, remote, own_costs, usable }
    }

    /// Sets a link's cost, to at least 1: a link that cost nothing could close a loop.
    pub fn set_cost(
        &mut self,
        now: Time,
        neighbor: IpAddr,
        cost: u32,
        neighborhood: &Neighborhood,
        mode: &dyn RoutingMode,
        advertiser: &mut Advertiser,
    ) {
        let is_change = self.link_costs.contains_key(&neighbor);
        if is_change && self.damper.holds_back(now, Change::Cost) {
            self.held_costs.insert(neighbor, cost.max(1));
            return;
        }
        self.held_costs.remove(&neighbor);
        self.link_costs.insert(neighbor, cost.max(1));
        if is_change {
            self.advertise_costs(now, neighborhood, mode, advertiser);
        } else {
            self.update_costs(now, neighborhood, mode, advertiser);
        }
    }

    /// Returns the sort of change that a new list of our links would be: a loss if an advertised link has
    /// gone, and otherwise a further link. It is `None` if we advertise no link, since the first never waits.
    fn change_of_links(&self, neighborhood: &Neighborhood) -> Option<Change> {
        let with_costs = self.costs.links.iter().map(|&(neighbor, _)| neighbor);
        let mut named = with_costs.chain(self.named.neighbors.iter().copied()).peekable();
        named.peek()?;
        Some(if named.all(|neighbor| neighborhood.is_symmetric(neighbor)) {
            Change::Link
        } else {
            Change::Loss
        })
    }

    /// Whether routes go by Costs at every member, so that a TC only repeats a part of them.
    fn is_tc_redundant(&self) -> bool {
        self.is_signed && self.settings.metric == Metric::Quality
    }

    /// Whether we send no TC. A small mesh can afford them, and they show standard tools what is going on.
    fn omits_tc(&self) -> bool {
        self.is_tc_redundant() && !self.damper.is_small_mesh() && !self.has_old_members
    }

    /// Takes what the router sees of the mesh. Returns whether [`Self::update`] is due, for the TC's sake.
    pub fn handle_load(&mut self, now: Time, load: Load, has_old_members: bool) -> bool {
        let omitted_tc = self.omits_tc();
        self.damper.handle_load(now, load);
        self.has_old_members = has_old_members;
        self.omits_tc() != omitted_tc
    }

    pub fn remove_cost(&mut self, neighbor: IpAddr) {
        self.link_costs.remove(&neighbor);
        self.held_costs.remove(&neighbor);
    }

    /// Makes the TC's ANSN count on from `ansn`.
    pub fn restart_ansn_at(&mut self, ansn: Sequence) {
        self.tc.ansn = ansn;
    }

    #[cfg(test)]
    pub fn tc(&self) -> &Tc {
        &self.tc
    }

    /// Advertises what has changed of our links, unless it can wait.
    pub fn update(
        &mut self,
        now: Time,
        neighborhood: &Neighborhood,
        mode: &dyn RoutingMode,
        advertiser: &mut Advertiser,
    ) {
        let mut advertised = neighborhood.advertised(self.tc_redundancy());
        advertised.retain(|&neighbor| mode.advertises_link_to(neighbor));
        let has_lost_link = self.advertised.iter().any(|&neighbor| !neighborhood.is_symmetric(neighbor));
        let is_triggered = self.settings.triggers_tcs && advertised != self.advertised;
        if (has_lost_link || is_triggered) && self.settings.timers == Timers::Rfc {
            advertiser.hasten_links(now);
        }
        self.advertised = advertised;
        if !(self.is_tc_redundant() && self.damper.holds_back(now, Change::Selectors)) {
            self.update_tc(now, advertiser);
        }
        self.update_costs(now, neighborhood, mode, advertiser);
    }

    /// Advertises our links and their costs if any has changed, unless that can wait.
    fn update_costs(
        &mut self,
        now: Time,
        neighborhood: &Neighborhood,
        mode: &dyn RoutingMode,
        advertiser: &mut Advertiser,
    ) {
        if !self.change_of_links(neighborhood).is_some_and(|change| self.damper.holds_back(now, change)) {
            self.advertise_costs(now, neighborhood, mode, advertiser);
        }
    }

    /// Advertises the changes whose wait has ended. Returns whether our links' costs may have changed.
    pub fn release_due(
        &mut self,
        now: Time,
        neighborhood: &Neighborhood,
        mode: &dyn RoutingMode,
        advertiser: &mut Advertiser,
    ) -> bool {
        let mut has_new_costs = false;
        while let Some(change) = self.damper.poll(now) {
            if change == Change::Cost {
                self.link_costs.append(&mut self.held_costs);
                has_new_costs = true;
            }
            if change == Change::Selectors {
                self.update_tc(now, advertiser);
                self.update_mpr_flag(now, neighborhood, advertiser);
            } else {
                self.advertise_costs(now, neighborhood, mode, advertiser);
            }
        }
        has_new_costs
    }

    /// Advertises a new TC if the advertised set has changed. The ANSN advances with each (section 9.2).
    fn update_tc(&mut self, now: Time, advertiser: &mut Advertiser) {
        let advertised = if self.omits_tc() { Vec::new() } else { self.advertised.clone() };
        if advertised == self.tc.neighbors {
            return;
        }
        self.tc.ansn.advance();
        self.tc.neighbors = advertised;
        let bodies = self.tc.emit(self.framing.family, self.framing.room);
        advertiser.set(now, Kind::TC, Content::listing(&self.tc.neighbors, bodies));
    }

    /// A node that never relays advertises only its selectors, of which it should have none. Among other
    /// routers it advertises as usual, because olsrd has no route to a node that sends no TC.
    fn tc_redundancy(&self) -> TcRedundancy {
        if self.settings.willingness == WILL_NEVER && self.settings.dialect == Dialect::Overlay {
            TcRedundancy::Selectors
        } else {
            self.settings.tc_redundancy
        }
    }

    /// Advertises new Costs if any link or cost has changed.
    ///
    /// MPRs preserve the shortest paths but not the cheapest ones, so every link is listed. A node that no
    /// route can pass through lists them only to confirm them. One of low willingness overstates them, which
    /// has every other node use it last.
    ///
    /// Members that count hops send Costs too. With TCs alone, a node's only MPR could hide it.
    fn advertise_costs(
        &mut self,
        now: Time,
        neighborhood: &Neighborhood,
        mode: &dyn RoutingMode,
        advertiser: &mut Advertiser,
    ) {
        let advertised =
            neighborhood.symmetric_addresses().filter(|&neighbor| mode.advertises_link_to(neighbor));
        let counts_hops = self.settings.metric == Metric::Hops;
        match (self.settings.willingness == WILL_NEVER, self.is_signed) {
            (true, true) => return self.update_named(now, advertised.collect(), advertiser),
            (true, false) => return,
            (false, false) if counts_hops => return,
            (false, _) => {}
        }
        let reluctance = RELUCTANCE_COST * u32::from(WILL_DEFAULT.saturating_sub(self.settings.willingness));
        let cost_to = |neighbor| {
            self.link_costs.get(&neighbor).copied().unwrap_or(DEFAULT_COST).saturating_add(reluctance)
        };
        let mut links: Vec<_> =
            advertised.map(|neighbor| (neighbor, if counts_hops { 1 } else { cost_to(neighbor) })).collect();
        if links.len() < MIN_TRANSIT_LINKS && !self.is_signed {
            links.clear();
        }
        if links != self.costs.links {
            self.costs.links = links;
            self.issue_costs(now, advertiser);
        }
    }

    /// Has our Costs show whether we are an MPR, if no TC does. The flag changes only after the
    /// wait of a TC. Set any sooner, it would tell of selectors that come and go as a mesh
    /// starts, and take a flood to clear.
    fn update_mpr_flag(&mut self, now: Time, neighborhood: &Neighborhood, advertiser: &mut Advertiser) {
        let is_mpr = self.omits_tc() && !neighborhood.selectors().is_empty();
        if std::mem::replace(&mut self.costs.is_mpr, is_mpr) != is_mpr && !self.costs.links.is_empty() {
            self.issue_costs(now, advertiser);
        }
    }

    fn issue_costs(&mut self, now: Time, advertiser: &mut Advertiser) {
        self.costs.ansn.advance();
        let bodies = self.costs.emit(self.framing.family, self.framing.room);
        advertiser.set(now, Kind::COSTS, Content::listing(&self.costs.links, bodies));
    }

    /// Advertises a new Neighbors message if any link has changed. It stands in for Costs, which would invite
    /// routes through this node.
    fn update_named(&mut self, now: Time, neighbors: Vec<IpAddr>, advertiser: &mut Advertiser) {
        if neighbors != self.named.neighbors {
            self.named = Tc { ansn: self.named.ansn.advance(), neighbors };
            let bodies = self.named.emit(self.framing.family, self.framing.room);
            advertiser.set(now, Kind::NEIGHBORS, Content::listing(&self.named.neighbors, bodies));
        }
    }

    /// Takes each link's cost from its ETX, and advertises a new LQ_TC if any quality has changed.
    /// olsrd routes over a link only if both ends list it, so every usable one is listed.
    pub fn update_lq_tc(
        &mut self,
        now: Time,
        neighborhood: &Neighborhood,
        translator: &Translator,
        advertiser: &mut Advertiser,
    ) {
        let mut entries = Vec::new();
        self.link_costs.clear();
        for neighbor in neighborhood.symmetric_addresses() {
            let quality = translator.quality_to(neighbor, neighborhood);
            self.link_costs.insert(neighbor, quality.etx().unwrap_or(UNUSABLE_COST));
            if quality.etx().is_some() {
                entries.push(LqEntry::new(neighbor, quality));
            }
        }
        if entries == self.lq_entries {
            return;
        }
        let tc = LqTc { ansn: self.tc.ansn.advance(), borders: LqTc::WHOLE, entries };
        let bodies = tc.emit(self.framing.family, self.framing.room);
        advertiser.set(now, Kind::LQ_TC, Content::listing(&tc.entries, bodies));
        self.lq_entries = tc.entries;
    }

    /// Returns an empty TC or LQ_TC under a new ANSN, which withdraws all our links.
    pub fn originate_farewell(&mut self, outbox: &mut Outbox) -> Message {
        let Framing { family, room } = self.framing;
        let ansn = self.tc.ansn.advance();
        let (kind, mut bodies) = if self.settings.dialect == Dialect::Lq {
            (Kind::LQ_TC, LqTc { ansn, borders: LqTc::WHOLE, entries: Vec::new() }.emit(family, room))
        } else {
            (Kind::TC, Tc { ansn, neighbors: Vec::new() }.emit(family, room))
        };
        outbox.originate(kind, Message::FLOOD_TTL, self.settings.tc.hold, bodies.remove(0))
    }
}
