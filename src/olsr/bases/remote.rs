//! The bases that flooded messages fill, and which message goes to which.

use std::net::IpAddr;

use super::associations::AssociationSet;
use super::confirmation::ConfirmationSet;
use super::groups::GroupSet;
use super::interfaces::InterfaceSet;
use super::node_info::NodeInfoSet;
use super::topology::{Revision, TopologySet};
use crate::cursor::Malformed;
use crate::olsr::wire::{
    Bridged, Bytes, Costs, Disclaimer, Family, Groups, Hna, Kind, Layout, LinkList, LqTc, Mid, Topic,
};
use crate::time::Time;

/// What this node knows of the network beyond its neighbourhood.
pub struct RemoteBases {
    /// The links that TCs advertise.
    pub topology: TopologySet,
    /// The links that Costs or LQ_TCs advertise, each with its cost.
    pub costs: TopologySet,
    pub confirmations: ConfirmationSet,
    /// The interfaces that MIDs declare.
    pub interfaces: InterfaceSet,
    /// The networks that HNAs of either family announce.
    pub associations: AssociationSet,
    /// The networks that bridges have learnt from other routers.
    pub bridged: AssociationSet,
    pub node_infos: NodeInfoSet,
    pub groups: GroupSet,
}

/// Which of the remote bases have changed.
pub struct RemoteChanges {
    /// Costs have changed, as `take_changes` has told in detail.
    pub costs: bool,
    /// Links without costs have changed, or what confirms links has.
    pub other_links: bool,
    pub interfaces: bool,
    pub networks: bool,
    pub node_infos: bool,
    pub groups: bool,
}

impl RemoteBases {
    pub fn new() -> Self {
        Self {
            topology: TopologySet::new(Layout::Addresses),
            costs: TopologySet::new(Layout::Costs),
            confirmations: ConfirmationSet::new(),
            interfaces: InterfaceSet::default(),
            associations: AssociationSet::default(),
            bridged: AssociationSet::default(),
            node_infos: NodeInfoSet::default(),
            groups: GroupSet::default(),
        }
    }

    /// Processes a message by its type (section 3.4, step 3b). A type that we do not implement teaches
    /// nothing.
    pub fn learn(&mut self, topic: Topic, body: &Bytes, expires: Time) -> Result<(), Malformed> {
        let Topic { originator, kind } = topic;
        let family = Family::of(originator);
        match kind {
            Kind::TC => self.topology.record(originator, body, expires)?,
            Kind::NEIGHBORS => self.confirmations.named.record(originator, body, expires)?,
            Kind::COSTS => self.costs.record(originator, body, expires)?,
            Kind::DISCLAIMER => {
                let heads = Disclaimer::parse(family, body)?.0.into_iter().map(|head| (head, ()));
                self.confirmations.disclaimed.insert_all(originator, heads, expires);
            }
            Kind::LQ_TC => self.learn_lq_tc(originator, &LqTc::parse(family, body)?, expires)?,
            Kind::MID => self.interfaces.record(originator, &Mid::parse(family, body)?, expires),
            Kind::HNA => self.associations.record(originator, Hna::parse(family, body)?.networks(), expires),
            Kind::FOREIGN_HNA => {
                self.associations.record(originator, Hna::parse(family.other(), body)?.networks(), expires)
            }
            Kind::BRIDGED => self.bridged.record(originator, Bridged::parse(body)?.0.into_iter(), expires),
            Kind::NODE_INFO => self.node_infos.record(originator, body.clone(), expires),
            Kind::GROUPS => {
                let entries = Groups::parse(body)?.0.into_iter().map(|entry| (entry, ()));
                self.groups.insert_all(originator, entries, expires);
            }
            _ => {}
        }
        Ok(())
    }

    /// Records the usable links of an LQ_TC. A farewell also withdraws the originator's interfaces and
    /// networks.
    fn learn_lq_tc(&mut self, originator: IpAddr, tc: &LqTc, expires: Time) -> Result<(), Malformed> {
        if tc.is_farewell() {
            self.forget(Topic { originator, kind: Kind::MID });
            self.forget(Topic { originator, kind: Kind::HNA });
        }
        let usable = tc.entries.iter().filter_map(|entry| Some((entry.address, entry.quality.etx()?)));
        self.costs.record(originator, &LinkList::emit(Layout::Costs, tc.ansn, usable), expires)
    }

    /// Removes all that one node has said in one message type.
    pub fn forget(&mut self, Topic { originator, kind }: Topic) {
        match kind {
            Kind::TC => self.topology.forget(originator),
            Kind::COSTS => self.costs.forget(originator),
            Kind::NEIGHBORS => self.confirmations.named.forget(originator),
            Kind::DISCLAIMER => self.confirmations.disclaimed.remove_owner(originator),
            Kind::MID => self.interfaces.forget(originator),
            Kind::HNA => self.associations.forget(originator, Family::of(originator)),
            Kind::FOREIGN_HNA => self.associations.forget(originator, Family::of(originator).other()),
            Kind::BRIDGED => self.bridged.tuples.remove_owner(originator),
            Kind::NODE_INFO => self.node_infos.tuples.remove_owner(originator),
            Kind::GROUPS => self.groups.remove_owner(originator),
            _ => {}
        }
    }

    /// Whether the link that `last_hop` claims to have with `node` counts. Among members that sign, `node`
    /// must name it too, so that none can draw traffic with links that it has made up.
    pub fn is_confirmed(&self, last_hop: IpAddr, node: IpAddr) -> bool {
        self.confirmations.confirms(node, last_hop) || self.costs.cost(node, last_hop).is_some()
    }

    /// Whether `node` says that it has MPR selectors, by a TC or in its Costs.
    pub fn is_mpr(&self, node: IpAddr) -> bool {
        self.topology.advertised_by(node).is_some()
            || self.costs.body_of(node).is_some_and(|body| Costs::is_of_mpr(body))
    }

    /// Whether `node` announces any network, as a gateway or as a bridge.
    pub fn is_gateway(&self, node: IpAddr) -> bool {
        self.associations.tuples.has_owner(node) || self.bridged.tuples.has_owner(node)
    }

    /// Whether the bases hold something that one node has said in one message type.
    #[cfg(test)]
    pub fn holds(&self, Topic { originator, kind }: Topic) -> bool {
        match kind {
            Kind::TC => self.topology.advertised_by(originator).is_some(),
            Kind::COSTS => self.costs.advertised_by(originator).is_some(),
            Kind::NEIGHBORS => self.confirmations.named.advertised_by(originator).is_some(),
            Kind::DISCLAIMER => self.confirmations.disclaimed.has_owner(originator),
            Kind::NODE_INFO => self.node_infos.tuples.has_owner(originator),
            Kind::GROUPS => self.groups.has_owner(originator),
            Kind::HNA => self.is_gateway(originator),
            _ => false,
        }
    }

    /// Returns how many advertised links are held, with costs and without.
    pub fn link_count(&self) -> usize {
        self.topology.count() + self.costs.count() + self.confirmations.named.count()
    }

    /// Returns what has changed since the last call, and tells `handle_costs` of each change of Costs.
    ///
    /// If routes go by Costs, a TC counts only where its originator has none.
    pub fn take_changes(
        &mut self,
        goes_by_costs: bool,
        handle_costs: impl FnMut(&TopologySet, Revision),
    ) -> RemoteChanges {
        let mut other_links = self.confirmations.take_changed();
        self.topology.take_revisions(|_, revision| {
            other_links |= !goes_by_costs || self.costs.advertised_by(revision.originator).is_none();
        });
        // `|` does not short-circuit, so all flags are cleared.
        RemoteChanges {
            costs: self.costs.take_revisions(handle_costs),
            other_links,
            interfaces: self.interfaces.take_changed(),
            networks: self.associations.tuples.take_changed() | self.bridged.tuples.take_changed(),
            node_infos: self.node_infos.tuples.take_changed(),
            groups: self.groups.take_changed(),
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.topology.expire(now);
        self.costs.expire(now);
        self.confirmations.expire(now);
        self.interfaces.expire(now);
        self.associations.tuples.expire(now);
        self.bridged.tuples.expire(now);
        self.node_infos.tuples.expire(now);
        self.groups.expire(now);
    }

    pub fn deadline(&self) -> Time {
        let links = self.topology.deadline().min(self.costs.deadline());
        let links = links.min(self.confirmations.deadline());
        let networks = self.associations.tuples.deadline().min(self.bridged.tuples.deadline());
        let members = self.node_infos.tuples.deadline().min(self.groups.deadline());
        links.min(networks).min(members).min(self.interfaces.deadline())
    }

    /// Returns how many tuples did not fit.
    pub fn refused(&self) -> u64 {
        self.topology.refused()
            + self.costs.refused()
            + self.confirmations.refused()
            + self.interfaces.refused()
            + self.associations.tuples.refused()
            + self.bridged.tuples.refused()
            + self.node_infos.tuples.refused()
            + self.groups.refused()
    }
}
