//! What this node does about another that has its address, its key or its name.

use std::net::IpAddr;
use std::sync::Arc;

use super::{Event, Node, directory};
use crate::trust::{AddressClaim, Certificate};

/// Proven: both nodes are running.
#[derive(Clone)]
pub struct AddressConflict {
    pub rival: Arc<Certificate>,
    pub address: IpAddr,
    /// The rival has this node's key.
    pub is_clone: bool,
    pub must_yield: bool,
}

impl Node {
    /// Looks at the node info, if any, that has come in our name.
    pub(super) fn check_echo(&mut self) {
        let Some(node_info) = self.router.poll_own_node_info() else { return };
        let foreign = directory::address_claim_in(&node_info)
            .ok()
            .filter(|&encoded| encoded != self.overlay.address_claim().encoded());
        if let Some(address_claim) =
            foreign.and_then(|encoded| AddressClaim::parse(&self.identity.mesh, encoded).ok())
        {
            self.consider_rival(&address_claim, false);
        }
    }

    /// `is_vouched_for` says that a handshake has just shown it alive. Only a neighbour's word may be behind
    /// that, which is enough to warn of it and never enough to yield.
    pub(super) fn consider_rival(&mut self, rival: &AddressClaim, is_vouched_for: bool) {
        let own = self.overlay.address_claim().clone();
        let Some(address) = own.certificate.shared_address(&rival.certificate) else { return };
        if rival.boot == own.boot || self.overlay.is_revoked(&rival.certificate) || !rival.is_signed() {
            return;
        }
        if !own.lists(rival.boot) {
            self.overlay.list_conflict(rival.boot);
            self.stale.node_info = true;
        }
        let must_yield = rival.rank() < own.rank();
        let is_proven = rival.lists(own.boot) || (is_vouched_for && !must_yield);
        if is_proven && self.last_rival.replace(rival.boot) != Some(rival.boot) {
            let is_clone = rival.certificate.key == own.certificate.key;
            self.events.push_back(Event::AddressConflict(AddressConflict {
                rival: rival.certificate.clone(),
                address,
                is_clone,
                must_yield,
            }));
        }
    }

    /// The reachable members that have our key.
    pub fn clones(&self) -> impl Iterator<Item = &Arc<Certificate>> {
        self.reachable().filter(|member| {
            member.key == self.own().key && self.routes.hosts.contains_key(&member.id.address())
        })
    }

    /// The member that has the better right to our name, if there is one.
    pub fn name_conflict_winner(&self) -> Option<&Arc<Certificate>> {
        let book = &self.table.book;
        book.names
            .get(&self.own().name().as_str().to_ascii_lowercase())
            .filter(|member| member.id != self.own().id)
    }
}
