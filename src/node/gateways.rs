//! Which announced prefixes this node uses, and through which gateway.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ipnetwork::IpNetwork;

use crate::forward::{Gateways, Scope};
use crate::trust::{Certificate, Name, NodeId};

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
}

impl Default for GatewayPolicy {
    fn default() -> Self {
        Self { exit: Exit::None, subnets: true }
    }
}

impl GatewayPolicy {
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

    /// Takes each prefix with its gateways, nearest first. The nearest is chosen (RFC 3626 section
    /// 12.6). Once used, it is kept for as long as it is on offer, because a move breaks NATed connections.
    pub fn choose<'a>(
        &mut self,
        offers: impl Iterator<Item = (IpNetwork, Vec<&'a Certificate>)>,
    ) -> Scope<Gateways> {
        let mut before = std::mem::take(&mut self.chosen);
        let choose = |(network, gateways): (IpNetwork, Vec<&Certificate>)| {
            let is_own_subnet = |gateway: &Certificate| gateway.id == self.own && !is_default_route(network);
            let accepted = gateways
                .into_iter()
                .filter(|gateway| is_own_subnet(gateway) || self.policy.accepts(network, gateway));
            let all: Vec<NodeId> = accepted.map(|gateway| gateway.id).collect();
            let nearest = *all.first()?;
            // Our own LAN is never reached through another gateway, which could send it back.
            let is_worth_keeping =
                |old: &Choice| old.in_use.load(Relaxed) && all.contains(&old.gateway) && nearest != self.own;
            let kept = before.remove(&network).filter(|old| old.gateway == nearest || is_worth_keeping(old));
            let choice = kept.unwrap_or_else(|| Choice { gateway: nearest, in_use: Arc::default() });
            let gateways = Gateways { chosen: choice.gateway, all, in_use: choice.in_use.clone() };
            self.chosen.insert(network, choice);
            Some((network, gateways))
        };
        offers.filter_map(choose).collect()
    }

    pub fn exit(&self) -> Option<NodeId> {
        self.chosen.iter().find(|&(&network, _)| is_default_route(network)).map(|(_, choice)| choice.gateway)
    }
}
