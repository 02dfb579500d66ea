//! The rule that a link counts only when both its ends name it, and what it needs. It is not in the RFC.

use std::net::IpAddr;

use rustc_hash::FxHashSet;

use super::topology::TopologySet;
use super::tuples::Tuples;
use crate::time::Time;

/// What confirms links, beside the Costs of their far ends.
#[derive(Default)]
pub struct ConfirmationSet {
    /// Whether the rule applies, as it does where messages are signed.
    pub is_required: bool,
    /// The links that Neighbors messages name.
    pub named: TopologySet,
    /// The clusterheads that Disclaimers name. The owner is the node that denies being a member.
    pub disclaimed: Tuples<IpAddr>,
    /// The members that cannot sign. They do not name all their links, so the other end's word must do.
    exempt: FxHashSet<IpAddr>,
    has_exempt_changed: bool,
}

impl ConfirmationSet {
    /// Whether the link from `last_hop` to `node` counts, even if it is not among the Costs of `node`.
    pub fn confirms(&self, node: IpAddr, last_hop: IpAddr) -> bool {
        !self.is_required || self.named.advertises(node, last_hop) || self.is_exempt(node)
    }

    pub fn is_exempt(&self, node: IpAddr) -> bool {
        self.exempt.contains(&node)
    }

    pub fn set_exempt(&mut self, node: IpAddr, is_exempt: bool) {
        self.has_exempt_changed |=
            if is_exempt { self.exempt.insert(node) } else { self.exempt.remove(&node) };
    }

    /// Whether any link may count differently than at the last call.
    pub fn take_changed(&mut self) -> bool {
        self.named.tuples.take_changed()
            | self.disclaimed.take_changed()
            | std::mem::take(&mut self.has_exempt_changed)
    }

    pub fn expire(&mut self, now: Time) {
        self.named.tuples.expire(now);
        self.disclaimed.expire(now);
    }

    pub fn deadline(&self) -> Time {
        self.named.tuples.deadline().min(self.disclaimed.deadline())
    }

    /// Returns how many tuples did not fit.
    pub fn refused(&self) -> u64 {
        self.named.tuples.refused() + self.disclaimed.refused()
    }
}
