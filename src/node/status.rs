//! What a node tells about itself. The field names are the JSON that commands print.

use std::net::{IpAddr, SocketAddr};

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Neighbor {
    pub name: String,
    pub address: IpAddr,
    pub endpoint: SocketAddr,
    pub symmetric: bool,
    pub mpr: bool,
    pub mpr_selector: bool,
    pub rtt_ms: f64,
    pub loss: f64,
    pub cost: f64,
    /// False for a path that only its two ends use.
    pub advertised: bool,
    pub transport: String,
    pub mtu: usize,
    pub cipher: String,
    pub handshakes: u64,
    /// Of data frames, relayed ones included.
    pub sent_bytes: u64,
    pub received_bytes: u64,
}

impl Neighbor {
    /// Such a link has no round trip and no count of traffic.
    pub fn is_plain(&self) -> bool {
        self.transport == "plain"
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Route {
    pub destination: IpNetwork,
    pub next_hop: IpAddr,
    pub hops: u16,
    pub cost: f64,
    /// The member that has the address, or the gateway to the prefix.
    pub node: String,
    pub next_hop_name: String,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub addresses: Vec<IpNetwork>,
    pub groups: Vec<String>,
    /// What it may announce.
    pub grants: Vec<IpNetwork>,
    /// Otherwise it holds the secret.
    pub invited: bool,
    pub revoked: bool,
    /// Another member has the better right to its name.
    pub name_taken: bool,
    pub reachable: bool,
    /// self, direct, relayed, on demand, or none.
    pub path: String,
    /// The next hop's name.
    pub via: Option<String>,
    pub hops: Option<u16>,
}

/// A NetJSON NetworkGraph.
#[derive(Debug, Serialize, Deserialize)]
pub struct Topology {
    pub r#type: String,
    pub protocol: String,
    pub version: String,
    pub metric: String,
    pub router_id: IpAddr,
    pub nodes: Vec<TopologyNode>,
    pub links: Vec<TopologyLink>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TopologyNode {
    pub id: IpAddr,
    pub label: String,
    pub local_addresses: Vec<IpAddr>,
    pub properties: NodeProperties,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct NodeProperties {
    /// Some node has chosen it as an MPR.
    pub mpr: bool,
    /// It announces prefixes that this node may use.
    pub gateway: bool,
    /// It is a router in the plain network.
    pub plain: bool,
}

/// One node's answer to `ping` or `trace`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Echo {
    pub rtt_ms: f64,
    pub next: Option<NextHop>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NextHop {
    pub node: Named,
    pub transport: String,
    /// That are left, as far as the node that answered knows.
    pub hops: u16,
    pub why: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Named {
    pub name: String,
    pub address: IpAddr,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TopologyLink {
    pub source: IpAddr,
    pub target: IpAddr,
    pub cost: f64,
}
