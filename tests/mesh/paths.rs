//! Several paths to one neighbour, and what traffic does when one of them fails.

use nix::sys::signal::{SIGCONT, SIGSTOP};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        traffic_moves_to_a_cable_that_is_plugged_in_and_back_when_it_is_cut,
        a_second_uplink_takes_over_from_one_that_goes_silent,
        copies_go_round_a_silent_link_in_a_ring_and_none_is_delivered_twice,
        a_short_stall_changes_no_exit_and_breaks_no_connection,
        full_packets_cross_a_route_with_a_small_mtu_where_fragments_are_filtered,
        a_link_takes_no_second_path_through_another_mesh,
    ]
}

/// Starts a ping from n1 at 50 Hz, and waits until it is answered.
fn keep_pinging(lab: &Lab, target: &str) -> Background {
    let ping = lab.spawn(1, &format!("ping -i 0.02 -w 120 {target}"));
    ping.wait_for_log("bytes from");
    ping
}

fn wait_for_more_replies(ping: &Background) {
    let replies = || ping.log().matches("bytes from").count();
    let before = replies();
    wait_until("the ping goes on", || replies() > before + 20);
}

fn traffic_moves_to_a_cable_that_is_plugged_in_and_back_when_it_is_cut() {
    require(&["nft", "ping"]);
    // The link between n1 and n3 is the Wi-Fi. The cable leads through the switch n2.
    let lab = Lab::of_links(
        3,
        &[(1, 3), (1, 2), (2, 3)],
        "--set discovery.lan=true --set discovery.direct_paths=true --set peers=",
    );
    lab.sh(2, "ip link add lan up type bridge; ip link set to-n1 master lan; ip link set to-n3 master lan");
    for node in [1, 3] {
        lab.sh(node, "ip link set to-n2 down; ip address flush dev to-n2");
    }
    lab.run("delay n1 n3 15ms");
    let agents = [1, 3].map(|node| lab.agent(node, "tunhop up"));
    lab.wait_for_ping(1, "10.44.0.3");
    let ping = keep_pinging(&lab, "10.44.0.3");
    let is_on_cable =
        |node, name| lab.link(node, name)["endpoint"].as_str().unwrap().starts_with("192.168.1.");

    for node in [1, 3] {
        lab.sh(node, &format!("ip address add 192.168.1.{node}/24 dev to-n2; ip link set to-n2 up"));
    }
    wait_until("both use the cable", || is_on_cable(1, "n3") && is_on_cable(3, "n1"));
    assert!(lab.link(1, "n3")["paths"].as_array().unwrap().len() >= 2);

    lab.sh(2, "ip link set to-n3 nomaster");
    wait_until("both use the Wi-Fi", || !is_on_cable(1, "n3") && !is_on_cable(3, "n1"));
    wait_for_more_replies(&ping);
    assert!(!agents[0].log().contains("link down"));
    assert!(!ping.log().contains("DUP"));
}

fn a_second_uplink_takes_over_from_one_that_goes_silent() {
    require(&["nft", "ping"]);
    // n1 has two providers, n2 and n3, which each pass only their own addresses on to the server n4.
    let lab = Lab::of_links(4, &[(1, 2), (1, 3), (2, 4), (3, 4)], "--set peers=");
    lab.sh(4, &format!("ip address add {SERVER_V4} dev lo"));
    for provider in [2, 3] {
        let customer = lab.address(1, provider);
        lab.sh(1, &format!("ip route add default via {} metric {provider}", lab.address(provider, 1)));
        lab.sh(
            provider,
            &format!(
                "echo 1 > /proc/sys/net/ipv4/ip_forward; ip route add default via {}",
                lab.address(4, provider)
            ),
        );
        lab.filter(provider, "forward", &format!("iif to-n1 ip saddr != {customer} drop"));
        lab.filter(provider, "postrouting", "oif to-n4 masquerade");
    }
    let _server = lab.agent(4, "tunhop up");
    let laptop = lab.agent(1, &format!("tunhop up --peer {SERVER_V4} --install-routes --exit auto"));
    lab.wait_for_ping(1, "10.44.0.4");
    let ping = keep_pinging(&lab, "10.44.0.4");
    for _ in 0..2 {
        wait_until("both uplinks are measured", || lab.link(1, "n4")["paths"].as_array().unwrap().len() == 2);
        let in_use = || if lab.link(1, "n4")["paths"][0]["local"] == lab.address(1, 2) { 2 } else { 3 };
        let failing = in_use();
        lab.run(&format!("cut n{failing} n4"));
        wait_until("the other takes over", || in_use() != failing);
        wait_for_more_replies(&ping);
        lab.run(&format!("heal n{failing} n4"));
    }
    assert!(!laptop.log().contains("link down"));
    assert!(!ping.log().contains("DUP"));
}

fn copies_go_round_a_silent_link_in_a_ring_and_none_is_delivered_twice() {
    require(&["nft", "ping"]);
    let lab = Lab::up("ring:6");
    let ping = keep_pinging(&lab, "-s 1364 10.44.0.3");
    // The cut is one-way, so n2 takes its link for silent while its packets still cross it.
    lab.filter(2, "input", "iif to-n3 meta l4proto udp drop");
    wait_until("n3 has refused a copy", || lab.drops(3, "replayed") > 0);
    wait_for_more_replies(&ping);
    assert!(!ping.log().contains("DUP"));
}

fn a_short_stall_changes_no_exit_and_breaks_no_connection() {
    require(&["setpriv", "busybox", "dnsmasq", "ping"]);
    let net = Internet::new();
    let client = net.start_as("env TUNHOP_LOG=debug", CLIENT, "--exit auto --install-routes");
    let far_exit = [net.start(2, "--no-tun"), net.start_as("", 3, EXIT)];
    net.wait_for_exit(Some("n3"));
    let connection = connect(&net, CLIENT, INTERNET, SERVER_V4);
    let ping = keep_pinging(&net, SERVER_V4);
    let _near_exit = net.start(6, EXIT);
    wait_until("the nearer exit is there", || net.status(CLIENT)["reachable"] == 3);

    // First only the way to the exit stalls, and then all of the client's network.
    far_exit[0].signal(SIGSTOP);
    client.wait_for_log("link down to n2");
    far_exit[0].signal(SIGCONT);
    wait_for_more_replies(&ping);
    net.filter(CLIENT, "input", "iifname != tunhop0 drop");
    wait_until("the client is alone", || {
        net.status(CLIENT)["neighbors"] == 0 && net.status(CLIENT)["exit"].is_null()
    });
    net.sh(CLIENT, "nft delete table inet t");
    net.wait_for_ping(CLIENT, SERVER_V4);

    transfer(connection, 5);
    assert!(!client.log().contains("prefix=0.0.0.0/0 gateway=n6"));
}

fn full_packets_cross_a_route_with_a_small_mtu_where_fragments_are_filtered() {
    require(&["nft", "ping"]);
    let lab = Lab::up("chain:2 --no-start");
    for (node, other) in [(1, 2), (2, 1)] {
        lab.sh(node, &format!("ip route replace 198.18.0.0/29 dev to-n{other} mtu 1300"));
        lab.filter(node, "prerouting", "ip frag-off & 0x3fff != 0 drop");
    }
    let _agents = [1, 2].map(|node| lab.agent(node, "tunhop up"));
    wait_until("the size is found", || lab.link(1, "n2")["mtu"] == 1232 && lab.link(2, "n1")["mtu"] == 1232);
    lab.wait_for_ping(1, "-M do -s 1364 10.44.0.2");
    transfer(connect(&lab, 1, 2, "10.44.0.2"), 10);
    assert!(lab.sh(1, "tunhop doctor --json").contains("takes only 1232 bytes"));
}

fn a_link_takes_no_second_path_through_another_mesh() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start --set discovery.direct_paths=true");
    lab.sh(1, "tunhop secret > other.secret");
    let mut agents = Vec::new();
    for node in [1, 2] {
        agents.push(lab.agent(node, "tunhop up"));
        let identity = format!(
            "--secret-file other.secret --state-dir other{node} --name n{node} --address 10.45.0.{node}/24"
        );
        let place =
            format!("--listen 7000 --peer 198.18.0.2:7000 --tun-name other0 --socket other{node}.sock");
        agents.push(lab.agent(node, &format!("TUNHOP_CONFIG= tunhop up {identity} {place}")));
    }
    lab.wait_for_ping(1, "10.45.0.2");
    let mut tries = lab.capture(2, "tries.pcap", "-i other0 -c 1 udp port 6980");
    let _ping = keep_pinging(&lab, "10.44.0.2");
    lab.sh(1, "ip address add 192.0.2.1/32 dev lo");
    assert!(tries.wait().success());
    wait_until("the path by IPv6 is found", || lab.link(1, "n2")["paths"].as_array().unwrap().len() >= 2);
    for (node, name) in [(1, "n2"), (2, "n1")] {
        assert!(!lab.link(node, name)["paths"].to_string().contains("10.45."));
    }
}
