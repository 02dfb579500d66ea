//! `gateways.install_routes`, and gateways that leave forwarding to their kernel.

use nix::sys::signal::{SIGKILL, SIGTERM};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        routes_lead_to_the_exit_leak_nothing_without_one_and_are_removed_even_after_a_crash,
        a_prefix_that_covers_a_peers_endpoint_does_not_swallow_the_overlay,
        the_lan_and_the_containers_keep_working_beside_an_exit,
        two_gateways_to_the_lan_that_they_sit_on_each_use_it_directly,
        two_sites_are_joined_with_their_own_addresses,
    ]
}

const INSTALL: &str = "--install-routes --exit auto";

fn routes_lead_to_the_exit_leak_nothing_without_one_and_are_removed_even_after_a_crash() {
    require(&["setpriv", "curl", "busybox", "dnsmasq", "nft"]);
    let net = Internet::new();
    net.sh(CLIENT, "ip route add default via 198.18.0.11");
    let before = net.kernel_state();
    let _relay = net.start(2, "--no-tun");
    let mut gateway = net.start(3, EXIT);
    let mut client = net.start_as("", CLIENT, INSTALL);
    net.wait_for_exit(Some("n3"));
    assert!(net.client("curl -sS -4 www.example.test/cgi-bin/ip").contains(VIA_N3));
    assert_eq!(net.client("curl -sS v6.example.test"), "hello\n");
    assert!(net.sh(CLIENT, "ip route show table main default").contains("via 198.18.0.11"));

    gateway.stop(SIGTERM);
    net.wait_for_exit(None);
    assert!(net.sh(CLIENT, &format!("ip route get {SERVER_V4}")).contains("dev tunhop0"));
    client.stop(SIGTERM);
    assert_eq!(net.kernel_state(), before);

    net.start_as("", CLIENT, INSTALL).stop(SIGKILL);
    wait_until("the helper has cleaned up", || net.kernel_state() == before);

    net.start_as("", CLIENT, INSTALL).kill_with_helper();
    assert_ne!(net.kernel_state(), before);
    net.start_as("", CLIENT, "--listen 7000").stop(SIGTERM);
    assert_eq!(net.kernel_state(), before);
}

fn a_prefix_that_covers_a_peers_endpoint_does_not_swallow_the_overlay() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    lab.sh(2, "ip address add 203.0.113.2 dev lo");
    lab.sh(1, "ip route add default via 198.18.0.3");
    let _agents = [
        lab.agent(2, "tunhop up --peer '' --announce 203.0.113.0/24,0.0.0.0/0"),
        lab.agent(1, &format!("tunhop up --peer 203.0.113.2 {INSTALL}")),
    ];
    wait_until("the subnet is routed", || {
        lab.sh(1, "ip route show table 6980").contains("203.0.113.0/24 dev tunhop0")
    });
    transfer(connect(&lab, 1, 2, "203.0.113.2"), 20);
    assert_eq!(lab.drops(1, "overlay_loop"), 0);
    assert_eq!(lab.ask(1, "neighbors")[0]["endpoint"].as_str(), Some("203.0.113.2:6980"));

    // A route of the user's own is beyond the rules' reach, and must not cause a storm either.
    lab.sh(1, "ip route add 203.0.113.2 dev tunhop0");
    wait_until("the loop is counted", || lab.drops(1, "overlay_loop") > 0);
}

fn the_lan_and_the_containers_keep_working_beside_an_exit() {
    require(&["setpriv", "ping", "busybox", "dnsmasq", "nft"]);
    let net = Internet::new();
    // n6 plays a container behind the client's masquerade, and also its LAN.
    net.sh(CLIENT, "ip address add 172.17.0.1/16 dev to-n6; echo 1 > /proc/sys/net/ipv4/ip_forward
        nft 'add table nat; add chain nat out { type nat hook postrouting priority 100; }; add rule nat out ip saddr 172.17.0.0/16 oif != to-n6 masquerade'");
    net.sh(6, "ip address add 172.17.0.2/16 dev to-n1; ip route add default via 172.17.0.1");
    let _agents = [net.start(2, "--no-tun"), net.start(3, EXIT), net.start_as("", CLIENT, INSTALL)];
    net.wait_for_exit(Some("n3"));
    for (from, to, address) in
        [(6, INTERNET, SERVER_V4), (CLIENT, 6, "172.17.0.2"), (CLIENT, 6, "198.18.0.11")]
    {
        let (client, server) = connect(&net, from, to, address);
        transfer_both_ways(client, server, 30);
    }
}

fn two_gateways_to_the_lan_that_they_sit_on_each_use_it_directly() {
    require(&["curl", "busybox"]);
    // n1 and n3 are on n2's LAN, and linked to each other.
    let lab = Lab::up("ring:3 --no-start");
    lab.sh(2, "ip link add lan type bridge; ip link set to-n1 master lan; ip link set to-n3 master lan; ip address add 192.168.1.2/24 dev lan; ip link set lan up
        mkdir www; echo hello > www/index.html");
    let _server = lab.spawn(2, "busybox httpd -f -p 80 -h www");
    let _agents = [1, 3].map(|node| {
        lab.sh(node, &format!("ip address add 192.168.1.{node}/24 dev to-n2"));
        lab.agent(node, "tunhop up --announce 192.168.1.0/24 --install-routes --proxy 1080")
    });
    lab.wait_for_ping(1, "10.44.0.3");
    for node in [1, 3] {
        for command in ["curl", "curl -x socks5h://127.0.0.1:1080", "tunhop exec -- curl"] {
            lab.sh(node, &format!("{command} -sSf --retry 5 --retry-all-errors 192.168.1.2"));
        }
        assert!(
            !lab.sh(node, "tunhop routes; ip route show table all")
                .lines()
                .any(|route| route.contains("192.168.1.0/24") && !route.contains("to-n2"))
        );
    }
}

fn two_sites_are_joined_with_their_own_addresses() {
    require(&["ping"]);
    // n1 and n4 are ordinary hosts behind the gateways n2 and n3.
    let lab = Lab::up("chain:4 --no-start");
    let sites = [(1, 2, 1), (4, 3, 2)].map(|(host, gateway, site)| {
        lab.sh(host, &format!("ip address add 192.168.{site}.2/24 dev to-n{gateway}; ip route add default via 192.168.{site}.1"));
        lab.sh(gateway, &format!("ip address add 192.168.{site}.1/24 dev to-n{host}; echo 1 > /proc/sys/net/ipv4/ip_forward"));
        lab.agent(gateway, &format!("tunhop up --announce 192.168.{site}.0/24 --set announce.via=kernel --install-routes"))
    });
    lab.wait_for_ping(1, "192.168.2.2");
    let (client, server) = connect(&lab, 1, 4, "192.168.2.2");
    assert_eq!(server.peer_addr().unwrap().ip().to_string(), "192.168.1.2");
    transfer((client, server), 30);
    drop(sites);
}
