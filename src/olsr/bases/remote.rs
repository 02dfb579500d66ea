//! The bases that flooded messages fill, and which message goes to which.

use std::net::IpAddr;

use super::associations::AssociationSet;
use super::confirmation::ConfirmationSet;
use super::interfaces::InterfaceSet;
use super::node_info::NodeInfoSet;
use super::topology::TopologySet;
use crate::cursor::Malformed;
use crate::olsr::wire::{Bridged, Costs, Disclaimer, Family, Hna, Kind, LqTc, Message, Mid, Tc, Topic};
use crate::time::Time;

/// What this node knows of the network beyond its neighbourhood.
#[derive(Default)]
pub struct RemoteBases {
    /// The links that TCs advertise.
    pub topology: TopologySet,
    /// The links that Costs or LQ_TCs advertise, each with its cost.
    pub costs: TopologySet<u32>,
    pub confirmations: ConfirmationSet,
    /// The interfaces that MIDs declare.
    pub interfaces: InterfaceSet,
    /// The networks that HNAs of either family announce.
    pub associations: AssociationSet,
    /// The networks that bridges have learnt from other routers.
    pub bridged: AssociationSet,
    pub node_infos: NodeInfoSet,
}

/// Which of the remote bases have changed.
pub struct RemoteChanges {
    pub links: bool,
    pub interfaces: bool,
    pub networks: bool,
    pub node_infos: bool,
}

impl RemoteBases {
    /// Processes a message by its type (section 3.4, step 3b). A type that we do not implement teaches
    /// nothing.
    pub fn learn(&mut self, message: &Message, expires: Time) -> Result<(), Malformed> {
        let Message { originator, ref body, .. } = *message;
        let family = Family::of(originator);
        match message.kind {
            Kind::TC => self.topology.record_tc(originator, Tc::parse(family, body)?, expires),
            Kind::NEIGHBORS => {
                self.confirmations.named.record_tc(originator, Tc::parse(family, body)?, expires)
            }
            Kind::COSTS => {
                let costs = Costs::parse(family, body)?;
                // A link that cost nothing could close a loop.
                let links = costs.links.into_iter().map(|(neighbor, cost)| (neighbor, cost.max(1)));
                self.costs.record(originator, costs.ansn, links, expires);
            }
            Kind::DISCLAIMER => {
                let heads = Disclaimer::parse(family, body)?.0.into_iter().map(|head| (head, ()));
                self.confirmations.disclaimed.insert_all(originator, heads, expires);
            }
            Kind::LQ_TC => self.learn_lq_tc(originator, &LqTc::parse(family, body)?, expires),
            Kind::MID => self.interfaces.record(originator, &Mid::parse(family, body)?, expires),
            Kind::HNA => self.associations.record(originator, Hna::parse(family, body)?.networks(), expires),
            Kind::FOREIGN_HNA => {
                self.associations.record(originator, Hna::parse(family.other(), body)?.networks(), expires)
            }
            Kind::BRIDGED => self.bridged.record(originator, Bridged::parse(body)?.0.into_iter(), expires),
            Kind::NODE_INFO => self.node_infos.record(originator, body.clone(), expires),
            _ => {}
        }
        Ok(())
    }

    /// Records the usable links of an LQ_TC. A farewell also withdraws the originator's interfaces and
    /// networks.
    fn learn_lq_tc(&mut self, originator: IpAddr, tc: &LqTc, expires: Time) {
        let usable: Vec<_> =
            tc.entries.iter().filter_map(|entry| Some((entry.address, entry.quality.etx()?))).collect();
        self.costs.record(originator, tc.ansn, usable.into_iter(), expires);
        if tc.is_farewell() {
            self.forget(Topic { originator, kind: Kind::MID });
            self.forget(Topic { originator, kind: Kind::HNA });
        }
    }

    /// Removes all that one node has said in one message type.
    pub fn forget(&mut self, Topic { originator, kind }: Topic) {
        match kind {
            Kind::TC => self.topology.tuples.remove_owner(originator),
            Kind::COSTS => self.costs.tuples.remove_owner(originator),
            Kind::NEIGHBORS => self.confirmations.named.tuples.remove_owner(originator),
            Kind::DISCLAIMER => self.confirmations.disclaimed.remove_owner(originator),
            Kind::MID => self.interfaces.forget(originator),
            Kind::HNA => self.associations.forget(originator, Family::of(originator)),
            Kind::FOREIGN_HNA => self.associations.forget(originator, Family::of(originator).other()),
            Kind::BRIDGED => self.bridged.tuples.remove_owner(originator),
            Kind::NODE_INFO => self.node_infos.tuples.remove_owner(originator),
            _ => {}
        }
    }

    /// Whether the link that `last_hop` claims to have with `node` counts. Among members that sign, `node` must
    /// name it too, so that none can draw traffic with links that it has made up.
    pub fn is_confirmed(&self, last_hop: IpAddr, node: IpAddr) -> bool {
        self.confirmations.confirms(node, last_hop) || self.costs.advertises(node, last_hop)
    }

    /// Whether `node` announces any network, as a gateway or as a bridge.
    pub fn is_gateway(&self, node: IpAddr) -> bool {
        self.associations.tuples.has_owner(node) || self.bridged.tuples.has_owner(node)
    }

    /// Whether the bases hold something that one node has said in one message type.
    #[cfg(test)]
    pub fn holds(&self, Topic { originator, kind }: Topic) -> bool {
        match kind {
            Kind::TC => self.topology.tuples.has_owner(originator),
            Kind::COSTS => self.costs.tuples.has_owner(originator),
            Kind::NEIGHBORS => self.confirmations.named.tuples.has_owner(originator),
            Kind::DISCLAIMER => self.confirmations.disclaimed.has_owner(originator),
            Kind::NODE_INFO => self.node_infos.tuples.has_owner(originator),
            Kind::HNA => self.is_gateway(originator),
            _ => false,
        }
    }

    /// Returns how many advertised links are held, with costs and without.
    pub fn link_count(&self) -> usize {
        self.topology.tuples.count() + self.costs.tuples.count() + self.confirmations.named.tuples.count()
    }

    /// Returns what has changed since the last call.
    pub fn take_changes(&mut self) -> RemoteChanges {
        // `|` does not short-circuit, so all flags are cleared.
        RemoteChanges {
            links: self.topology.tuples.take_changed()
                | self.costs.tuples.take_changed()
                | self.confirmations.take_changed(),
            interfaces: self.interfaces.tuples.take_changed(),
            networks: self.associations.tuples.take_changed() | self.bridged.tuples.take_changed(),
            node_infos: self.node_infos.tuples.take_changed(),
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.topology.tuples.expire(now);
        self.costs.tuples.expire(now);
        self.confirmations.expire(now);
        self.interfaces.tuples.expire(now);
        self.associations.tuples.expire(now);
        self.bridged.tuples.expire(now);
        self.node_infos.tuples.expire(now);
    }

    pub fn deadline(&self) -> Time {
        let links = self.topology.tuples.deadline().min(self.costs.tuples.deadline());
        let links = links.min(self.confirmations.deadline());
        let networks = self.associations.tuples.deadline().min(self.bridged.tuples.deadline());
        links.min(networks).min(self.interfaces.tuples.deadline()).min(self.node_infos.tuples.deadline())
    }

    /// Returns how many tuples did not fit.
    pub fn refused(&self) -> u64 {
        self.topology.tuples.refused()
            + self.costs.tuples.refused()
            + self.confirmations.refused()
            + self.interfaces.tuples.refused()
            + self.associations.tuples.refused()
            + self.bridged.tuples.refused()
            + self.node_infos.tuples.refused()
    }
}
