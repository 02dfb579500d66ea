//! Selects one prefix's gateway from those that are acceptable.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ipnetwork::IpNetwork;

use super::policy::is_default_route;
use crate::trust::{Certificate, NodeId};

/// The selection for each prefix that has a gateway.
pub type Selections = BTreeMap<IpNetwork, Selection>;

/// On whose word a prefix is offered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// A member announces it as its own.
    Member,
    /// A bridge passes on what an unauthenticated router of the plain network has said.
    Plain,
}

/// Why a gateway was selected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The prefix had no gateway before.
    FirstOffer,
    /// The previous gateway is unreachable, has withdrawn the prefix, or is now refused.
    PreviousIsGone,
    /// This node now serves the prefix itself.
    OwnPrefix,
    /// The gateway is nearer than the previous one, which no packet had used.
    Nearer,
}

/// The gateway through which one prefix is reached.
#[derive(Clone)]
pub struct Selection {
    pub gateway: Arc<Certificate>,
    /// A packet thread sets this when it first sends a packet for the prefix to the gateway.
    pub in_use: Arc<AtomicBool>,
    pub reason: Reason,
    pub origin: Origin,
}

impl Selection {
    /// Selects the nearest of `gateways`, which is the first (RFC 3626 section 12.6).
    ///
    /// Unlike the RFC, this keeps a gateway that is in use for as long as it is on offer, because a move
    /// breaks the connections through its NAT.
    pub fn select(
        previous: Option<Self>,
        gateways: &[&Arc<Certificate>],
        own: NodeId,
        origin: Origin,
    ) -> Self {
        let nearest = *gateways.first().expect("the caller skips prefixes that have no gateway");
        let reason = match previous {
            None => Reason::FirstOffer,
            Some(previous) if previous.gateway.id == nearest.id => return Self { origin, ..previous },
            // This node's own LAN is never reached through another gateway, which could send packets back.
            Some(_) if nearest.id == own => Reason::OwnPrefix,
            Some(previous) if !previous.is_among(gateways) => Reason::PreviousIsGone,
            Some(previous) if previous.is_in_use() => return Self { origin, ..previous },
            Some(_) => Reason::Nearer,
        };
        Self { gateway: nearest.clone(), in_use: Arc::default(), reason, origin }
    }

    pub fn is_in_use(&self) -> bool {
        self.in_use.load(Relaxed)
    }

    fn is_among(&self, gateways: &[&Arc<Certificate>]) -> bool {
        gateways.iter().any(|gateway| gateway.id == self.gateway.id)
    }
}

/// Returns the first default route and its selection, whose gateway is the exit.
pub fn exit_of(selections: &Selections) -> Option<(IpNetwork, &Selection)> {
    let (&network, selection) = selections.iter().find(|&(&network, _)| is_default_route(network))?;
    Some((network, selection))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{identity, secret};

    #[test]
    fn the_nearest_gateway_wins_unless_another_is_in_use() {
        let [own, near, far] = [1, 2, 3].map(|number| identity(&secret(), number).certificate);
        let select = |previous: Option<&Selection>, gateways: &[&Arc<Certificate>]| {
            Selection::select(previous.cloned(), gateways, own.id, Origin::Member)
        };
        let first = select(None, &[&far]);
        assert_eq!(select(Some(&first), &[&near, &far]).reason, Reason::Nearer);

        first.in_use.store(true, Relaxed);
        assert_eq!(select(Some(&first), &[&near, &far]).gateway.id, far.id);
        assert_eq!(select(Some(&first), &[&near]).reason, Reason::PreviousIsGone);
        assert_eq!(select(Some(&first), &[&own, &far]).reason, Reason::OwnPrefix);
    }
}
