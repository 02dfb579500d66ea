//! A node on a host with other meshes, other services, many links or many routes.

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_host_is_in_two_meshes_with_a_subnet_each_and_an_overlap_is_told,
        a_second_node_cannot_take_the_tun_of_the_first,
        an_exit_on_port_443_carries_https,
        beacons_are_heard_on_a_lan_that_comes_after_many_containers,
        a_gateway_follows_its_uplink_in_a_large_routing_table_without_holding_that,
    ]
}

fn a_host_is_in_two_meshes_with_a_subnet_each_and_an_overlap_is_told() {
    require(&["ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let _first_mesh = [1, 2].map(|node| lab.agent(node, "tunhop up"));
    lab.sh(3, "tunhop secret > other.secret");
    let founder = |flags: &str| {
        let up = "TUNHOP_CONFIG= tunhop up --name founder --secret-file other.secret --state-dir founder --listen 7000";
        lab.agent(3, &format!("{up} {flags}"))
    };
    let second_node = |name: &str| {
        let socket = lab.path("second.sock");
        lab.agent(
            2,
            &format!("{} --listen 7000 --tun-name other0 --socket {}", from_state(name), socket.display()),
        )
    };

    let overlapping = founder("");
    lab.enlist(3, 2, "overlapping", "");
    let mut node = second_node("overlapping");
    node.wait_for_log(
        "the mesh's 10.44.0.0/16 overlaps 10.44.0.0/16 on tunhop0; give every member of the mesh a `subnet`",
    );
    wait_until("the first mesh's node tells of it too", || {
        lab.ask(2, "status")["warnings"].to_string().contains("on other0")
    });
    node.stop(nix::sys::signal::SIGTERM);
    drop(overlapping);
    wait_until("the overlap is over", || lab.ask(2, "status")["warnings"] == serde_json::json!([]));

    let _founder = founder("--set subnet=10.45.0.0/24");
    let address = lab.enlist(3, 2, "apart", "");
    assert!(address.starts_with("10.45.0."), "{address}");
    assert!(lab.sh(2, "TUNHOP_CONFIG= tunhop check --state-dir apart").contains("subnet: 10.45.0.0/24"));
    let _node = second_node("apart");
    lab.wait_for_ping(3, &address);
    lab.wait_for_ping(1, "10.44.0.2");

    lab.sh(2, "ip route add 10.0.0.0/8 via 198.18.0.2 table 7");
    wait_until("a covering route counts", || {
        lab.ask(2, "status")["warnings"].to_string().contains("10.0.0.0/8 on to-n1")
    });
}

fn a_second_node_cannot_take_the_tun_of_the_first() {
    require_root();
    let lab = Lab::up("chain:1 --no-start --set threads=2");
    let _first = lab.agent(1, "tunhop up");
    let second = "timeout 20 tunhop up --listen 7000 --state-dir second --socket second.sock";
    assert!(fail(&mut lab.command(1, second), 1).contains("another device or node has that name"));
}

fn an_exit_on_port_443_carries_https() {
    require(&["setpriv", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let _agents = [
        net.start_as("", 3, &format!("{EXIT} --listen 443")),
        net.start_as("", 2, "--listen 443 --peer 198.18.0.19:443 --install-routes --exit auto"),
    ];
    let listener = net.within(INTERNET, || std::net::TcpListener::bind((SERVER_V4, 443)).unwrap());
    let address = listener.local_addr().unwrap();
    wait_until("it has an exit", || net.status(2)["exit"] == "n3");
    let client = net.within(2, || std::net::TcpStream::connect_timeout(&address, PATIENCE).unwrap());
    transfer((accept(&listener), client), 5);

    let [server, client] = [(INTERNET, format!("{SERVER_V4}:443")), (2, "0.0.0.0:0".into())]
        .map(|(node, address)| udp_socket(&net, node, &address));
    client.send_to(b"question", address).unwrap();
    server.send_to(b"answer", server.peek_from(&mut [0; 8]).unwrap().1).unwrap();
    assert_eq!(receive(&client), b"answer");
}

fn beacons_are_heard_on_a_lan_that_comes_after_many_containers() {
    require(&["ping"]);
    let lab =
        Lab::up("chain:2 --no-start --set discovery.lan=true --set discovery.direct_paths=true --set peers=");
    let containers = "for n in $(seq 30); do ip link add br$n up type veth peer name c$n; ip link set c$n up; ip address add 172.17.$n.1/24 dev br$n; done";
    for (node, via) in [(1, 3), (2, 2)] {
        lab.sh(node, &format!("{containers}; ip route add default via 198.18.0.{via}"));
    }
    let _agents = [1, 2].map(|node| lab.agent(node, "tunhop up"));
    lab.wait_for_ping(1, "10.44.0.2");
    assert_eq!(lab.ask(1, "invite guest")["peers"][0], "198.18.0.2:6980");
}

fn a_gateway_follows_its_uplink_in_a_large_routing_table_without_holding_that() {
    require_root();
    let lab = Lab::up("chain:2 --no-start");
    let routes = (0..100_000).map(|n| {
        format!("route add 100.{}.{}.{}/32 via 198.18.0.3\n", 64 + (n >> 16), n >> 8 & 255, n & 255)
    });
    std::fs::write(lab.path("routes"), routes.collect::<String>()).unwrap();
    // A node that has never seen a default route announces both prefixes, and so could miss a
    // short-lived one.
    lab.sh(1, "ip route add default via 198.18.0.3");
    let agent = lab.agent(1, "tunhop up --announce 0.0.0.0/0,192.168.7.0/24");
    let peak_kb = || -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", agent.pid())).unwrap();
        status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    };
    let withdraw_and_announce = || {
        for (verb, announced) in [("delete", 0), ("add", 2), ("delete", 0), ("add", 2)] {
            lab.sh(1, &format!("ip route {verb} default via 198.18.0.3"));
            wait_until("it follows", || {
                lab.ask(1, "status")["announced"].as_array().unwrap().len() == announced
            });
        }
    };
    withdraw_and_announce();
    let before = peak_kb();
    lab.sh(1, "ip -batch routes");
    withdraw_and_announce();
    // Holding the table takes 30 MB.
    assert!(peak_kb() < before + 5000, "{before} kB became {}", peak_kb());
}
