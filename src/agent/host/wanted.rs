//! All that a node puts on its host, as one value, and what becomes of it.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

use crate::config::{NameService, Settings};
use crate::node::Exit;
use crate::os;
use crate::overlay::SPARE_RANGE;
use crate::stack::HostPort;
use crate::trust::Name;

/// The part that is fixed when the node starts, before it has read anything from the network.
#[derive(Default, Serialize, Deserialize)]
pub struct Duties {
    pub tun: Option<TunDuty>,
    /// This is set if the node is able to install routes, which needs a TUN and CAP_NET_ADMIN.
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
    /// The node's state folder, after which its block in /etc/hosts is named.
    pub state_dir: String,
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
    pub installs_routes: bool,
    /// The gateways' subnets, which are to be routed into the TUN.
    pub subnets: Vec<IpNetwork>,
    pub internet: Internet,
    /// The UDP ports that the overlay has bound beside its own.
    pub spare_ports: Vec<RangeInclusive<u16>>,
    pub dns_server: Option<DnsPorts>,
    /// Whether all of the host's DNS queries are to go to that server, while the Internet goes by the exit.
    pub takes_all_dns: bool,
    pub name_service: NameService,
    pub members: Vec<NamedMember>,
}

/// Whether the TUN can do without its IPv6 addresses, on a host that has IPv6 disabled.
#[derive(Clone, Copy, PartialEq)]
pub enum Ipv6Need {
    /// The user did not choose the addresses, so a missing one draws only a warning.
    Optional,
    /// The user configured the addresses, so a missing one is an error.
    Required,
}

impl Ipv6Need {
    pub fn can_do_without(self, address: IpNetwork) -> bool {
        self == Self::Optional && address.is_ipv6()
    }
}

/// The ports on the loopback at which the node answers the host's DNS queries.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct DnsPorts {
    pub ipv4: u16,
    pub ipv6: Option<u16>,
}

/// A member that the host's programs are to find by name.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct NamedMember {
    pub name: String,
    pub addresses: Vec<IpAddr>,
    /// The node's settings use this name for a host outside the mesh, so the member gets only its full name.
    pub is_name_taken: bool,
}

impl Wanted {
    /// Cuts this down to what `duties` allow, so that a compromised agent can neither lift nor set a kill
    /// switch, nor put more into /etc/hosts than names for addresses in the mesh.
    pub fn within(mut self, duties: &Duties) -> Self {
        if duties.routing.is_some_and(|routing| routing.has_kill_switch) {
            self.internet = Internet::OnlyByExit;
            self.installs_routes = true;
        } else if self.internet == Internet::OnlyByExit {
            self.internet = Internet::ByExit;
        }
        self.spare_ports
            .retain(|ports| SPARE_RANGE.contains(ports.start()) && SPARE_RANGE.contains(ports.end()));
        let subnets = duties.tun.as_ref().map_or(&[][..], |tun| &tun.subnets);
        self.members.retain_mut(|member| {
            member.addresses.retain(|&address| subnets.iter().any(|subnet| subnet.contains(address)));
            member.name.parse::<Name>().is_ok()
        });
        self
    }

    /// Whether the host's DNS queries must not leave by its uplink now.
    pub fn redirects_dns(&self) -> bool {
        self.takes_all_dns && self.installs_routes && self.internet != Internet::ByUplink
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
        } else if resolution == Resolution::Pending && !settings.all_traffic {
            // The host's resolver must still be able to get out. With `all_traffic` the node asks it by its
            // own port.
            Self::ByUplink
        } else {
            Self::ByExit
        }
    }
}

/// A line from the helper to the agent.
#[derive(Serialize, Deserialize)]
pub enum Report {
    Network(Outcome),
    Names(NamesOutcome),
}

/// Which of the host's own traffic is led to the exit. Each variant includes the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HostTraffic {
    #[default]
    None,
    /// It is all but the DNS queries to a resolver on the LAN.
    Routes,
    All,
}

impl HostTraffic {
    /// Says which traffic uses the exit, in words that follow its name.
    pub fn describe(self) -> &'static str {
        match self {
            Self::None if os::IS_PORTABLE => "only for the proxy and forwards",
            Self::None => "only for the proxy, forwards and `tunhop exec`",
            Self::Routes => "for the whole host, except DNS to a resolver on the LAN",
            Self::All => "for the whole host, DNS included",
        }
    }
}

/// How the host's programs find members by name, as far as one pass has seen.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct NamesOutcome {
    /// The services and files that have the names.
    pub sources: Vec<String>,
    /// Whether resolved, if it runs, has been told to ask the node for every name.
    pub takes_all_dns: bool,
    pub repairs: Vec<String>,
    pub fault: Option<Fault>,
}

/// What one comparison of the host with the wanted state has led to.
#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    /// What was done because the wanted state had changed.
    pub changes: Vec<String>,
    /// What was done because somebody else had changed the host.
    pub repairs: Vec<String>,
    pub host_traffic: HostTraffic,
    /// What is still wrong.
    pub faults: Vec<Fault>,
}

/// Something on the host that is not as it must be, in words for the user.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
    fn only_valid_names_and_addresses_in_the_mesh_reach_the_hosts_file() {
        let subnets = vec!["10.44.0.0/16".parse().unwrap()];
        let tun = TunDuty { name: "tunhop0".into(), offloads: 0, subnets, state_dir: String::new() };
        let addresses = vec![[10, 44, 0, 2].into(), [192, 0, 2, 1].into()];
        let named = |name: &str| NamedMember {
            name: name.into(),
            addresses: addresses.clone(),
            is_name_taken: false,
        };
        let members = ["bob", "bank.example", "a\n192.0.2.1 b"].map(named).into();
        let allowed =
            Wanted { members, ..Wanted::default() }.within(&Duties { tun: Some(tun), ..Duties::default() });
        assert!(allowed.members == [NamedMember { addresses: addresses[..1].into(), ..named("bob") }]);
    }

    #[test]
    fn spare_ports_outside_their_range_are_not_let_past_the_exit() {
        let wanted =
            Wanted { spare_ports: vec![1..=20_000, 20_001..=20_256, 30_000..=65_535], ..Wanted::default() };
        assert_eq!(wanted.within(&duties(true)).spare_ports, [20_001..=20_256]);
    }
}
