//! Who is called what and has which address, worked out from the topology.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

use super::docker::Docker;
use super::link::{End, Port};
use crate::config::ConfigError;
use crate::config::topology::Topology;
use crate::trust::Name;

const MAX_NODES: usize = 1000;
const MAX_LINKS: usize = 4000;
const MESH_V4: Ipv4Addr = Ipv4Addr::new(10, 44, 0, 0);
/// A /15 set aside for tests (RFC 2544), so it is in none of Docker's pools. It holds `SUBNETS` of /29.
const UNDERLAY_V4: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
pub const SUBNETS: usize = 1 << 14;

#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub topology: Topology,
    names: Vec<String>,
    /// Keys and values for every node, over the lab's own.
    settings: Vec<(String, String)>,
    /// That of the first link.
    pub first_subnet: usize,
    pub docker: Option<Docker>,
}

fn network(address: impl Into<IpAddr>, length: u8) -> IpNetwork {
    IpNetwork::new(address.into(), length).expect("the lengths here are constants")
}

/// A node's id is its name if it will do as one. Otherwise the k-th node is `nk`.
fn names(ids: &[String]) -> Vec<String> {
    let is_number = |text: &str| text.chars().all(|c| c.is_ascii_digit());
    let will_do = |id: &String, taken: &mut BTreeSet<String>| {
        !is_number(id) && id.parse::<Name>().is_ok() && taken.insert(id.to_lowercase())
    };
    let mut taken = BTreeSet::new();
    if ids.iter().all(|id| will_do(id, &mut taken)) {
        return ids.to_vec();
    }
    taken.clear();
    let name = |(id, number): (&String, usize)| {
        // An id that looks like `nk` might now be another node's name.
        if !id.strip_prefix(['n', 'N']).is_some_and(is_number) && will_do(id, &mut taken) {
            id.clone()
        } else {
            format!("n{number}")
        }
    };
    ids.iter().zip(1..).map(name).collect()
}

impl Plan {
    pub fn new(topology: Topology, settings: Vec<(String, String)>) -> Result<Self, ConfigError> {
        if topology.ids.len() > MAX_NODES || topology.links.len() > MAX_LINKS {
            return Err(ConfigError::new(format_args!(
                "a lab has at most {MAX_NODES} nodes and {MAX_LINKS} links"
            )));
        }
        Ok(Self { names: names(&topology.ids), topology, settings, first_subnet: 0, docker: None })
    }

    pub fn nodes(&self) -> std::ops::Range<usize> {
        0..self.names.len()
    }

    pub fn links(&self) -> std::ops::Range<usize> {
        0..self.topology.links.len()
    }

    pub fn name(&self, node: usize) -> &str {
        &self.names[node]
    }

    /// By id, then by name, then as `nk`.
    pub fn find(&self, text: &str) -> Option<usize> {
        let numbered = || self.nodes().find(|node| text == format!("n{}", node + 1));
        [&self.topology.ids, &self.names]
            .iter()
            .find_map(|list| list.iter().position(|known| known == text))
            .or_else(numbered)
    }

    pub fn address(&self, node: usize) -> Ipv4Addr {
        Ipv4Addr::from_bits(MESH_V4.to_bits() + node as u32 + 1)
    }

    pub fn link_between(&self, a: usize, b: usize) -> Option<usize> {
        self.topology.links.iter().position(|&link| link == (a.min(b), a.max(b)))
    }

    pub fn subnet(&self, link: usize) -> IpNetwork {
        network(self.underlay(link, 0), 29)
    }

    /// Docker keeps the first host address of a subnet for itself.
    pub fn ends(&self, link: usize) -> [End; 2] {
        let (low, high) = self.topology.links[link];
        let port = |host: u8| {
            let [_, _, x, y] = (link as u32).to_be_bytes();
            let v6 = Ipv6Addr::new(0xfd98, link as u16, 0, 0, 0, 0, 0, host.into());
            Port {
                mac: [2, 0x74, 0, x, y, host],
                addresses: [network(self.underlay(link, host), 29), network(v6, 64)],
            }
        };
        let end =
            |node, other_node, own, other| End { link, node, other_node, own: port(own), other: port(other) };
        [end(low, high, 2, 3), end(high, low, 3, 2)]
    }

    pub fn ends_at(&self, node: usize) -> impl Iterator<Item = End> {
        self.links().flat_map(|link| self.ends(link)).filter(move |end| end.node == node)
    }

    /// The node's keys and values, but for its secret and its paths. On each link the later node dials the earlier.
    pub fn settings(&self, node: usize) -> Vec<(String, String)> {
        let peers: Vec<_> = self
            .ends_at(node)
            .filter(|end| end.other_node < node)
            .map(|end| end.other.addresses[0].ip().to_string())
            .collect();
        let own = [
            ("name", self.name(node).into()),
            ("addresses", format!("{}/16,fd44::{:x}/64", self.address(node), node + 1)),
            ("peers", peers.join(",")),
            ("discovery.lan", "false".into()),
            ("discovery.direct_paths", "false".into()),
        ];
        let kept = own
            .into_iter()
            .filter(|(key, value)| !value.is_empty() && self.settings.iter().all(|(set, _)| set != key));
        kept.map(|(key, value)| (key.into(), value)).chain(self.settings.iter().cloned()).collect()
    }

    fn underlay(&self, link: usize, host: u8) -> Ipv4Addr {
        Ipv4Addr::from_bits(
            UNDERLAY_V4.to_bits() + 8 * ((self.first_subnet + link) % SUBNETS) as u32 + u32::from(host),
        )
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_id_gets_a_name_of_its_own() {
        let ids = ["alice", "Alice", "n1", "7", "a b", "$(reboot)", "n7", ""].map(String::from);
        assert_eq!(super::names(&ids), ["alice", "n2", "n3", "n4", "n5", "n6", "n7", "n8"]);
        assert_eq!(super::names(&["n2", "n1", "c"].map(String::from)), ["n2", "n1", "c"]);
    }
}
