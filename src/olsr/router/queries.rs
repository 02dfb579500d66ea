//! What a router can tell from its information bases. Nothing here changes it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnetwork::IpNetwork;

use super::cluster::Cluster;
use super::{NeighborStatus, Router};
use crate::olsr::routes::{Calculation, Links, Routes};
use crate::olsr::settings::{Dialect, Metric, Mode, Settings};
use crate::olsr::wire::Bytes;

impl Router {
    /// Calculated on each call, so that the caller decides how often that is worth it.
    pub fn routes(&self) -> Routes {
        let table = match &self.cluster {
            Some(Cluster { election, membership, .. }) => {
                (self.calculation().shortest_paths(Links::Within(election)))
                    .neighbors()
                    .two_hop_neighbors()
                    .other_clusters(election.head, membership, &self.trails)
            }
            None if self.settings.mode == Mode::Reactive => {
                self.calculation().neighbors().trails(&self.trails)
            }
            None if self.settings.dialect == Dialect::Lq => self.calculation().shortest_paths(Links::Mutual),
            None => self.calculation().shortest_paths(Links::All),
        };
        table.finish()
    }

    /// The routes that there would be without our link to `neighbor`, in the modes that know the whole mesh.
    pub fn routes_avoiding(&self, neighbor: IpAddr) -> Option<Routes> {
        self.settings
            .mode
            .works_with(Mode::Olsr)
            .then(|| self.calculation().shortest_paths(Links::Avoiding(neighbor)).finish())
    }

    /// Whether `node` has a TC to send, which by default means that it is somebody's MPR.
    pub fn is_anyones_mpr(&self, node: IpAddr) -> bool {
        let is_selected = node == self.main_address() && self.neighborhood.selectors.0.count() > 0;
        is_selected || self.neighborhood.is_mpr(node) || self.remote.topology.0.any_of(node).is_some()
    }

    /// How many links, trails and memberships this node keeps of the mesh beyond its neighbourhood.
    pub fn remote_entries(&self) -> usize {
        let members = self.cluster.as_ref().map_or(0, |cluster| cluster.membership.count());
        self.remote.topology.0.count() + self.remote.costs.0.count() + self.trails.iter().len() + members
    }

    /// Each announced network with the gateways to it that `routes` reach, nearest first.
    pub fn gateways(&self, routes: &Routes) -> BTreeMap<IpNetwork, Vec<IpAddr>> {
        routes.gateways(&self.remote.associations)
    }

    /// As `gateways`, for the networks of `set_bridged`.
    pub fn bridges(&self, routes: &Routes) -> BTreeMap<IpNetwork, Vec<IpAddr>> {
        routes.gateways(&self.remote.bridged)
    }

    pub fn node_infos(&self) -> impl Iterator<Item = (IpAddr, &Bytes)> {
        self.remote.node_infos.iter()
    }

    pub fn neighbor(&self, main: IpAddr) -> NeighborStatus {
        NeighborStatus {
            symmetric: self.neighborhood.is_symmetric(main),
            mpr: self.neighborhood.is_mpr(main),
            mpr_selector: self.neighborhood.selectors.contains(main),
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Every link that this node knows of, once, with the lower address first, and with its cost if it has one.
    pub fn known_links(&self) -> BTreeMap<(IpAddr, IpAddr), Option<u32>> {
        let two_hop = self.neighborhood.two_hop.0.iter().map(|(neighbor, node, ())| (neighbor, node, None));
        let advertised = self.remote.topology.0.iter().map(|(last_hop, node, _)| (last_hop, node, None));
        let costed =
            self.remote.costs.0.iter().map(|(originator, node, &(_, cost))| (originator, node, Some(cost)));
        let own = self
            .neighborhood
            .symmetric()
            .map(|(neighbor, _)| (self.main_address(), neighbor, self.link_costs.get(&neighbor).copied()));
        two_hop
            .chain(advertised)
            .chain(costed)
            .chain(own)
            .map(|(a, b, cost)| ((a.min(b), a.max(b)), cost))
            .collect()
    }

    /// How many tuples and messages were refused because a table was full.
    pub fn refused(&self) -> u64 {
        let members = self.cluster.as_ref().map_or(0, |cluster| cluster.membership.refused());
        let of_modes = members + self.trails.refused();
        self.remote.refused() + self.archive.refused() + self.neighborhood.two_hop.0.refused() + of_modes
    }

    pub(super) fn calculation(&self) -> Calculation<'_> {
        let own_costs = (self.settings.metric == Metric::Quality).then_some(&self.link_costs);
        Calculation::new(&self.neighborhood, &self.remote, own_costs)
    }
}
