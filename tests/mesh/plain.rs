//! Plain OLSR between meshes that share no secret. tests/mesh/olsrd.rs has the real olsrd.

use nix::sys::signal::{SIGINT, SIGTERM};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        members_and_plain_routers_reach_each_other_through_a_bridge,
        the_plain_side_gets_only_what_grants_and_members_allow,
        a_bridge_that_is_also_the_exit_lends_routers_neither_its_rules_nor_its_traffic,
        a_wrong_dialect_and_a_missing_capability_are_explained,
    ]
}

/// A mesh of its own in 10.`mesh`.0.0/16, with plain OLSR toward these nodes.
pub fn foreign(lab: &Lab, node: usize, mesh: u8, toward: &str, flags: &str) -> Background {
    lab.sh(node, &format!("tunhop secret > secret{node}"));
    let identity = format!("--secret-file secret{node} --address 10.{mesh}.0.{node}/16,fd{mesh}::{node}/64");
    let plain = format!("--set plain_olsr.interfaces={toward} {QUICK_OLSR}");
    lab.agent(node, &format!("{} {identity} {plain} {flags}", from_state(&format!("state{node}"))))
}

/// n1 and n2 are a mesh, which n2 bridges. n3 and n4 are strangers to it and to each other.
fn members_and_plain_routers_reach_each_other_through_a_bridge() {
    require(&["ping", "tcpdump", "tshark"]);
    let lab = Lab::up("chain:4 --no-start");
    let mut capture = lab.capture(3, "plain.pcap", "-i to-n2 udp port 698");
    let bridging = format!("tunhop up --name bridge-name --set plain_olsr.interfaces=to-n3 {QUICK_OLSR}");
    let _member = lab.agent(1, "tunhop up --name member-name --install-routes");
    let mut bridge = lab.agent(2, &bridging);
    let _others =
        [foreign(&lab, 3, 53, "to-n2,to-n4", ""), foreign(&lab, 4, 54, "to-n3", "--install-routes")];

    for (member, router) in [("10.44.0.1", "10.54.0.4"), ("fd44::1", "fd54::4")] {
        lab.wait_for_ping(1, router);
        lab.wait_for_ping(4, member);
        transfer(connect(&lab, 1, 4, router), 10);
        transfer(connect(&lab, 4, 1, member), 10);
        assert!(lab.sh(1, &format!("ping -c1 -W20 {router}")).contains("ttl=62"));
        for (from, to) in [(1, router), (4, member)] {
            assert!(lab.sh(from, &format!("ping -c1 -W20 -t2 {to} || true")).contains("exceeded"));
        }
    }
    for node in [2, 3] {
        assert_eq!(lab.sh(node, "cat /proc/sys/net/ipv[46]/conf/all/forwarding"), "0\n0\n");
        assert!(!lab.sh(node, "ip route; ip -6 route").contains("54"));
    }
    assert_eq!(lab.link(3, "10.44.0.2")["transport"], "plain");

    capture.stop(SIGINT);
    // Only LQ_HELLO, LQ_TC, MID and HNA may show on the plain network.
    let types =
        lab.fields("plain.pcap", "ip && olsr && udp.checksum.status == 1", "olsr.message_type").join(",");
    let types = std::collections::BTreeSet::from_iter(types.split(','));
    assert_eq!(types, ["201", "202", "3", "4"].into());
    assert!(!String::from_utf8_lossy(&std::fs::read(lab.path("plain.pcap")).unwrap()).contains("-name"));

    assert!(bridge.stop(SIGTERM).success());
    wait_until("the bridge's routes are gone", || !lab.sh(1, "tunhop routes").contains("10.54.0.4"));
    wait_until("its rule is gone", || !lab.sh(2, "ip -6 rule").contains("blackhole"));
    let _bridge = lab.agent(2, &bridging);
    lab.wait_for_ping(4, "10.44.0.1");
}

fn the_plain_side_gets_only_what_grants_and_members_allow() {
    require(&["ping"]);
    let lab = Lab::up("chain:4 --no-start");
    let _members = [
        lab.agent(1, "tunhop up --install-routes --set gateways.accept_plain=192.168.1.0/24"),
        lab.agent(2, "tunhop up --announce 172.16.1.0/24,172.17.1.0/24 --set announce.via=kernel"),
    ];
    lab.wait_for_ping(1, "10.44.0.2");
    lab.enlist(2, 3, "bridge", "--peer 198.18.0.10 --announce 192.168.0.0/22,172.16.0.0/16");
    let _bridge =
        lab.agent(3, &format!("{} --set plain_olsr.interfaces=to-n4 {QUICK_OLSR}", from_state("bridge")));
    let claims = "10.44.0.1/32,10.44.0.0/25,192.168.1.0/24,192.168.2.0/24,192.168.9.0/24";
    let _stranger = foreign(&lab, 4, 54, "to-n3", &format!("--announce {claims} --set announce.via=kernel"));

    let routes = |node| lab.sh(node, "tunhop routes");
    wait_until("networks cross both ways", || {
        routes(1).contains("192.168.1.0/24")
            && routes(2).contains("192.168.2.0/24")
            && routes(4).contains("172.16.1.0/24")
    });
    for (node, refused) in [(1, "192.168.2.0"), (2, "192.168.9.0"), (2, "10.44.0.0/25"), (4, "172.17.1.0")] {
        assert!(!routes(node).contains(refused), "n{node} has {refused}");
    }
    lab.sh(2, "ping -c1 -W20 10.44.0.1");
    lab.sh(3, "ping -c1 -W20 10.44.0.1");
}

fn a_bridge_that_is_also_the_exit_lends_routers_neither_its_rules_nor_its_traffic() {
    require(&["ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let exit = "--announce 0.0.0.0/0 --set announce.via=kernel";
    let _bridge = lab.agent(2, &format!("tunhop up {exit} --set plain_olsr.interfaces=to-n3 {QUICK_OLSR}"));
    let _router =
        foreign(&lab, 3, 53, "to-n2", "--install-routes --announce 203.0.113.0/24 --set announce.via=kernel");
    let member = |flags| lab.agent(1, &format!("tunhop up --install-routes --exit n2 {flags}"));

    let mut agent = member("--set firewall.allow=plain");
    lab.sh(3, "ip address add 203.0.113.9 dev lo");
    let from_there = "-I 203.0.113.9 10.44.0.1";
    lab.wait_for_ping(3, from_there);
    assert!(lab.sh(2, "tunhop routes").contains("203.0.113.0"));
    assert!(!lab.sh(1, "tunhop routes").contains("203.0.113.0"));
    for (flags, reason) in [
        ("--set firewall.allow=n2 --set gateways.subnets=false", "firewall"),
        ("--set gateways.accept_plain=10.0.0.0/8", "spoofed_source"),
    ] {
        agent.stop(SIGTERM);
        agent = member(flags);
        wait_until("n1 has the exit", || lab.ask(1, "status")["exit"] == "n2");
        wait_until(reason, || !lab.pings(3, from_there) && lab.drops(1, reason) > 0);
    }
    agent.stop(SIGTERM);
    let _agent = member("--set gateways.accept_plain=203.0.0.0/16");
    wait_until("a named network is used", || lab.sh(1, "tunhop routes").contains("203.0.113.0"));
}

fn a_wrong_dialect_and_a_missing_capability_are_explained() {
    require(&["setpriv"]);
    let lab = Lab::up("chain:2 --no-start");
    let without = "setpriv --bounding-set -net_raw tunhop up --set plain_olsr.interfaces=to-n2";
    assert!(fail(&mut lab.command(1, without), 1).contains("needs CAP_NET_RAW"));
    assert!(
        fail(&mut lab.command(1, "tunhop up --set plain_olsr.interfaces=eth9"), 1)
            .contains("no interface eth9")
    );

    let lq = foreign(&lab, 1, 51, "to-n2", "");
    let rfc = foreign(&lab, 2, 52, "to-n1", "--set plain_olsr.dialect=rfc");
    lq.wait_for_log("set `plain_olsr.dialect: rfc` here");
    assert!(lab.sh(1, "tunhop doctor || true").contains("no plain router is linked"));
    rfc.wait_for_log("set `plain_olsr.dialect: lq` here");
}
