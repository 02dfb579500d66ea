//! Beside the real olsrd. OLSRD is its binary, and OLSRD_TXTINFO its txtinfo plugin.

use std::io::Write;

use nix::sys::signal::{SIGKILL, SIGTERM};
use serde_json::Value;

use crate::require;
use crate::support::*;

/// For the tests that wait for links to expire.
const QUICK: &str =
    "HelloInterval 0.5\nHelloValidityTime 3.0\nTcInterval 1.0\nMidInterval 1.0\nHnaInterval 1.0";

struct Network {
    lab: Lab,
    paths: [String; 2],
    dialect: &'static str,
    family: u8,
}

impl Network {
    /// Unlike any other tool, olsrd may be missing in CI.
    fn new(topology: &str, dialect: &'static str, family: u8) -> Option<Self> {
        let [Ok(olsrd), Ok(plugin)] = ["OLSRD", "OLSRD_TXTINFO"].map(std::env::var) else {
            writeln!(
                std::io::stderr(),
                "SKIPPED: {} needs OLSRD and OLSRD_TXTINFO",
                std::thread::current().name()?
            )
            .ok();
            return None;
        };
        Some(Self {
            lab: Lab::up(&format!("{topology} --no-start")),
            paths: [olsrd, plugin],
            dialect,
            family,
        })
    }

    fn pick<T>(&self, ipv4: T, ipv6: T) -> T {
        if self.family == 4 { ipv4 } else { ipv6 }
    }

    /// Of the interface on `node` that leads to `toward`.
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
        let ([olsrd, plugin], family, host) = (&self.paths, self.family, self.host(node));
        let (level, local) = (if self.dialect == "lq" { 2 } else { 0 }, self.pick("127.0.0.1", "::1"));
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

    /// Each node with the addresses that it answers at.
    fn all_pairs_ping(&self, nodes: &[(usize, Vec<String>)]) {
        for (from, _) in nodes {
            nodes
                .iter()
                .flat_map(|(_, addresses)| addresses)
                .for_each(|to| self.lab.wait_for_ping(*from, to));
        }
    }

    fn router(&self, node: usize, toward: usize) -> (usize, Vec<String>) {
        (node, vec![self.address(node, toward), self.host(node)])
    }

    fn tcp_crosses(&self, a: usize, b: usize) {
        transfer(connect(&self.lab, a, b, &self.host(b)), 20);
        transfer(connect(&self.lab, b, a, &self.host(a)), 20);
    }

    /// What the olsrd on `node` thinks of its neighbour, the tunhop on `ours`.
    fn is_well_regarded(&self, node: usize, ours: usize, is_mpr: bool) {
        let (main, interface) = (self.member(ours), self.address(ours, node));
        let mpr = if is_mpr { "YES" } else { "NO" };
        wait_until("olsrd has the link", || {
            self.row(node, "nei", 0, &main).get(1..3).is_some_and(|it| it == ["YES", mpr])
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

/// With olsrd's own timers.
fn in_the_middle_of_a_chain(dialect: &'static str, family: u8) {
    require!("ping", "curl");
    let Some(net) = Network::new("chain:5", dialect, family) else { return };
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
    [2, 4].into_iter().for_each(|node| net.is_well_regarded(node, 3, true));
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
    require!("ping", "curl");
    let Some(net) = Network::new("chain:5", dialect, family) else { return };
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
    // What lies behind a bridge is announced as its networks, so olsrd picks it as MPR only if it is always willing.
    net.is_well_regarded(1, 2, false);
    net.is_well_regarded(5, 4, true);
}

/// A ring: n1 and n2 run olsrd, n3 and n6 bridge, and n4 and n5 are members.
fn cuts_and_restarts(dialect: &'static str, family: u8) {
    require!("ping", "curl", "nft");
    let Some(net) = Network::new("ring:6", dialect, family) else { return };
    let (lab, bridge) = (&net.lab, |node, toward| net.tunhop(node, &[toward], QUICK_OLSR));
    let mut routers = [net.olsrd(1, &[2, 6], QUICK), net.olsrd(2, &[1, 3], QUICK)];
    let mut bridges = [bridge(3, 2), bridge(6, 1)];
    let _members = [4, 5].map(|node| lab.agent(node, "tunhop up --install-routes"));
    // Not members with each other: their traffic never takes the plain network.
    let recovers = || {
        let all =
            |member| [(1, vec![net.host(1)]), (2, vec![net.host(2)]), (member, vec![net.member(member)])];
        [4, 5].into_iter().for_each(|member| net.all_pairs_ping(&all(member)));
    };
    recovers();

    for (a, b) in [(2, 3), (1, 2), (6, 1), (3, 4), (4, 5)] {
        // At the device, where packet sockets cannot see past it.
        let cut = |from, to| {
            lab.sh(from, &format!("nft 'add table netdev cut; add chain netdev cut c {{ type filter hook egress device to-n{to} priority 0; policy drop; }}'"))
        };
        drop((cut(a, b), cut(b, a)));
        recovers();
        [a, b].into_iter().for_each(|node| drop(lab.sh(node, "nft delete table netdev cut")));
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

macro_rules! in_every_dialect_and_family {
    ($($test:ident),*) => {$(
        mod $test {
            #[test]
            fn lq_ipv4() {
                super::$test("lq", 4)
            }
            #[test]
            fn lq_ipv6() {
                super::$test("lq", 6)
            }
            #[test]
            fn rfc_ipv4() {
                super::$test("rfc", 4)
            }
            #[test]
            fn rfc_ipv6() {
                super::$test("rfc", 6)
            }
        }
    )*};
}

in_every_dialect_and_family!(in_the_middle_of_a_chain, across_the_overlay, cuts_and_restarts);
