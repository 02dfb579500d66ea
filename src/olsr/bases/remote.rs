//! The bases that flooded messages fill, and which message goes to which.

use super::associations::AssociationSet;
use super::interfaces::InterfaceSet;
use super::node_info::NodeInfoSet;
use super::topology::TopologySet;
use crate::cursor::Malformed;
use crate::olsr::wire::{Bridged, Costs, Family, Hna, Kind, LqTc, Message, Mid, Tc, Topic};
use crate::time::Time;

#[derive(Default)]
pub struct RemoteBases {
    pub topology: TopologySet,
    pub interfaces: InterfaceSet,
    pub associations: AssociationSet,
    pub bridged: AssociationSet,
    pub node_infos: NodeInfoSet,
    pub costs: TopologySet<u32>,
}

impl RemoteBases {
    /// Section 3.4, step 3b. A type that we do not implement teaches nothing.
    pub fn learn(&mut self, message: &Message, expires: Time) -> Result<(), Malformed> {
        let Message { originator, ref body, .. } = *message;
        let family = Family::of(originator);
        match message.kind {
            Kind::TC => {
                let Tc { ansn, neighbors } = Tc::parse(family, body)?;
                self.topology.record(
                    originator,
                    ansn,
                    neighbors.into_iter().map(|neighbor| (neighbor, ())),
                    expires,
                )
            }
            Kind::MID => self.interfaces.record(originator, &Mid::parse(family, body)?, expires),
            Kind::HNA => self.associations.record(originator, Hna::parse(family, body)?.networks(), expires),
            Kind::FOREIGN_HNA => {
                self.associations.record(originator, Hna::parse(family.other(), body)?.networks(), expires)
            }
            Kind::COSTS => {
                let Costs { ansn, links } = Costs::parse(family, body)?;
                // A link that cost nothing could close a loop.
                let links = links.into_iter().map(|(neighbor, cost)| (neighbor, cost.max(1)));
                self.costs.record(originator, ansn, links, expires)
            }
            Kind::BRIDGED => self.bridged.record(originator, Bridged::parse(body)?.0.into_iter(), expires),
            Kind::LQ_TC => {
                let tc = LqTc::parse(family, body)?;
                let links: Vec<_> = tc
                    .entries
                    .iter()
                    .filter_map(|entry| Some((entry.address, entry.quality.etx()?)))
                    .collect();
                self.costs.record(originator, tc.ansn, links.into_iter(), expires);
                if tc.is_farewell() {
                    [Kind::MID, Kind::HNA].into_iter().for_each(|kind| self.forget((originator, kind)));
                }
            }
            Kind::NODE_INFO => self.node_infos.record(originator, body.clone(), expires),
            _ => {}
        }
        Ok(())
    }

    pub fn forget(&mut self, (originator, kind): Topic) {
        match kind {
            Kind::TC => self.topology.0.remove_owner(originator),
            Kind::MID => self.interfaces.forget(originator),
            Kind::HNA => self.associations.forget(originator, Family::of(originator)),
            Kind::FOREIGN_HNA => self.associations.forget(originator, Family::of(originator).other()),
            Kind::COSTS => self.costs.0.remove_owner(originator),
            Kind::BRIDGED => self.bridged.0.remove_owner(originator),
            Kind::NODE_INFO => self.node_infos.0.remove_owner(originator),
            _ => {}
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.topology.0.expire(now);
        self.interfaces.0.expire(now);
        self.associations.0.expire(now);
        self.bridged.0.expire(now);
        self.node_infos.0.expire(now);
        self.costs.0.expire(now);
    }

    pub fn deadline(&self) -> Time {
        let routing =
            self.topology.0.deadline().min(self.interfaces.0.deadline()).min(self.bridged.0.deadline());
        routing
            .min(self.associations.0.deadline())
            .min(self.node_infos.0.deadline())
            .min(self.costs.0.deadline())
    }

    pub fn refused(&self) -> u64 {
        self.topology.0.refused()
            + self.interfaces.0.refused()
            + self.associations.0.refused()
            + self.bridged.0.refused()
            + self.node_infos.0.refused()
            + self.costs.0.refused()
    }
}
