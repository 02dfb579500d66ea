//! Which announced prefixes this node uses, and through which gateway.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ipnetwork::IpNetwork;

use crate::forward::Gateways;
use crate::packet::{Scope, restricted_ranges};
use crate::trust::{Certificate, Name, NodeId, covers, everything};

/// No network is larger than a /8 of IPv4 or a /7 of IPv6 (the unique local addresses). A shorter
/// prefix is a piece of a default route, and needs the same consent as a whole one.
pub fn is_default_route(network: IpNetwork) -> bool {
    network.prefix() < if network.is_ipv4() { 8 } else { 7 }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Exit {
    #[default]
    None,
    Auto,
    Named(Name),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewayPolicy {
    pub exit: Exit,
    pub subnets: bool,
    /// Networks that bridges have learnt are used only within these.
    pub accept_plain: Vec<IpNetwork>,
}

impl Default for GatewayPolicy {
    fn default() -> Self {
        Self { exit: Exit::None, subnets: true, accept_plain: everything() }
    }
}

/// A prefix with its gateways, nearest first.
pub struct Offer<'a> {
    pub network: IpNetwork,
    pub gateways: Vec<&'a Certificate>,
    pub is_plain: bool,
}

impl GatewayPolicy {
    pub fn accepts_plain(&self, network: IpNetwork) -> bool {
        self.accept_plain.iter().any(|&accepted| covers(accepted, network))
    }

    /// Whether a plain network would take traffic from the exit, without being named in `accept_plain`.
    fn would_divert(&self, network: IpNetwork) -> bool {
        let is_named = |&accepted: &IpNetwork| !is_default_route(accepted) && covers(accepted, network);
        self.exit != Exit::None
            && !is_default_route(network)
            && !restricted_ranges().any(|private| covers(private, network))
            && !self.accept_plain.iter().any(is_named)
    }

    fn accepts(&self, network: IpNetwork, gateway: &Certificate) -> bool {
        gateway.may_announce(network)
            && match &self.exit {
                _ if !is_default_route(network) => self.subnets,
                Exit::None => false,
                Exit::Auto => true,
                Exit::Named(name) => gateway.name().is(name.as_str()),
            }
    }
}

pub struct Choice {
    pub gateway: NodeId,
    in_use: Arc<AtomicBool>,
}

pub struct GatewayChoice {
    pub policy: GatewayPolicy,
    own: NodeId,
    pub chosen: BTreeMap<IpNetwork, Choice>,
}

impl GatewayChoice {
    pub fn new(own: NodeId, policy: GatewayPolicy) -> Self {
        Self { policy, own, chosen: BTreeMap::new() }
    }

    /// The nearest gateway is chosen (RFC 3626 section 12.6). Once used, it is kept for as long as it is
    /// on offer, because a move breaks NATed connections. Members' own offers must come first.
    pub fn choose<'a>(&mut self, offers: impl Iterator<Item = Offer<'a>>) -> Scope<Gateways> {
        let (mut before, mut scope) = (std::mem::take(&mut self.chosen), Scope::<Gateways>::default());
        let mut vouched = Scope::default();
        for Offer { network, gateways, is_plain } in offers {
            // Anyone can announce anything in a plain network, so that never takes a piece of a member's subnet.
            let is_taken = || self.chosen.contains_key(&network) || vouched.covers(network);
            let diverts = || self.policy.would_divert(network) && gateways.iter().all(|it| it.id != self.own);
            if is_plain && (is_taken() || diverts() || !self.policy.accepts_plain(network)) {
                continue;
            }
            let is_own_subnet = |gateway: &Certificate| gateway.id == self.own && !is_default_route(network);
            let accepted = gateways
                .into_iter()
                .filter(|gateway| is_own_subnet(gateway) || self.policy.accepts(network, gateway));
            let all: Vec<NodeId> = accepted.map(|gateway| gateway.id).collect();
            let Some(&nearest) = all.first() else { continue };
            // Our own LAN is never reached through another gateway, which could send it back.
            let is_worth_keeping =
                |old: &Choice| old.in_use.load(Relaxed) && all.contains(&old.gateway) && nearest != self.own;
            let kept = before.remove(&network).filter(|old| old.gateway == nearest || is_worth_keeping(old));
            let choice = kept.unwrap_or_else(|| Choice { gateway: nearest, in_use: Arc::default() });
            scope.insert(
                network,
                Gateways { chosen: choice.gateway, all, in_use: choice.in_use.clone(), is_plain },
            );
            self.chosen.insert(network, choice);
            if !is_plain && !is_default_route(network) {
                vouched.insert(network, ());
            }
        }
        scope
    }

    pub fn exit(&self) -> Option<NodeId> {
        self.chosen.iter().find(|&(&network, _)| is_default_route(network)).map(|(_, choice)| choice.gateway)
    }
}
