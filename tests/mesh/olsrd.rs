//! Beside the real olsrd. OLSRD is its binary, and OLSRD_TXTINFO its txtinfo plugin.

use nix::sys::signal::{SIGKILL, SIGTERM};
use serde_json::Value;

use crate::support::*;

/// Each scenario runs in both dialects and both address families.
pub fn tests() -> Vec<Trial> {
    let scenarios = [
        ("in_the_middle_of_a_chain", in_the_middle_of_a_chain as fn(&'static str, u8)),
        ("across_the_overlay", across_the_overlay),
        ("cuts_and_restarts", cuts_and_restarts),
    ];
    let mut tests = Vec::new();
    for (name, scenario) in scenarios {
        for (dialect, family) in [("lq", 4), ("lq", 6), ("rfc", 4), ("rfc", 6)] {
            tests.push(trial(format!("olsrd::{name}::{dialect}_ipv{family}"), move || {
                scenario(dialect, family)
            }));
        }
    }
    tests
}

/// Short intervals for olsrd, for the tests that wait for links to expire.
const QUICK: &str =
    "HelloInterval 0.5\nHelloValidityTime 3.0\nTcInterval 1.0\nMidInterval 1.0\nHnaInterval 1.0";

/// A lab in which some nodes run olsrd, all in one dialect and one address family.
struct Network {
    lab: Lab,
    /// olsrd's binary and its txtinfo plugin.
    paths: [String; 2],
    dialect: &'static str,
    family: u8,
}

/// What olsrd has made of a symmetric neighbour.
enum Role {
    Mpr,
    Neighbor,
}

impl Network {
    fn new(topology: &str, dialect: &'static str, family: u8) -> Self {
        let [Ok(olsrd), Ok(plugin)] = ["OLSRD", "OLSRD_TXTINFO"].map(std::env::var) else {
            // No distribution that CI uses packages olsrd.
            skip_even_in_ci("OLSRD and OLSRD_TXTINFO");
        };
        Self { lab: Lab::up(&format!("{topology} --no-start")), paths: [olsrd, plugin], dialect, family }
    }

    fn pick<T>(&self, ipv4: T, ipv6: T) -> T {
        if self.family == 4 { ipv4 } else { ipv6 }
    }

    /// The address of the interface on `node` that leads to `toward`.
    fn address(&self, node: usize, toward: usize) -> String {
        let shown =
            self.lab.sh(node, &format!("ip -j -{} address show to-n{toward} scope global", self.family));
        serde_json::from_str::<Value>(&shown).unwrap()[0]["addr_info"][0]["local"].as_str().unwrap().into()
    }

    fn member(&self, node: usize) -> String {
        format!("{}{node}", self.pick("10.44.0.", "fd44::"))
    }

    /// A host in a network that `node` announces.
    fn host(&self, node: usize) -> String {
        self.pick(format!("192.168.{node}.1"), format!("2001:db8:{node}::1"))
    }

    fn olsrd(&self, node: usize, toward: &[usize], timers: &str) -> Background {
        let [olsrd, plugin] = &self.paths;
        let family = self.family;
        let host = self.host(node);
        let level = if self.dialect == "lq" { 2 } else { 0 };
        let local = self.pick("127.0.0.1", "::1");
        let network = self.pick(format!("192.168.{node}.0 255.255.255.0"), format!("2001:db8:{node}:: 48"));
        let interfaces: String = toward.iter().map(|other| format!(" \"to-n{other}\"")).collect();
        let settings = format!(
            "DebugLevel 0\nIpVersion {family}\nLinkQualityLevel {level}\nLockFile \"olsrd{node}.lock\"\n\
             Hna{family} {{\n{network}\n}}\nInterface{interfaces} {{\n{timers}\n}}\n\
             LoadPlugin \"{plugin}\" {{\nPlParam \"accept\" \"{local}\"\nPlParam \"cachetimeout\" \"0\"\n}}\n"
        );
        std::fs::write(self.lab.path(&format!("olsrd{node}.conf")), settings).unwrap();
        self.lab.sh(node, &format!("ip address replace {host} dev lo"));
        self.lab.spawn(node, &format!("{olsrd} -nofork -f olsrd{node}.conf > olsrd{node}.log"))
    }

    fn tunhop(&self, node: usize, toward: &[usize], flags: &str) -> Background {
        let interfaces: Vec<_> = toward.iter().map(|other| format!("to-n{other}")).collect();
        let plain = format!(
            "--set plain_olsr.interfaces={} --set plain_olsr.dialect={}",
            interfaces.join(","),
            self.dialect
        );
        self.lab.agent(node, &format!("tunhop up {plain} {flags}"))
    }

    /// The row of one of olsrd's tables that has `key` in `column`.
    fn row(&self, node: usize, table: &str, column: usize, key: &str) -> Vec<String> {
        let text =
            self.lab.sh(node, &format!("curl -sg http://{}:2006/{table}", self.pick("127.0.0.1", "[::1]")));
        let mut rows = text.lines().map(|line| line.split('\t').map(str::to_owned).collect::<Vec<_>>());
        rows.find(|row| row.get(column).is_some_and(|cell| cell.split('/').next() == Some(key)))
            .unwrap_or_default()
    }

    /// Waits until each node reaches all the others. `nodes` has each with the addresses that it answers at.
    fn all_pairs_ping(&self, nodes: &[(usize, Vec<String>)]) {
        for (from, _) in nodes {
            for to in nodes.iter().flat_map(|(_, addresses)| addresses) {
                self.lab.wait_for_ping(*from, to);
            }
        }
    }

    fn router(&self, node: usize, toward: usize) -> (usize, Vec<String>) {
        (node, vec![self.address(node, toward), self.host(node)])
    }

    fn tcp_crosses(&self, a: usize, b: usize) {
        transfer(connect(&self.lab, a, b, &self.host(b)), 20);
        transfer(connect(&self.lab, b, a, &self.host(a)), 20);
    }

    /// Asserts that the olsrd on `node` has a perfect symmetric link and a route to the tunhop on `ours`.
    fn assert_olsrd_sees(&self, node: usize, ours: usize, role: Role) {
        let main = self.member(ours);
        let interface = self.address(ours, node);
        let mpr = match role {
            Role::Mpr => "YES",
            Role::Neighbor => "NO",
        };
        wait_until("olsrd has the link", || {
            self.row(node, "nei", 0, &main).get(1..3).is_some_and(|cells| cells == ["YES", mpr])
        });
        assert_eq!(self.row(node, "rou", 0, &main)[1..3], [&*interface, "1"]);
        if self.dialect == "lq" {
            wait_until("both directions are perfect", || {
                self.row(node, "lin", 1, &interface)[3..5] == ["1.000", "1.000"]
            });
        }
        assert_eq!(self.lab.sh(ours, "cat /proc/sys/net/ipv[46]/conf/all/forwarding"), "0\n0\n");
    }
}

/// tunhop is the middle of a chain of five, and olsrd keeps its default timers.
fn in_the_middle_of_a_chain(dialect: &'static str, family: u8) {
    require(&["ping", "curl"]);
    let net = Network::new("chain:5", dialect, family);
    let _routers = [
        net.olsrd(1, &[2], ""),
        net.olsrd(2, &[1, 3], ""),
        net.olsrd(4, &[5, 3], ""),
        net.olsrd(5, &[4], ""),
    ];
    let mut ours = net.tunhop(3, &[2, 4], "");
    let mut nodes = vec![net.router(1, 2), net.router(2, 1), net.router(4, 5), net.router(5, 4)];
    net.all_pairs_ping(&nodes);
    net.lab.wait_for_ping(1, &net.member(3));
    net.tcp_crosses(1, 5);
    assert!(net.lab.sh(1, &format!("ping -c1 -W20 {}", net.host(5))).contains("ttl=61"));
    assert!(!net.lab.sh(3, "ip route show table all; ip -6 route show table all").contains(" via "));
    for node in [2, 4] {
        net.assert_olsrd_sees(node, 3, Role::Mpr);
    }
    assert_eq!(net.row(1, "rou", 0, &net.address(5, 4))[2], "4");

    // The host's own programs need routes into the TUN.
    ours.stop(SIGKILL);
    let _ours = net.tunhop(3, &[2, 4], "--install-routes");
    nodes.push((3, vec![net.member(3)]));
    net.all_pairs_ping(&nodes);
    transfer(connect(&net.lab, 1, 3, &net.member(3)), 5);
}

/// n3 is an ordinary member between two bridges.
fn across_the_overlay(dialect: &'static str, family: u8) {
    require(&["ping", "curl"]);
    let net = Network::new("chain:5", dialect, family);
    let _routers = [net.olsrd(1, &[2], ""), net.olsrd(5, &[4], "")];
    let _ours = [
        net.tunhop(2, &[1], "--install-routes"),
        net.lab.agent(3, "tunhop up --install-routes"),
        net.tunhop(4, &[5], "--install-routes --set routing.willingness=7"),
    ];
    let members = (2..=4).map(|node| (node, vec![net.member(node)]));
    net.all_pairs_ping(&members.chain([net.router(1, 2), net.router(5, 4)]).collect::<Vec<_>>());
    net.tcp_crosses(1, 5);
    transfer(connect(&net.lab, 3, 5, &net.host(5)), 5);
    // What lies behind a bridge is announced as its networks, so olsrd picks it as MPR only if it is always
    // willing.
    net.assert_olsrd_sees(1, 2, Role::Neighbor);
    net.assert_olsrd_sees(5, 4, Role::Mpr);
}

/// A ring: n1 and n2 run olsrd, n3 and n6 bridge, and n4 and n5 are members.
fn cuts_and_restarts(dialect: &'static str, family: u8) {
    require(&["ping", "curl", "nft"]);
    let net = Network::new("ring:6", dialect, family);
    let lab = &net.lab;
    let bridge = |node, toward| net.tunhop(node, &[toward], QUICK_OLSR);
    let mut routers = [net.olsrd(1, &[2, 6], QUICK), net.olsrd(2, &[1, 3], QUICK)];
    let mut bridges = [bridge(3, 2), bridge(6, 1)];
    let _members = [4, 5].map(|node| lab.agent(node, "tunhop up --install-routes"));
    // Members do not ping each other here, because their traffic never takes the plain network.
    let recovers = || {
        let all =
            |member| [(1, vec![net.host(1)]), (2, vec![net.host(2)]), (member, vec![net.member(member)])];
        for member in [4, 5] {
            net.all_pairs_ping(&all(member));
        }
    };
    recovers();

    for (a, b) in [(2, 3), (1, 2), (6, 1), (3, 4), (4, 5)] {
        // The cut is at the device, because packet sockets bypass the other hooks.
        let cut = |from, to| {
            lab.sh(from, &format!("nft 'add table netdev cut; add chain netdev cut c {{ type filter hook egress device to-n{to} priority 0; policy drop; }}'"))
        };
        cut(a, b);
        cut(b, a);
        recovers();
        for node in [a, b] {
            lab.sh(node, "nft delete table netdev cut");
        }
    }

    assert!(bridges[1].stop(SIGTERM).success());
    recovers();
    for signal in [SIGKILL, SIGTERM] {
        routers[1].stop(signal);
        routers[1] = net.olsrd(2, &[1, 3], QUICK);
        recovers();
        bridges[0].stop(signal);
        bridges[0] = bridge(3, 2);
        recovers();
    }
}
