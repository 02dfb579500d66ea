//! An Internet, which is the router and public member n1, with a site of some kind for each other member.

use crate::support::*;

pub const HUB: usize = 1;
pub const PROXY_PORT: u16 = 3128;
const FORWARD: &str = "echo 1 > /proc/sys/net/ipv4/ip_forward";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Public,
    PortKeeping,
    Symmetric,
    /// A symmetric NAT that forwards the node's port.
    Forwarded,
    /// A symmetric NAT that runs miniupnpd.
    Upnp,
    /// Two port-keeping NATs.
    Double,
    /// The router forwards nothing, and runs an HTTP proxy.
    ProxyOnly,
}

/// One member's host, and the routers between it and the Internet.
pub struct Site {
    pub kind: Kind,
    pub host: usize,
    /// The one next to the host comes first.
    pub routers: Vec<usize>,
    /// This runs miniupnpd or the proxy.
    pub service: Option<Background>,
}

pub struct Sites {
    pub sites: Vec<Site>,
    pub lab: Lab,
}

impl Site {
    pub fn name(&self) -> String {
        format!("n{}", self.host)
    }

    pub fn mesh_address(&self) -> String {
        format!("10.44.0.{}", self.host)
    }

    /// The nodes from the host to the Internet.
    fn chain(&self) -> Vec<usize> {
        [&[self.host], &self.routers[..], &[HUB]].concat()
    }

    /// miniupnpd takes no address that is set aside for tests. This one cannot leave the lab.
    pub fn mapped_address(&self) -> String {
        format!("11.0.0.{}", self.host)
    }
}

impl Sites {
    /// Builds a site of each of `kinds`, and starts no agent.
    pub fn new(kinds: &[Kind]) -> Self {
        require(&["nft", "ping", "miniupnpd", "tinyproxy"]);
        let mut nodes = HUB + 1..;
        let mut sites = Vec::from_iter(kinds.iter().map(|&kind| {
            let routers = match kind {
                Kind::Public => 0,
                Kind::Double => 2,
                _ => 1,
            };
            Site {
                kind,
                host: nodes.next().unwrap(),
                routers: nodes.by_ref().take(routers).collect(),
                service: None,
            }
        }));
        let links = Vec::from_iter(
            sites
                .iter()
                .flat_map(|site| Vec::from_iter(site.chain().windows(2).map(|pair| (pair[1], pair[0])))),
        );
        let lab = Lab::of_links(nodes.start - 1, &links, "--set discovery.direct_paths=true --set peers=");
        lab.sh(HUB, &format!("{FORWARD}; ip address add {SERVER_V4} dev lo"));
        for site in &mut sites {
            wire(&lab, site);
            site.service = start_service(&lab, site);
        }
        Self { sites, lab }
    }

    /// Starts the member of `site`, which dials the hub.
    pub fn start(&self, site: &Site, flags: &str) -> Background {
        let mut up = format!("tunhop up --peer {SERVER_V4} {flags}");
        if site.kind == Kind::ProxyOnly {
            up += &format!(
                " --set peer_proxy=http://{}:{PROXY_PORT}",
                self.lab.address(site.routers[0], site.host)
            );
        }
        self.lab.agent(site.host, &up)
    }

    /// Starts the hub and every member, and waits until each has a route to all.
    pub fn start_all(&self, flags: &str) -> Vec<Background> {
        let mut agents = Vec::from_iter(self.sites.iter().map(|site| self.start(site, flags)));
        agents.push(self.lab.agent(HUB, "tunhop up"));
        for site in &self.sites {
            wait_until("the mesh is whole", || {
                self.lab.ask(site.host, "status")["reachable"] == self.sites.len()
            });
        }
        agents
    }

    pub fn is_direct(&self, a: &Site, b: &Site) -> bool {
        self.lab.next_hop(a.host, &b.name()) == b.name() && self.lab.next_hop(b.host, &a.name()) == a.name()
    }

    pub fn keep_pinging(&self, a: &Site, b: &Site) -> Background {
        self.lab.wait_for_ping(a.host, &b.mesh_address());
        self.lab.spawn(a.host, &format!("ping -i 0.2 -w 200 {}", b.mesh_address()))
    }

    pub fn doctor(&self, site: &Site) -> String {
        text(&self.lab.command(site.host, "tunhop doctor --json").output().unwrap())
    }
}

fn wire(lab: &Lab, site: &Site) {
    let chain = site.chain();
    for (position, pair) in chain.windows(2).enumerate() {
        let &[node, outer] = pair else { unreachable!() };
        lab.sh(node, &format!("ip route add default via {}", lab.address(outer, node)));
        if position == 0 || site.kind == Kind::ProxyOnly {
            continue;
        }
        lab.sh(node, FORWARD);
        let keeps_ports = matches!(site.kind, Kind::PortKeeping | Kind::Double);
        lab.filter(
            node,
            "postrouting",
            &format!("oif to-n{outer} masquerade {}", if keeps_ports { "" } else { "fully-random" }),
        );
        lab.filter(node, "input", &format!("iif to-n{outer} drop"));
        if site.kind == Kind::Forwarded {
            let chain = "add chain inet t in { type nat hook prerouting priority -100; }";
            let host = lab.address(site.host, node);
            lab.sh(
                node,
                &format!(
                    "nft '{chain}; add rule inet t in iif to-n{outer} udp dport 6980 dnat ip to {host}'"
                ),
            );
        }
    }
}

/// Starts what the router of `site` runs, if anything. miniupnpd starts with no mappings.
pub fn start_service(lab: &Lab, site: &Site) -> Option<Background> {
    let host = site.host;
    let router = *site.routers.first()?;
    let (command, configuration, port) = match site.kind {
        Kind::ProxyOnly => {
            ("tinyproxy -d -c".into(), format!("Port {PROXY_PORT}\nLogLevel Warning\n"), PROXY_PORT)
        }
        Kind::Upnp => {
            let outside = site.mapped_address();
            lab.sh(router, &format!("ip address replace {outside} dev to-n{HUB}; nft '{MINIUPNPD_CHAINS}'"));
            lab.sh(HUB, &format!("ip route replace {outside} via {}", lab.address(router, HUB)));
            let settings = format!(
                "ext_ifname=to-n{HUB}\next_ip={outside}\nlistening_ip=to-n{host}\nhttp_port=5000\nipv6_disable=yes\nenable_natpmp=yes\n\
                 enable_upnp=yes\nsecure_mode=yes\nupnp_table_name=upnp\nupnp_nat_table_name=upnp\nupnp_forward_chain=pass\n\
                 upnp_nat_chain=in\nupnp_nat_postrouting_chain=out\nuuid=00000000-0000-4000-8000-000000000000\n"
            );
            (format!("miniupnpd -d -P upnp{router}.pid -f"), settings, 5000)
        }
        _ => return None,
    };
    std::fs::write(lab.path(&format!("n{router}.conf")), configuration).unwrap();
    let service = lab.spawn(router, &format!("{command} n{router}.conf"));
    wait_until("the router's service listens", || {
        !lab.sh(router, &format!("ss -Hltn sport {port}")).is_empty()
    });
    Some(service)
}

const MINIUPNPD_CHAINS: &str =
    "add table inet upnp; flush table inet upnp; add chain inet upnp pass; add chain inet upnp out
    add chain inet upnp in { type nat hook prerouting priority -100; }";
