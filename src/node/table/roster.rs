//! Says which members are reachable, and which certificate is the current one for each.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::routes::RoutingTable;
use crate::node::gateways::Presence;
use crate::node::members::{Directory, always_loses_to};
use crate::overlay::Overlay;
use crate::trust::{AddressClaim, Certificate, NodeId, PublicKey};

/// A read-only view of the members, which joins what the directory and the neighbours' handshakes say of
/// them.
#[derive(Clone, Copy)]
pub struct Roster<'a> {
    overlay: &'a Overlay,
    directory: &'a Directory,
    routes: &'a RoutingTable,
}

impl<'a> Roster<'a> {
    pub fn new(overlay: &'a Overlay, directory: &'a Directory, routes: &'a RoutingTable) -> Self {
        Self { overlay, directory, routes }
    }

    /// Returns this node's certificate.
    pub fn own(self) -> &'a Arc<Certificate> {
        &self.overlay.address_claim().certificate
    }

    /// Returns the current address claim of a member, or of this node.
    ///
    /// What a neighbour said in its handshake is newer than its node info, so it counts, unless the neighbour
    /// has taken an id to which it has no right.
    pub fn address_claim(self, id: NodeId) -> Option<&'a Arc<AddressClaim>> {
        if id == self.own().id {
            return Some(self.overlay.address_claim());
        }
        let flooded = self.directory.get(id).map(|info| &info.address_claim);
        match (self.neighbor_claim(id), flooded) {
            (Some(neighbor), Some(flooded))
                if always_loses_to(&neighbor.certificate, &flooded.certificate) =>
            {
                Some(flooded)
            }
            (Some(neighbor), _) => Some(neighbor),
            (None, _) => flooded,
        }
    }

    fn neighbor_claim(self, id: NodeId) -> Option<&'a Arc<AddressClaim>> {
        let peer = self.overlay.peer(id)?;
        if peer.link.as_ref()?.is_up() { Some(&peer.address_claim) } else { None }
    }

    pub fn certificate(self, id: NodeId) -> Option<&'a Arc<Certificate>> {
        self.address_claim(id).map(|claim| &claim.certificate)
    }

    /// Returns a member's name, or its id while its certificate is unknown.
    pub fn name(self, id: NodeId) -> String {
        match self.certificate(id) {
            Some(member) => member.name().to_string(),
            None => id.to_string(),
        }
    }

    /// Returns what has become of a member that this node has used as a gateway.
    pub fn presence(self, member: &Certificate) -> Presence {
        let id = member.id;
        let is_same_member = self.certificate(id).is_some_and(|current| current.key == member.key);
        if self.routes.cost(id).is_some()
            || self.routes.is_on_demand()
            || !is_same_member
            || self.overlay.has_left(id)
        {
            Presence::Certain
        } else if self.routes.awaiting_repair().any(|lost| lost == id) {
            Presence::JustLost
        } else {
            Presence::Lost
        }
    }

    /// Returns the other members that there is a route to, or may be one to on demand.
    pub fn reachable_ids(self) -> BTreeSet<NodeId> {
        let mut ids: BTreeSet<_> = self.routes.destinations().collect();
        if self.routes.is_on_demand() {
            ids.extend(self.listed_ids());
        }
        ids
    }

    /// Returns those of [`Self::reachable_ids`] whose certificates are known.
    pub fn reachable(self) -> impl Iterator<Item = &'a Arc<Certificate>> {
        self.reachable_ids().into_iter().filter_map(move |id| self.certificate(id))
    }

    /// Returns this node, the reachable members, and those that are away but still in the directory.
    pub fn known(self) -> impl Iterator<Item = &'a Arc<Certificate>> {
        let mut ids = self.reachable_ids();
        ids.extend(self.listed_ids());
        ids.insert(self.own().id);
        ids.into_iter().filter_map(move |id| self.certificate(id))
    }

    /// Returns the keys of the invited members that are left out because they claim another's id.
    pub fn id_conflict_losers(self) -> impl Iterator<Item = PublicKey> {
        self.directory.address_conflict_losers()
    }

    fn listed_ids(self) -> impl Iterator<Item = NodeId> {
        self.directory.members().map(|info| info.certificate().id)
    }
}
