//! What multicast reads of the mesh: the members' groups, their capabilities, and the ways to them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::group_table::GroupTable;
use crate::forward::multicast::{Neighbor, Plan, Source};
use crate::node::members::Directory;
use crate::node::table::{Roster, RoutingTable};
use crate::olsr::{Router, Routes};
use crate::overlay::Overlay;
use crate::trust::{Capability, NodeId};

/// How members that know no multicast stand between this node and others that take part.
pub enum Obstruction {
    /// Every way to the members in `cut_off` leads through such a member, and the best ways
    /// lead through `by`.
    Certain { by: Vec<NodeId>, cut_off: Vec<NodeId> },
    /// The routing mode does not know the whole topology, so these may be in the way.
    Possible { by: Vec<NodeId> },
}

/// A read-only view of the parts of a node that multicast depends on.
#[derive(Clone, Copy)]
pub struct MeshView<'a> {
    pub router: &'a Router,
    pub overlay: &'a Overlay,
    pub directory: &'a Directory,
    pub routes: &'a RoutingTable,
}

impl<'a> MeshView<'a> {
    pub fn group_table(self) -> GroupTable {
        let entries =
            self.router.groups().filter_map(|(node, entry)| Some((NodeId::from_address(node)?, entry)));
        GroupTable::of(entries.filter(|&(member, _)| self.directory.get(member).is_some()))
    }

    /// Whether there is a route to `member`, or may be one on demand.
    pub fn is_reachable(self, member: NodeId) -> bool {
        self.routes.is_on_demand() || self.routes.cost(member).is_some()
    }

    /// Returns the members in `group_table` as sources. `earlier` has every source so far, and
    /// is brought up to date.
    ///
    /// It keeps a member that has stopped taking part, since its old packets must not pass
    /// again if it resumes.
    pub(super) fn sources(
        self,
        group_table: &GroupTable,
        earlier: &mut FxHashMap<NodeId, Arc<Source>>,
    ) -> FxHashMap<NodeId, Arc<Source>> {
        earlier.retain(|&id, _| self.directory.get(id).is_some());
        let source = |&id: &NodeId| {
            let info = self.directory.get(id)?;
            if !earlier.get(&id).is_some_and(|known| known.is_of(&info.address_claim)) {
                let source =
                    Source::new(&info.address_claim, info.speaker.key, earlier.get(&id).map(Arc::as_ref));
                earlier.insert(id, source.into());
            }
            Some((id, earlier.get(&id)?.clone()))
        };
        group_table.members.iter().filter_map(source).collect()
    }

    /// Returns the neighbours that know multicast. They keep their budgets from the `earlier` plan.
    ///
    /// The MPRs are chosen among those alone, so that a flood goes round the other members.
    pub(super) fn neighbors(self, earlier: &Plan) -> BTreeMap<NodeId, Neighbor> {
        let knows_multicast = |node| self.knows_multicast(node);
        let subnetwork = self.router.subnetwork(&knows_multicast);
        let mprs = subnetwork.mprs();
        let neighbor = |address| {
            let id = NodeId::from_address(address)?;
            let neighbor = Neighbor {
                is_mpr: mprs.contains(&address),
                linked_to: subnetwork.behind(address).filter_map(NodeId::from_address).collect(),
                forgeries: earlier
                    .neighbors
                    .get(&id)
                    .map(|known| known.forgeries.clone())
                    .unwrap_or_default(),
            };
            Some((id, neighbor))
        };
        subnetwork.neighbors().filter_map(neighbor).collect()
    }

    /// Returns the routes that joins follow. They go round the members that know no multicast, if the mode
    /// can tell how.
    pub(super) fn routes_for_joins(self) -> Cow<'a, Routes> {
        let detours = self.older_members().next().and_then(|_| self.routes_within());
        detours.map_or(Cow::Borrowed(self.routes.olsr_routes()), Cow::Owned)
    }

    /// Tells whether members that know no multicast keep this node from others that take part.
    pub fn obstruction(self) -> Option<Obstruction> {
        let older = Vec::from_iter(self.older_members());
        let mut others = Vec::from_iter(self.group_table().members);
        others.retain(|&member| self.is_reachable(member));
        if older.is_empty() || others.is_empty() {
            return None;
        }
        let Some(within) = self.routes_within() else { return Some(Obstruction::Possible { by: older }) };
        let cut_off =
            Vec::from_iter(others.into_iter().filter(|id| !within.hosts.contains_key(&id.address())));
        let knows_multicast = |node| self.knows_multicast(node);
        let obstacles =
            self.router.subnetwork(&knows_multicast).obstacles(cut_off.iter().map(|id| id.address()));
        let by = Vec::from_iter(obstacles.into_iter().filter_map(NodeId::from_address));
        (!by.is_empty()).then_some(Obstruction::Certain { by, cut_off })
    }

    fn routes_within(self) -> Option<Routes> {
        self.router.subnetwork(&|node| self.knows_multicast(node)).routes()
    }

    /// Returns the reachable members that know no multicast.
    fn older_members(self) -> impl Iterator<Item = NodeId> {
        let members = self.directory.members().map(|info| info.certificate().id);
        members.filter(move |&id| self.is_reachable(id) && !self.knows_multicast(id.address()))
    }

    fn knows_multicast(self, node: IpAddr) -> bool {
        let roster = Roster::new(self.overlay, self.directory, self.routes);
        let claim = NodeId::from_address(node).and_then(|id| roster.address_claim(id));
        claim.is_some_and(|claim| claim.capabilities.has(Capability::Multicast))
    }
}
