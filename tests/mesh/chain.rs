//! Packets across several hops.

use serde_json::json;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        five_nodes_carry_both_families_end_to_end_and_add_only_their_own_routes,
        the_commands_describe_the_mesh,
        tshark_decodes_a_capture_with_nothing_malformed,
        a_mesh_of_ipv6_only_runs_on_an_ipv6_underlay_with_the_rfcs_timers,
        a_packet_with_no_route_gets_an_icmp_error,
        a_packet_larger_than_the_mtu_arrives_or_gets_its_icmp_error,
    ]
}

fn five_nodes_carry_both_families_end_to_end_and_add_only_their_own_routes() {
    require(&["ip", "ping"]);
    let lab = Lab::up("chain:5 --no-start");
    let routes = |node| {
        lab.sh(node, "ip -4 route show table all; ip -6 route show table all").replace(" linkdown", "")
    };
    // The kernel adds a link's multicast route a moment after its carrier comes.
    wait_until("the links are up", || {
        (1..=5).all(|node| routes(node).matches("multicast").count() == routes(node).matches("::/64").count())
    });
    let before = [1, 2, 3, 4, 5].map(routes);
    assert!(!lab.pings(1, "198.18.0.11"), "n1 reaches past its neighbour without tunhop");
    for node in 1..=5 {
        lab.run(&format!("start n{node}"));
    }

    for address in ["10.44.0.5", "fd44::5"] {
        lab.wait_for_ping(1, address);
        transfer(connect(&lab, 1, 5, address), 100);
    }
    for (node, before) in (1..).zip(before) {
        assert_eq!(
            lab.sh(node, "cat /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding"),
            "0\n0\n"
        );
        let after = routes(node);
        let added: Vec<_> = after
            .lines()
            .filter(|route| !before.contains(route))
            // Through tun-rs, a TUN has a link-local address too.
            .filter(|route| !(is_portable() && route.contains("fe80::")))
            .filter_map(|route| route.split(" dev tunhop0 ").next())
            .collect();
        let v4 = format!("local 10.44.0.{node}");
        let v6 = format!("local fd44::{node}");
        assert_eq!(
            added,
            ["10.44.0.0/16", &v4, "broadcast 10.44.255.255", "fd44::/64", &v6, "multicast ff00::/8"]
        );
    }
    let written_to_relays_tun = lab.sh(3, "ip -json -stats link show tunhop0");
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&written_to_relays_tun).unwrap()[0]["stats64"]["rx"]["packets"],
        0
    );
}

fn the_commands_describe_the_mesh() {
    require_root();
    let lab = Lab::up("chain:4");
    let status = lab.ask(1, "status");
    assert_eq!(status["name"], json!("n1"));
    assert_eq!(status["addresses"], json!(["10.44.0.1/16", "fd44::1/64"]));
    assert_eq!(status["exit"], json!(null));

    let neighbor = lab.ask(1, "neighbors")[0].clone();
    let expected = json!({"name": "n2", "address": "10.44.0.2", "endpoint": "198.18.0.3:6980", "symmetric": true, "mpr": true, "mpr_selector": false});
    assert!(
        expected.as_object().unwrap().iter().all(|(field, value)| neighbor[field] == *value),
        "{neighbor}"
    );
    assert!(neighbor["rtt_ms"].as_f64().unwrap() > 0.0);
    assert!(neighbor["loss"].is_f64());

    let routes = lab.ask(1, "routes");
    for destination in ["10.44.0.4/32", "fd44::4/128"] {
        let route =
            routes.as_array().unwrap().iter().find(|route| route["destination"] == destination).unwrap();
        assert_eq!(route["next_hop"], json!("10.44.0.2"));
        assert_eq!(route["hops"], json!(3));
        assert!(route["cost"].is_f64());
    }
    let topology = lab.ask(1, "topology");
    assert_eq!(topology["type"], json!("NetworkGraph"));
    assert_eq!(topology["nodes"][3]["label"], json!("n4"));
    assert_eq!(topology["links"].as_array().unwrap().len(), 3);
    for command in ["status", "neighbors", "routes", "topology"] {
        assert!(lab.sh(2, &format!("tunhop {command}")).contains("10.44.0."));
    }
}

fn tshark_decodes_a_capture_with_nothing_malformed() {
    require(&["tshark", "ping"]);
    let lab = Lab::up("chain:4 --no-start");
    let _first = lab.agent(1, "tunhop up");
    let mut capture = lab.spawn(1, "tunhop capture -w olsr.pcap");
    wait_until("the capture runs", || lab.path("olsr.pcap").exists());
    let _others = [
        lab.agent(2, "tunhop up"),
        lab.agent(3, "tunhop up"),
        lab.agent(4, "tunhop up --announce 192.0.2.0/24,2001:db8::/32"),
    ];
    wait_until("n1 has the prefixes", || lab.ask(1, "routes").as_array().unwrap().len() == 8);
    lab.sh(1, "tunhop capture -w short.pcap --duration 2500ms");
    assert!(capture.stop(nix::sys::signal::SIGINT).success());

    // These are HELLO, TC, HNA and four of the types that docs/olsr.md adds.
    let types = lab.fields("olsr.pcap", "udp.port == 698", "olsr.message_type").join(",");
    assert!(
        ["1", "2", "4", "140", "141", "143", "144"]
            .iter()
            .all(|kind| types.split(',').any(|seen| seen == *kind)),
        "{types}"
    );
    assert_eq!(
        lab.fields("olsr.pcap", "!olsr || _ws.malformed || _ws.expert.severity >= warning", "frame.number"),
        [""; 0]
    );
    assert!(lab.fields("olsr.pcap", "olsr.message_type == 4", "olsr.network_addr")[0].contains("192.0.2.0"));
    assert!([1, 2, 4].iter().all(|kind| {
        !lab.fields("short.pcap", &format!("olsr.message_type == {kind}"), "frame.number").is_empty()
    }));
}

fn a_mesh_of_ipv6_only_runs_on_an_ipv6_underlay_with_the_rfcs_timers() {
    require(&["ping"]);
    let lab = Lab::up(
        "chain:4 --no-start --set routing.timers=rfc --set routing.hello_interval=300ms --set routing.tc_interval=1s",
    );
    let _agents = [1, 2, 3, 4].map(|node: usize| {
        lab.agent(
            node,
            &format!("tunhop up --address fd44::{node}/64 --peer fd98:{}::2", node.saturating_sub(2)),
        )
    });
    lab.wait_for_ping(1, "fd44::4");
    assert_eq!(lab.ask(1, "neighbors")[0]["endpoint"], "[fd98::3]:6980");
    assert_eq!(lab.ask(1, "routes")[2]["next_hop"], "fd44::2");
}

fn a_packet_with_no_route_gets_an_icmp_error() {
    require(&["ping"]);
    let lab = Lab::up("chain:2");
    assert!(lab.sh(1, "ping -c1 -W20 10.44.9.9 || true").contains("Destination Host Unreachable"));
    assert!(lab.sh(1, "ping -c1 -W20 fd44::99 || true").contains("Address unreachable"));
    assert_eq!(lab.drops(1, "no_route"), 2);
}

fn a_packet_larger_than_the_mtu_arrives_or_gets_its_icmp_error() {
    require(&["ip", "ping"]);
    let lab = Lab::up("chain:3");
    let assert_arrives = |(own, other): (&str, &str)| {
        let sender = udp_socket(&lab, 1, own);
        let receiver = udp_socket(&lab, 3, other);
        for size in [1344, 1364, 1472, 9000] {
            sender.send_to(&vec![7; size], other).unwrap();
            assert_eq!(receive(&receiver), vec![7; size]);
        }
    };
    let pairs = [("10.44.0.1:0", "10.44.0.3:9"), ("[fd44::1]:0", "[fd44::3]:9")];
    for pair in pairs {
        assert_arrives(pair);
    }

    lab.sh(2, "ip link set to-n3 mtu 1280");
    lab.sh(3, "ip link set to-n2 mtu 1280");
    for pair in pairs {
        assert_arrives(pair);
    }
    transfer(connect(&lab, 1, 3, "10.44.0.3"), 5);

    lab.sh(
        1,
        "for host in 10.44.0.2 10.44.0.3 fd44::3; do ip route add $host dev tunhop0 mtu lock 1500; done",
    );
    assert!(lab.sh(1, "ping -c1 -W20 -M do -s 1472 10.44.0.3 || true").contains("mtu = 1392"));
    assert!(lab.sh(1, "ping -c1 -W20 -M do -s 1452 fd44::3 || true").contains("mtu=1392"));
    assert!(lab.pings(1, "-M dont -s 1472 10.44.0.2"));
}
