//! The names, addresses and settings of a lab's nodes, all worked out from its topology.
//!
//! Nodes and links are numbered from 0 here, and from 1 wherever a user sees them.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

use super::link::{End, Port};
use crate::config::ConfigError;
use crate::config::topology::{MAX_LAB_NODES, Topology};
use crate::trust::Name;

const MAX_LINKS: usize = 4000;
const MESH_V4: Ipv4Addr = Ipv4Addr::new(10, 44, 0, 0);
/// The start of the links' addresses. RFC 2544 sets this /15 aside for tests, so it is in none of Docker's
/// pools.
const UNDERLAY_V4: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
/// The first group of a link's IPv6 prefix. The second is the link's number.
const UNDERLAY_V6_GROUP: u16 = 0xfd98;
const LINK_PREFIX_V4: u8 = 29;
const LINK_PREFIX_V6: u8 = 64;
const ADDRESSES_PER_SUBNET: u32 = 1 << (32 - LINK_PREFIX_V4);
/// The number of link subnets in the underlay.
pub const SUBNETS: usize = 1 << 14;
/// The host number of a link's earlier node. Docker keeps number 1 of a subnet for itself.
const EARLIER_HOST: u8 = 2;
const LATER_HOST: u8 = 3;

/// All that defines a lab. It is stored as JSON in the lab's folder, so its fields keep their names.
#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub topology: Topology,
    /// Each node's name in the mesh.
    names: Vec<String>,
    /// The keys and values that the user set for every node. They override the lab's own.
    settings: Vec<(String, String)>,
    /// The position in the underlay of the first link's subnet. Later links follow it, and wrap around.
    pub first_subnet: usize,
    /// This is `None` for a lab of namespaces.
    pub docker: Option<DockerSettings>,
}

/// The part of a plan that only a lab of containers has.
#[derive(Serialize, Deserialize)]
pub struct DockerSettings {
    pub image: String,
    /// The label of the lab's containers and networks, and the start of their names.
    /// It ends in random digits, so that it differs from that of any other lab.
    pub prefix: String,
}

/// Returns `n1` for the first node, `n2` for the second, and so on.
pub fn numbered_name(node: usize) -> String {
    format!("n{}", node + 1)
}

impl Plan {
    pub fn new(topology: Topology, settings: Vec<(String, String)>) -> Result<Self, ConfigError> {
        if topology.ids.len() > MAX_LAB_NODES || topology.links.len() > MAX_LINKS {
            return Err(ConfigError::new(format_args!(
                "a lab has at most {MAX_LAB_NODES} nodes and {MAX_LINKS} links"
            )));
        }
        Ok(Self { names: choose_names(&topology.ids), topology, settings, first_subnet: 0, docker: None })
    }

    pub fn nodes(&self) -> Range<usize> {
        0..self.names.len()
    }

    pub fn links(&self) -> Range<usize> {
        0..self.topology.links.len()
    }

    pub fn name(&self, node: usize) -> &str {
        &self.names[node]
    }

    /// Finds a node by its id in the topology, then by its name, and then by its numbered name.
    pub fn find(&self, text: &str) -> Option<usize> {
        let position_in = |list: &[String]| list.iter().position(|known| known == text);
        position_in(&self.topology.ids)
            .or_else(|| position_in(&self.names))
            .or_else(|| self.nodes().find(|&node| text == numbered_name(node)))
    }

    /// Returns the node's IPv4 address in the mesh.
    pub fn address(&self, node: usize) -> Ipv4Addr {
        Ipv4Addr::from_bits(MESH_V4.to_bits() + node as u32 + 1)
    }

    pub fn link_between(&self, a: usize, b: usize) -> Option<usize> {
        self.topology.links.iter().position(|&link| link == (a.min(b), a.max(b)))
    }

    /// Returns the link's IPv4 subnet.
    pub fn subnet(&self, link: usize) -> IpNetwork {
        self.underlay_address(link, 0)
    }

    pub fn ends(&self, link: usize) -> [End; 2] {
        let (earlier, later) = self.topology.links[link];
        let earlier_port = self.port(link, EARLIER_HOST);
        let later_port = self.port(link, LATER_HOST);
        [
            End {
                link,
                node: earlier,
                other_node: later,
                own: earlier_port.clone(),
                other: later_port.clone(),
            },
            End { link, node: later, other_node: earlier, own: later_port, other: earlier_port },
        ]
    }

    /// Returns the node's own end of each of its links.
    pub fn ends_at(&self, node: usize) -> impl Iterator<Item = End> {
        self.links().flat_map(|link| self.ends(link)).filter(move |end| end.node == node)
    }

    /// Returns the node's configuration keys and values, except for its secret and its paths.
    pub fn settings(&self, node: usize) -> Vec<(String, String)> {
        // On each link the later node dials the earlier.
        let dialled = self.ends_at(node).filter(|end| end.other_node < node);
        let peers: Vec<_> = dialled.map(|end| end.other.ipv4().ip().to_string()).collect();
        let defaults = [
            ("name", self.name(node).into()),
            ("addresses", format!("{}/16,fd44::{:x}/64", self.address(node), node + 1)),
            ("peers", peers.join(",")),
            ("discovery.lan", "false".into()),
            ("discovery.direct_paths", "false".into()),
        ];
        let mut settings = Vec::new();
        for (key, value) in defaults {
            let is_overridden = self.settings.iter().any(|(set, _)| set == key);
            if !value.is_empty() && !is_overridden {
                settings.push((key.into(), value));
            }
        }
        settings.extend(self.settings.iter().cloned());
        settings
    }

    /// Returns the interface that has the number `host` in the link's subnets.
    fn port(&self, link: usize, host: u8) -> Port {
        let [link_high, link_low] = (link as u16).to_be_bytes();
        // The first byte marks the MAC address as locally administered.
        let mac = [0x02, 0x74, 0, link_high, link_low, host];
        let ipv6 = Ipv6Addr::new(UNDERLAY_V6_GROUP, link as u16, 0, 0, 0, 0, 0, host.into());
        Port::new(mac, self.underlay_address(link, host), network(ipv6, LINK_PREFIX_V6))
    }

    fn underlay_address(&self, link: usize, host: u8) -> IpNetwork {
        let subnet = ((self.first_subnet + link) % SUBNETS) as u32;
        let bits = UNDERLAY_V4.to_bits() + ADDRESSES_PER_SUBNET * subnet + u32::from(host);
        network(Ipv4Addr::from_bits(bits), LINK_PREFIX_V4)
    }
}

fn network(address: impl Into<IpAddr>, prefix_length: u8) -> IpNetwork {
    IpNetwork::new(address.into(), prefix_length).expect("the lengths here are constants")
}

/// Gives every node a name of its own: its id where that can serve, and otherwise its numbered name.
fn choose_names(ids: &[String]) -> Vec<String> {
    let mut taken = BTreeSet::new();
    if ids.iter().all(|id| claim_name(id, &mut taken)) {
        return ids.to_vec();
    }
    taken.clear();
    let mut names = Vec::new();
    for (node, id) in ids.iter().enumerate() {
        // Some node gets a numbered name, so an id that looks like one could conflict with it.
        let looks_numbered = id.strip_prefix(['n', 'N']).is_some_and(is_number);
        if !looks_numbered && claim_name(id, &mut taken) {
            names.push(id.clone());
        } else {
            names.push(numbered_name(node));
        }
    }
    names
}

/// Adds `id` to `taken` if it is a valid name that is still free, ignoring case. Returns whether it did.
fn claim_name(id: &str, taken: &mut BTreeSet<String>) -> bool {
    !is_number(id) && id.parse::<Name>().is_ok() && taken.insert(id.to_lowercase())
}

fn is_number(text: &str) -> bool {
    text.chars().all(|character| character.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_id_gets_a_name_of_its_own() {
        let ids = ["alice", "Alice", "n1", "7", "a b", "$(reboot)", "n7", ""].map(String::from);
        assert_eq!(choose_names(&ids), ["alice", "n2", "n3", "n4", "n5", "n6", "n7", "n8"]);
        assert_eq!(choose_names(&["n2", "n1", "c"].map(String::from)), ["n2", "n1", "c"]);
    }

    /// A running lab outlives an upgrade, and a container's image may be older than the host's binary.
    #[test]
    fn a_stored_plan_and_the_ends_of_its_links_keep_their_json() {
        let topology = serde_json::to_string(&Topology::parse("chain:2").unwrap()).unwrap();
        let stored = format!(
            r#"{{"topology":{topology},"names":["n1","n2"],"settings":[["log","debug"]],"first_subnet":1,"docker":{{"image":"tunhop","prefix":"tunhop-a-010203"}}}}"#
        );
        let plan: Plan = serde_json::from_str(&stored).unwrap();
        assert_eq!(serde_json::to_string(&plan).unwrap(), stored);

        let [end, _] = plan.ends(0);
        let expected = serde_json::json!({
            "link": 0,
            "node": 0,
            "other_node": 1,
            "own": {"mac": [2, 116, 0, 0, 0, 2], "addresses": ["198.18.0.10/29", "fd98::2/64"]},
            "other": {"mac": [2, 116, 0, 0, 0, 3], "addresses": ["198.18.0.11/29", "fd98::3/64"]},
        });
        assert_eq!(serde_json::to_value(end).unwrap(), expected);
    }
}
