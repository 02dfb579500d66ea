//! Who is called what and has which address, worked out from the topology alone.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::config::topology::Topology;
use crate::config::{ConfigError, DEFAULT_PORT, Flag};
use crate::os::netlink::Mac;

pub const SECRET_FILE: &str = "mesh.secret";
pub const SOCKET_FILE: &str = "control.sock";
const MAX_NODES: usize = 1000;
const MAX_LINKS: usize = 4000;
const MESH_V4: Ipv4Addr = Ipv4Addr::new(10, 44, 0, 0);
/// Set aside for tests (RFC 2544). Each link gets eight addresses.
const UNDERLAY_V4: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);

#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub topology: Topology,
}

/// An interface on a link.
#[derive(Clone)]
pub struct Port {
    pub mac: Mac,
    pub addresses: [IpNetwork; 2],
}

/// One node's end of a link.
pub struct End {
    pub node: usize,
    pub interface: String,
    pub own: Port,
    pub other: Port,
}

fn network(address: impl Into<IpAddr>, length: u8) -> IpNetwork {
    IpNetwork::new(address.into(), length).expect("the lengths here are constants")
}

impl Plan {
    pub fn new(topology: Topology) -> Result<Self, ConfigError> {
        if topology.ids.len() > MAX_NODES || topology.links.len() > MAX_LINKS {
            return Err(ConfigError::new(format_args!(
                "a lab has at most {MAX_NODES} nodes and {MAX_LINKS} links"
            )));
        }
        Ok(Self { topology })
    }

    pub fn len(&self) -> usize {
        self.topology.ids.len()
    }

    pub fn name(&self, node: usize) -> &str {
        &self.topology.ids[node]
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.topology.ids.iter().position(|id| id == name)
    }

    pub fn address(&self, node: usize) -> Ipv4Addr {
        Ipv4Addr::from_bits(MESH_V4.to_bits() + node as u32 + 1)
    }

    pub fn link_between(&self, a: usize, b: usize) -> Option<usize> {
        self.topology.links.iter().position(|&link| link == (a.min(b), a.max(b)))
    }

    pub fn ends(&self, link: usize) -> [End; 2] {
        let (low, high) = self.topology.links[link];
        let port = |host: u8| {
            let [_, _, x, y] = (link as u32).to_be_bytes();
            let v4 = Ipv4Addr::from_bits(UNDERLAY_V4.to_bits() + 8 * link as u32 + u32::from(host));
            let v6 = Ipv6Addr::new(0xfd98, link as u16, 0, 0, 0, 0, 0, host.into());
            Port { mac: [2, 0x74, 0, x, y, host], addresses: [network(v4, 29), network(v6, 64)] }
        };
        let end = |node, other: usize, hosts: (u8, u8)| End {
            node,
            interface: format!("to-n{}", other + 1),
            own: port(hosts.0),
            other: port(hosts.1),
        };
        [end(low, high, (2, 3)), end(high, low, (3, 2))]
    }

    /// On each link the later node dials the earlier.
    pub fn config(&self, node: usize, settings: &[Flag]) -> String {
        let dialled = (0..self.topology.links.len()).filter(|&link| self.topology.links[link].1 == node);
        let peers: Vec<String> = dialled
            .map(|link| format!("{}:{DEFAULT_PORT}", self.ends(link)[0].own.addresses[0].ip()))
            .collect();
        let v6 = Ipv6Addr::new(0xfd44, 0, 0, 0, 0, 0, 0, node as u16 + 1);
        let mut config = json!({
            "name": self.name(node),
            "secret_file": format!("../{SECRET_FILE}"),
            "addresses": [network(self.address(node), 16), network(v6, 64)],
            "peers": peers,
            "state_dir": "state",
            "socket": SOCKET_FILE,
            "discovery": {"lan": false, "direct_paths": false},
        });
        for setting in settings {
            *setting.key.split('.').fold(&mut config, |section, step| &mut section[step]) =
                setting.value.as_str().into();
        }
        crate::config::to_yaml(&config)
    }
}
