//! A node beside the firewalls and reverse-path filters that distributions set up.

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        an_exit_works_behind_strict_reverse_path_filters_and_a_closed_firewall,
        the_doctor_names_the_port_of_the_beacons,
    ]
}

/// This drops what ufw and firewalld do by default, and has the reverse-path filter of firewalld and NixOS.
const STRICT: &str = "table inet distribution {
    chain reverse_path { type filter hook prerouting priority mangle + 10
        icmpv6 type { nd-router-advert, nd-neighbor-solicit, nd-neighbor-advert } accept
        fib saddr . mark . iif oif missing drop; }
    chain input { type filter hook input priority filter; policy drop
        ct state established,related accept; iif lo accept; meta l4proto ipv6-icmp accept; }
    chain forward { type filter hook forward priority filter; policy drop; }
}";

fn an_exit_works_behind_strict_reverse_path_filters_and_a_closed_firewall() {
    require(&["nft"]);
    // The client n1 reaches the exit n3 by its default route, through the router n2.
    let lab = Lab::up("chain:3 --no-start");
    lab.sh(1, "ip route add default via 198.18.0.3; ip route add default via fd98::3; echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter");
    lab.sh(2, "cd /proc/sys/net; echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding; ip route add 2001:db8::3 via fd98:1::3");
    lab.sh(3, "ip route add default via 198.18.0.10; ip route add default via fd98:1::2");
    lab.sh(3, &format!("ip address add 2001:db8::3 dev lo; ip address add {SERVER_V4} dev lo"));
    std::fs::write(lab.path("strict.nft"), STRICT).unwrap();
    lab.sh(1, "nft -f strict.nft");
    let _exit = lab.agent(3, &format!("tunhop up --peer '' {EXIT}"));
    for (peer, kill_switch) in [("198.18.0.11", false), ("2001:db8::3", true)] {
        let flags =
            format!("--install-routes --exit auto --peer {peer} --set gateways.kill_switch={kill_switch}");
        let _client = lab.agent(1, &format!("tunhop up {flags}"));
        wait_until("it has an exit", || lab.ask(1, "status")["exit"] == "n3");
        transfer(connect(&lab, 1, 3, SERVER_V4), 5);
        assert_eq!(lab.link(1, "n3")["transport"], "udp");
    }
}

fn the_doctor_names_the_port_of_the_beacons() {
    require(&["nft", "ping"]);
    let lab = Lab::up("chain:2 --no-start --set discovery.lan=true --set peers=");
    let admit = |ports: &str| {
        for node in [1, 2] {
            lab.sh(node, "nft flush ruleset");
            lab.filter(node, "input", &format!("udp dport != {ports} drop"));
        }
        [1, 2].map(|node| lab.agent(node, "tunhop up"))
    };
    let agents = admit("6980");
    assert!(lab.sh(1, "tunhop doctor --json").contains("UDP ports 6979 and 6980"));
    drop(agents);
    let _agents = admit("6979-6980");
    lab.wait_for_ping(1, "10.44.0.2");
}
