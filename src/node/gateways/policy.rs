//! The user's rules for which announced prefixes this node may use.

use ipnetwork::IpNetwork;

use crate::packet::restricted_ranges;
use crate::trust::{Certificate, Name, covers, everything};

/// No real IPv4 network is larger than a /8.
pub const SHORTEST_IPV4_SUBNET: u8 = 8;
/// No real IPv6 network is larger than the /7 of the unique local addresses (RFC 4193).
pub const SHORTEST_IPV6_SUBNET: u8 = 7;

/// Returns whether `network` is a default route, or is so large that it can only be a piece of one.
///
/// A piece, such as 0.0.0.0/1, needs the same consent as the whole.
pub fn is_default_route(network: IpNetwork) -> bool {
    let shortest_subnet = if network.is_ipv4() { SHORTEST_IPV4_SUBNET } else { SHORTEST_IPV6_SUBNET };
    network.prefix() < shortest_subnet
}

/// Whose default route this node uses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Exit {
    /// The node uses no default route.
    #[default]
    None,
    /// The node uses the nearest member that announces one.
    Auto,
    /// The node uses only the member of this name.
    Named(Name),
}

/// The `gateways` settings that decide which announcements count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewayPolicy {
    pub exit: Exit,
    /// Whether the node uses announced prefixes other than default routes.
    pub subnets: bool,
    /// A network that a bridge has learnt from plain routers is used only if it lies within one of these.
    pub accept_plain: Vec<IpNetwork>,
}

impl Default for GatewayPolicy {
    fn default() -> Self {
        Self { exit: Exit::None, subnets: true, accept_plain: everything() }
    }
}

impl GatewayPolicy {
    /// Returns whether `accept_plain` covers a plain network.
    pub fn accepts_plain(&self, network: IpNetwork) -> bool {
        self.accept_plain.iter().any(|&accepted| covers(accepted, network))
    }

    /// Returns whether a plain network would take Internet traffic away from the exit, although no subnet in
    /// `accept_plain` names it.
    pub(super) fn would_bypass_exit(&self, network: IpNetwork) -> bool {
        let names_it = |&accepted: &IpNetwork| !is_default_route(accepted) && covers(accepted, network);
        self.exit != Exit::None
            && !is_default_route(network)
            && !restricted_ranges().any(|restricted| covers(restricted, network))
            && !self.accept_plain.iter().any(names_it)
    }

    /// Returns whether `gateway` has the right to announce `network`, and the user consents to using it.
    pub(super) fn accepts(&self, network: IpNetwork, gateway: &Certificate) -> bool {
        if !gateway.may_announce(network) {
            return false;
        }
        if !is_default_route(network) {
            return self.subnets;
        }
        match &self.exit {
            Exit::None => false,
            Exit::Auto => true,
            Exit::Named(name) => gateway.name().is(name.as_str()),
        }
    }
}
