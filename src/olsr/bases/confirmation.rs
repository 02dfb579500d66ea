//! The rule that a link counts only when both its ends name it, and what it needs. It is not in the RFC.

use std::net::IpAddr;

use rustc_hash::FxHashSet;

use super::topology::TopologySet;
use super::tuples::Tuples;
use crate::olsr::wire::Layout;
use crate::time::Time;

/// What confirms links, beside the Costs of their far ends.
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
    pub fn new() -> Self {
        Self {
            is_required: false,
            named: TopologySet::new(Layout::Addresses),
            disclaimed: Tuples::default(),
            exempt: FxHashSet::default(),
            has_exempt_changed: false,
        }
    }

    /// Whether the link from `last_hop` to `node` counts, even if it is not among the Costs of `node`.
    pub fn confirms(&self, node: IpAddr, last_hop: IpAddr) -> bool {
        !self.is_required || self.named.cost(node, last_hop).is_some() || self.is_exempt(node)
    }

    pub fn is_exempt(&self, node: IpAddr) -> bool {
        self.exempt.contains(&node)
    }

    pub fn is_anyone_exempt(&self) -> bool {
        !self.exempt.is_empty()
    }

    pub fn set_exempt(&mut self, node: IpAddr, is_exempt: bool) {
        self.has_exempt_changed |=
            if is_exempt { self.exempt.insert(node) } else { self.exempt.remove(&node) };
    }

    /// Whether any link may count differently than at the last call.
    pub fn take_changed(&mut self) -> bool {
        self.named.take_revisions(|_, _| {})
            | self.disclaimed.take_changed()
            | std::mem::take(&mut self.has_exempt_changed)
    }

    pub fn expire(&mut self, now: Time) {
        self.named.expire(now);
        self.disclaimed.expire(now);
    }

    pub fn deadline(&self) -> Time {
        self.named.deadline().min(self.disclaimed.deadline())
    }

    /// Returns how many tuples did not fit.
    pub fn refused(&self) -> u64 {
        self.named.refused() + self.disclaimed.refused()
    }
}
