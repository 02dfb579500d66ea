//! All that a node puts on its host, as one value, and what becomes of it.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

use crate::config::Settings;
use crate::node::Exit;
use crate::overlay::SPARE_RANGE;
use crate::stack::HostPort;

/// The part that is fixed when the node starts, before it has read anything from the network.
#[derive(Default, Serialize, Deserialize)]
pub struct Duties {
    pub tun: Option<TunDuty>,
    /// This is set if the node installs routes, which needs a TUN.
    pub routing: Option<RoutingDuty>,
    /// The links of a bridge on which the kernel must not answer IPv6 packets that it has no route for,
    /// because the bridge may be forwarding them.
    pub blackholed_links: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct TunDuty {
    pub name: String,
    /// The offloads that the device must have again if it is deleted.
    pub offloads: u32,
    /// The TUN gets no address outside these, so that a compromised agent cannot draw other networks into it.
    pub subnets: Vec<IpNetwork>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RoutingDuty {
    /// The node's UDP port, after which its routing table and its firewall table are named.
    pub port: u16,
    pub is_bridge: bool,
    pub has_kill_switch: bool,
}

/// The part that can change while the node runs.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Wanted {
    pub addresses: Vec<IpNetwork>,
    /// The gateways' subnets, which are to be routed into the TUN.
    pub subnets: Vec<IpNetwork>,
    pub internet: Internet,
    /// The UDP ports that the overlay has bound beside its own.
    pub spare_ports: Vec<RangeInclusive<u16>>,
}

impl Wanted {
    /// Cuts this down to what `duties` allow, so that a compromised agent cannot lift or set a kill switch.
    pub fn within(mut self, duties: &Duties) -> Self {
        if duties.routing.is_some_and(|routing| routing.has_kill_switch) {
            self.internet = Internet::OnlyByExit;
        } else if self.internet == Internet::OnlyByExit {
            self.internet = Internet::ByExit;
        }
        self.spare_ports
            .retain(|ports| SPARE_RANGE.contains(ports.start()) && SPARE_RANGE.contains(ports.end()));
        self
    }
}

/// The ports from which the overlay's datagrams leave past the exit. A node that has gone has none.
#[derive(Default)]
pub struct OverlayPorts<'a> {
    pub own: Option<u16>,
    pub spare: &'a [RangeInclusive<u16>],
}

/// Where the host's traffic for the Internet goes.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Internet {
    #[default]
    ByUplink,
    /// It is routed into the TUN, whether or not there is an exit.
    ByExit,
    /// The firewall also keeps it from going elsewhere, even after the node has gone
    /// (`gateways.kill_switch`).
    OnlyByExit,
}

/// Whether the node can get into the mesh without the host's resolver.
#[derive(Clone, Copy, PartialEq)]
pub enum Resolution {
    Pending,
    Done,
}

impl Resolution {
    pub fn before_any_lookup(settings: &Settings) -> Self {
        let is_name = |server: &HostPort| server.host.parse::<IpAddr>().is_err();
        let needs_resolver = match &settings.peer_proxy {
            Some(proxy) => is_name(&proxy.server),
            None => settings.peers.iter().all(is_name),
        };
        if needs_resolver && !settings.peers.is_empty() { Self::Pending } else { Self::Done }
    }
}

impl Internet {
    pub fn wanted_by(settings: &Settings, resolution: Resolution) -> Self {
        if settings.kill_switch {
            Self::OnlyByExit
        } else if !settings.install_routes || settings.node.gateways.exit == Exit::None {
            Self::ByUplink
        } else if resolution == Resolution::Pending {
            // The host's resolver must still be able to get out.
            Self::ByUplink
        } else {
            Self::ByExit
        }
    }
}

/// What one comparison of the host with the wanted state has led to.
#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    /// What was done because the wanted state had changed.
    pub changes: Vec<String>,
    /// What was done because somebody else had changed the host.
    pub repairs: Vec<String>,
    /// What is still wrong.
    pub faults: Vec<Fault>,
}

/// Something on the host that is not as it must be, in words for the user.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub cause: String,
    pub remedy: String,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn duties(has_kill_switch: bool) -> Duties {
        Duties {
            routing: Some(RoutingDuty { port: 6980, is_bridge: false, has_kill_switch }),
            ..Duties::default()
        }
    }

    #[test]
    fn only_the_duties_decide_on_the_kill_switch() {
        let asking_for = |internet| Wanted { internet, ..Wanted::default() };
        assert!(asking_for(Internet::ByUplink).within(&duties(true)).internet == Internet::OnlyByExit);
        assert!(asking_for(Internet::OnlyByExit).within(&duties(false)).internet == Internet::ByExit);
    }

    #[test]
    fn spare_ports_outside_their_range_are_not_let_past_the_exit() {
        let wanted =
            Wanted { spare_ports: vec![1..=20_000, 20_001..=20_256, 30_000..=65_535], ..Wanted::default() };
        assert_eq!(wanted.within(&duties(true)).spare_ports, [20_001..=20_256]);
    }
}
