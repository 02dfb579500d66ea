//! Chooses a gateway for every prefix that is on offer and that the policy allows.

use std::sync::Arc;

use ipnetwork::IpNetwork;

use super::log::{ChangeLog, Refusal};
use super::patience::{Patience, Presence};
use super::policy::{GatewayPolicy, is_default_route};
use super::selection::{Origin, Selection, Selections, exit_of};
use crate::forward::Gateways;
use crate::packet::Scope;
use crate::time::Time;
use crate::trust::{Certificate, NodeId};

/// A prefix with the reachable members that offer it.
pub struct Offer<'a> {
    pub network: IpNetwork,
    /// The members that offer it, nearest first.
    pub gateways: Vec<&'a Arc<Certificate>>,
    pub origin: Origin,
}

/// The gateway that this node uses for each prefix.
pub struct GatewayChoice {
    own: NodeId,
    policy: GatewayPolicy,
    selections: Selections,
    patience: Patience,
}

impl GatewayChoice {
    pub fn new(own: NodeId, policy: GatewayPolicy) -> Self {
        Self { own, policy, selections: Selections::new(), patience: Patience::default() }
    }

    pub fn policy(&self) -> &GatewayPolicy {
        &self.policy
    }

    /// Sets the policy, which applies from the next [`Self::choose`].
    pub fn set_policy(&mut self, policy: GatewayPolicy) {
        self.policy = policy;
    }

    /// Chooses anew from `offers`, and returns the result in the form that the packet threads use.
    ///
    /// Every offer of [`Origin::Member`] must come before any of [`Origin::Plain`].
    pub fn choose<'a>(
        &mut self,
        now: Time,
        offers: impl Iterator<Item = Offer<'a>>,
        presence_of: impl Fn(&Certificate) -> Presence,
    ) -> Scope<Gateways> {
        let mut log = ChangeLog::start(&self.selections);
        let mut previous = std::mem::take(&mut self.selections);
        self.patience.review(&mut previous, |network, gateway| {
            if self.policy.accepts(network, gateway) { presence_of(gateway) } else { Presence::Certain }
        });
        let mut chosen = Scope::default();
        let mut member_subnets = Scope::default();
        for offer in offers {
            let is_plain = offer.origin == Origin::Plain;
            if is_plain && !self.may_use_plain(&offer, &member_subnets) {
                log.record_refusal(offer.network, Refusal::PlainNetwork);
                continue;
            }
            let Offer { network, mut gateways, .. } = offer;
            gateways.retain(|gateway| self.accepts(network, gateway));
            if gateways.is_empty() {
                log.record_refusal(network, Refusal::NoAcceptedGateway);
                continue;
            }
            let selection = match self.patience.keep_despite_offer(now, network) {
                Some(kept) => kept,
                None => Selection::select(previous.remove(&network), &gateways, self.own, offer.origin),
            };

            chosen.insert(network, for_packet_threads(&selection, &gateways));
            self.selections.insert(network, selection);
            if !is_plain && !is_default_route(network) {
                member_subnets.insert(network, ());
            }
        }
        for (network, selection) in self.patience.keep_without_offer(&self.selections) {
            chosen.insert(network, for_packet_threads(&selection, &[]));
            self.selections.insert(network, selection);
        }
        log.finish(&self.selections);
        chosen
    }

    /// Returns when a wait for an unreachable gateway ends, which calls for a [`Self::choose`].
    pub fn poll_timeout(&self) -> Time {
        self.patience.poll_timeout()
    }

    /// Returns whether a plain network may be used.
    ///
    /// Anyone can announce anything in a plain network. So it never takes a member's prefix or a piece of a
    /// member's subnet, and it takes traffic from the exit only where this node is itself the bridge.
    fn may_use_plain(&self, offer: &Offer, member_subnets: &Scope<()>) -> bool {
        let network = offer.network;
        let is_a_members = self.has_gateway_for(network) || member_subnets.covers(network);
        let is_own_bridge = offer.gateways.iter().any(|gateway| gateway.id == self.own);
        !is_a_members
            && (is_own_bridge || !self.policy.would_bypass_exit(network))
            && self.policy.accepts_plain(network)
    }

    /// Returns whether `gateway` may be used for `network`. This node's own subnets need no consent.
    fn accepts(&self, network: IpNetwork, gateway: &Certificate) -> bool {
        let is_own_subnet = gateway.id == self.own && !is_default_route(network);
        is_own_subnet || self.policy.accepts(network, gateway)
    }

    /// Returns whether exactly this prefix has a gateway.
    pub fn has_gateway_for(&self, network: IpNetwork) -> bool {
        self.selections.contains_key(&network)
    }

    /// Returns each prefix that is used, with its gateway, in the order of the prefixes.
    pub fn chosen(&self) -> impl Iterator<Item = (IpNetwork, NodeId)> {
        self.selections.iter().map(|(&network, selection)| (network, selection.gateway.id))
    }

    /// Returns the gateway of the first default route.
    pub fn exit(&self) -> Option<NodeId> {
        exit_of(&self.selections).map(|(_, selection)| selection.gateway.id)
    }
}

/// The selected gateway need not be among those `on_offer`, if it is being waited for.
fn for_packet_threads(selection: &Selection, on_offer: &[&Arc<Certificate>]) -> Gateways {
    let chosen = selection.gateway.id;
    let others = on_offer.iter().map(|gateway| gateway.id).filter(|&id| id != chosen);
    let all = others.chain([chosen]).collect();
    Gateways { chosen, all, in_use: selection.in_use.clone(), is_plain: selection.origin == Origin::Plain }
}
