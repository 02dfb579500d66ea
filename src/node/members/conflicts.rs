//! Detects that another running node has one of this node's addresses, and decides which of the two yields.
//!
//! An address claim alone proves nothing, because it may be a dead run's or a replay. So a node that sees a
//! conflicting claim lists that run in its own. A claim that lists this run was signed since this run
//! started, and proves that both nodes are alive.

use std::net::IpAddr;
use std::sync::Arc;

use crate::trust::{AddressClaim, BootId, Certificate};

/// A proven conflict: this node and another are both running with the same address.
#[derive(Clone)]
pub struct AddressConflict {
    /// The other node's certificate.
    pub other: Arc<Certificate>,
    pub address: IpAddr,
    /// The other node has this node's key too, so a state folder was copied.
    pub is_clone: bool,
    /// The other node has the better right, so this node must give the address up.
    pub must_yield: bool,
}

/// How an address claim reached this node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClaimSource {
    /// OLSR flooded it, so its node may have died since.
    NodeInfo,
    /// Its node has just completed a handshake with this node or with a neighbour. That may rest on the
    /// neighbour's word alone, which is enough to warn of a conflict and never enough to yield.
    Handshake,
}

/// What the node must do about an address claim.
#[derive(Default)]
pub struct Reaction {
    /// The node must list the claim's run in its own address claim.
    pub must_list: bool,
    /// The conflict to report, if the claim proves one that was not reported last.
    pub newly_proven: Option<AddressConflict>,
}

/// Judges the address claims of other nodes against this node's own.
#[derive(Default)]
pub struct ConflictDetector {
    /// The other run in the conflict that was reported last.
    last_reported: Option<BootId>,
}

impl ConflictDetector {
    pub fn handle_claim(
        &mut self,
        own: &AddressClaim,
        other: &AddressClaim,
        source: ClaimSource,
    ) -> Reaction {
        let Some(address) = own.certificate.shared_address(&other.certificate) else {
            return Reaction::default();
        };
        if other.boot == own.boot || !other.is_signed() {
            return Reaction::default();
        }
        let must_list = !own.lists(other.boot);
        let must_yield = other.rank() < own.rank();
        let is_proven = other.lists(own.boot) || (source == ClaimSource::Handshake && !must_yield);
        if !is_proven || self.last_reported == Some(other.boot) {
            return Reaction { must_list, newly_proven: None };
        }
        self.last_reported = Some(other.boot);
        let is_clone = other.certificate.key == own.certificate.key;
        let conflict = AddressConflict { other: other.certificate.clone(), address, is_clone, must_yield };
        Reaction { must_list, newly_proven: Some(conflict) }
    }
}

/// Returns whether `claimant` is an invited member that loses any address conflict with `holder`.
///
/// Only what the mesh's authority signed counts here, so the claimant cannot win by lying about itself.
pub fn always_loses_to(claimant: &Certificate, holder: &Certificate) -> bool {
    claimant.is_invited() && claimant.key != holder.key && claimant.claims.admission > holder.claims.admission
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{identity, secret};
    use crate::trust::Identity;

    fn started_at(started: u64) -> Identity {
        Identity { started, ..identity(&secret(), 1) }
    }

    #[test]
    fn a_node_yields_only_to_a_claim_that_lists_it_and_reports_that_once() {
        let own = AddressClaim::new(&started_at(2), BootId([2; 8]));
        let older = AddressClaim::new(&started_at(1), BootId([1; 8]));
        let mut detector = ConflictDetector::default();

        let reaction = detector.handle_claim(&own, &older, ClaimSource::Handshake);
        assert!(reaction.must_list);
        assert!(reaction.newly_proven.is_none());

        let proof = older.with_conflict(&started_at(1), own.boot);
        let conflict = detector.handle_claim(&own, &proof, ClaimSource::NodeInfo).newly_proven.unwrap();
        assert!(conflict.must_yield);
        assert!(conflict.is_clone);
        assert!(detector.handle_claim(&own, &proof, ClaimSource::NodeInfo).newly_proven.is_none());
    }

    #[test]
    fn a_handshake_is_enough_to_warn_the_node_that_keeps_the_address() {
        let own = AddressClaim::new(&started_at(1), BootId([1; 8]));
        let newer = AddressClaim::new(&started_at(2), BootId([2; 8]));
        let mut detector = ConflictDetector::default();
        assert!(detector.handle_claim(&own, &newer, ClaimSource::NodeInfo).newly_proven.is_none());
        let conflict = detector.handle_claim(&own, &newer, ClaimSource::Handshake).newly_proven.unwrap();
        assert!(!conflict.must_yield);
    }
}
