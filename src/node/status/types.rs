//! The types that commands print as JSON. Their field names, order and values are a released interface.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

use crate::node::gateways::is_default_route;

/// What a link runs on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LinkTransport {
    Udp,
    Tcp,
    /// The link leads to a router that speaks unencrypted OLSR.
    Plain,
    /// A node of a later version has named a transport that this one does not know.
    #[serde(untagged)]
    Other(String),
}

impl fmt::Display for LinkTransport {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Plain => "plain",
            Self::Other(name) => name,
        })
    }
}

/// How a member is reached.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MemberPath {
    /// The member is this node.
    #[serde(rename = "self")]
    Own,
    Direct,
    Relayed,
    /// A route will be sought when a packet needs one.
    #[serde(rename = "on demand")]
    OnDemand,
    #[default]
    None,
    /// A node of a later version has named a kind of path that this one does not know.
    #[serde(untagged)]
    Other(String),
}

/// One direct link, as `tunhop neighbors` shows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Neighbor {
    pub name: String,
    /// The neighbour's address in the mesh.
    pub address: IpAddr,
    /// The neighbour's address on the underlay.
    pub endpoint: SocketAddr,
    /// OLSR has confirmed that the link works both ways.
    pub symmetric: bool,
    /// This node has chosen the neighbour as a multipoint relay (MPR).
    pub mpr: bool,
    /// The neighbour has chosen this node as an MPR.
    pub mpr_selector: bool,
    pub rtt_ms: f64,
    /// The share of packets that are lost, from 0 to 1.
    pub loss: f64,
    /// The link's cost, in milliseconds or in hops, as the metric has it.
    pub cost: f64,
    /// This is false for a shortcut, which only its two ends use.
    pub advertised: bool,
    pub transport: LinkTransport,
    /// The size of the longest datagram that crosses the link.
    pub mtu: usize,
    pub cipher: String,
    /// How many handshakes have been completed with this run of the neighbour.
    pub handshakes: u64,
    /// The bytes of the data frames sent on the link, including relayed ones.
    pub sent_bytes: u64,
    /// The bytes of the data frames received on the link, including relayed ones.
    pub received_bytes: u64,
    /// The paths that answer, of which the first is in use.
    #[serde(default)]
    pub paths: Vec<NeighborPath>,
}

/// One of the ways to a neighbour.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NeighborPath {
    pub endpoint: SocketAddr,
    /// This host's address on the path, once it is known.
    pub local: Option<IpAddr>,
    pub transport: LinkTransport,
    pub rtt_ms: f64,
    pub loss: f64,
}

impl Neighbor {
    /// Returns whether this is a link to a plain router, which has no round-trip time and no count of
    /// traffic.
    pub fn is_plain(&self) -> bool {
        self.transport == LinkTransport::Plain
    }
}

/// One route to a member's address or to a prefix, as `tunhop routes` shows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Route {
    pub destination: IpNetwork,
    pub next_hop: IpAddr,
    pub hops: u16,
    /// The route's cost, in milliseconds or in hops, as the metric has it.
    pub cost: f64,
    /// The name of the member that has the address, or of the gateway to the prefix.
    pub node: String,
    pub next_hop_name: String,
}

/// One member, as `tunhop members` shows it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    /// Its public key, as `tunhop revoke` takes it.
    #[serde(default)]
    pub key: Option<String>,
    pub addresses: Vec<IpNetwork>,
    pub groups: Vec<String>,
    /// The prefixes within which the member may announce.
    pub grants: Vec<IpNetwork>,
    /// A default route among the grants covers only itself.
    #[serde(default)]
    pub exact_default_routes: bool,
    /// This is false for a holder of the secret.
    pub invited: bool,
    pub revoked: bool,
    /// The Unix time at which its invitation ends, if it does.
    #[serde(default)]
    pub expires: Option<u64>,
    #[serde(default)]
    pub expired: bool,
    /// It cannot sign its routing messages, and this node takes no such member.
    #[serde(default)]
    pub shut_out: bool,
    /// Its last word was under the keys from before a rotation. It has yet to catch up.
    #[serde(default)]
    pub behind: bool,
    /// The release of tunhop that it says it runs.
    #[serde(default)]
    pub version: Option<String>,
    /// Another member has the better right to its name.
    pub name_taken: bool,
    pub reachable: bool,
    pub path: MemberPath,
    /// The name of the next hop.
    pub via: Option<String>,
    pub hops: Option<u16>,
    /// The round trip of a direct link, or an estimate from the route's cost.
    #[serde(default)]
    pub rtt_ms: Option<f64>,
    /// The cipher of the keys that this node has with it, if it has any.
    #[serde(default)]
    pub cipher: Option<String>,
    /// The Unix time at which this node last had a path to it.
    #[serde(default)]
    pub last_seen: Option<u64>,
    /// The prefixes that it is a gateway to now.
    #[serde(default)]
    pub offers: Vec<IpNetwork>,
}

impl Member {
    pub fn offers_exit(&self) -> bool {
        self.offers.iter().any(|&prefix| is_default_route(prefix))
    }
}

/// The mesh as a NetJSON NetworkGraph.
#[derive(Debug, Serialize, Deserialize)]
pub struct Topology {
    pub r#type: String,
    pub protocol: String,
    pub version: String,
    pub metric: String,
    /// The address of the node whose view this is.
    pub router_id: IpAddr,
    pub nodes: Vec<TopologyNode>,
    pub links: Vec<TopologyLink>,
}

/// One node of a [`Topology`].
#[derive(Debug, Serialize, Deserialize)]
pub struct TopologyNode {
    /// The address by which links name the node.
    pub id: IpAddr,
    /// The node's name.
    pub label: String,
    /// The node's other addresses.
    pub local_addresses: Vec<IpAddr>,
    pub properties: NodeProperties,
}

/// What a [`TopologyNode`] tells beyond NetJSON's own fields.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct NodeProperties {
    /// Some node has chosen it as an MPR.
    pub mpr: bool,
    /// It announces prefixes that this node may use.
    pub gateway: bool,
    /// It is a router in the plain network.
    pub plain: bool,
}

/// One link of a [`Topology`], which is listed once for both directions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TopologyLink {
    pub source: IpAddr,
    pub target: IpAddr,
    pub cost: f64,
}

/// One node's answer to `tunhop ping` or `tunhop trace`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Echo {
    pub rtt_ms: f64,
    /// The node's next hop toward the traced member, if it was asked for one and has one.
    pub next: Option<NextHop>,
}

/// Where a node on a traced path sends packets next.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NextHop {
    pub node: Named,
    /// Either `udp` or `tcp`.
    pub transport: LinkTransport,
    /// The number of hops that are left, as far as the node that answered knows.
    pub hops: u16,
    /// A phrase that tells the user why this next hop was chosen.
    pub why: String,
}

/// A member's name and address.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Named {
    pub name: String,
    pub address: IpAddr,
}

/// A node's part in multicast.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct MulticastStatus {
    /// Whether the host sends and receives. Every node relays.
    pub enabled: bool,
    /// How many other reachable members take part.
    pub members: usize,
    /// The groups that the mesh is told the host has joined. Those of discovery need no telling.
    pub groups: Vec<IpAddr>,
    pub streams: Vec<StreamStatus>,
}

/// A stream that starts at a node, or that it has joined for its host or for others.
#[derive(Debug, Serialize, Deserialize)]
pub struct StreamStatus {
    /// The name of the member that sends it.
    pub source: String,
    pub group: IpAddr,
    /// The neighbour that it comes from, unless it starts here.
    pub from: Option<String>,
    /// The neighbours that it goes to.
    pub to: Vec<String>,
    /// How many listeners have joined it here or further on, up to 128.
    pub listeners: u32,
    /// At its source, the reachable listeners that have not joined it.
    pub missing: Vec<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transports_and_paths_keep_their_released_names_and_accept_later_ones() {
        let transports = [
            LinkTransport::Udp,
            LinkTransport::Tcp,
            LinkTransport::Plain,
            LinkTransport::Other("quic".into()),
        ];
        let text = r#"["udp","tcp","plain","quic"]"#;
        assert_eq!(serde_json::to_string(&transports).unwrap(), text);
        assert_eq!(serde_json::from_str::<Vec<LinkTransport>>(text).unwrap(), transports);

        let paths = [
            MemberPath::Own,
            MemberPath::Direct,
            MemberPath::Relayed,
            MemberPath::OnDemand,
            MemberPath::None,
        ];
        let text = r#"["self","direct","relayed","on demand","none"]"#;
        assert_eq!(serde_json::to_string(&paths).unwrap(), text);
        assert_eq!(serde_json::from_str::<Vec<MemberPath>>(text).unwrap(), paths);
    }
}
