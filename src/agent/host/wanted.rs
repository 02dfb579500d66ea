//! All that a node puts on its host, as one value, and what becomes of it.

use std::ops::RangeInclusive;

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

use crate::config::Settings;
use crate::node::Exit;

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

/// Where the host's traffic for the Internet goes.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Internet {
    #[default]
    ByUplink,
    /// It is routed into the TUN, whether or not there is an exit.
    ByExit,
    /// The firewall also keeps it from going elsewhere, even after the node has gone (`gateways.kill_switch`).
    OnlyByExit,
}

/// Whether the node knows the address of any configured peer, if it has some.
#[derive(Clone, Copy, PartialEq)]
pub enum Resolution {
    Pending,
    Done,
}

impl Internet {
    pub fn wanted_by(settings: &Settings, peers: Resolution) -> Self {
        if !settings.install_routes || settings.node.gateways.exit == Exit::None {
            Self::ByUplink
        } else if settings.kill_switch {
            Self::OnlyByExit
        } else if peers == Resolution::Pending {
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
