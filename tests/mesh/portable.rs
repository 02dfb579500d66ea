//! The tests of the portable back end, which run when `TUNHOP_PORTABLE` names a build that has it.

use nix::sys::signal::SIGTERM;

use crate::support::*;

/// These tests of the other files run on the portable back end too. Each is a prefix of names.
const CORE: &[&str] = &[
    "chain::",
    "commands::",
    "conflicts::a_newcomer",
    "conflicts::when_partitions",
    "diagnosis::ping_",
    "firewall::",
    "flood::a_flooded",
    "gateway::",
    "http::the_site",
    "lifecycle::",
    "members::an_invited",
    "members::a_kill",
    "members::a_misbehaving",
    "modes::gateways",
    "multicast::discovery::avahi",
    "nat::",
    "networks::",
    "offline::a_mesh",
    "paths::full_packets",
    "paths::traffic_moves",
    "rotation::a_rotation_loses",
    "stack::differential",
    "stack::endings::a_",
    "stack::udp_nat::a_socket",
    "stack::udp_nat::an_exposed",
    "threads::flows_stay",
    "traversal::port_mapping::each",
    "traversal::table::the_table",
    "underlay::",
    "wiping::",
];

/// These of them need `exec`, keepalives that cross a gateway, or the remedies of the back end for Linux.
const LINUX_ONLY: &[&str] = &[
    "gateway::a_node_without_a_tun",
    "lifecycle::a_tun_that_cannot_be_opened",
    "stack::differential::every_path_agrees_with_the_kernel_over_a_bad_link",
];

/// Returns the core of `all` tests, and those of this file.
pub fn tests(mut all: Vec<Trial>) -> Vec<Trial> {
    for prefix in CORE.iter().chain(LINUX_ONLY) {
        assert!(all.iter().any(|test| test.name().starts_with(prefix)), "no test starts with {prefix}");
    }
    let is_among =
        |prefixes: &[&str], test: &Trial| prefixes.iter().any(|prefix| test.name().starts_with(prefix));
    all.retain(|test| is_among(CORE, test) && !is_among(LINUX_ONLY, test));
    all.extend(tests![
        what_is_lacking_says_so_in_one_line,
        the_tun_is_mended_and_a_deleted_one_ends_the_node,
        members_names_are_in_the_hosts_file_while_the_node_runs,
        a_detached_node_is_found_by_its_folder_and_a_copy_of_that_is_not,
        a_slow_link_keeps_its_neighbor_and_other_flows_under_a_flood,
    ]);
    all
}

fn what_is_lacking_says_so_in_one_line() {
    let folder = tempfile::tempdir().unwrap();
    for (command, status, alternative) in [
        ("lab up ring:3", 1, "tunhop sim run"),
        ("lab --help", 1, "tunhop sim run"),
        ("demo", 1, "tunhop sim run"),
        ("exec -- true", 1, "proxy"),
        ("check --install-routes", 2, "proxy"),
        ("check --exit auto --set gateways.all_traffic=true", 2, "proxy"),
        ("check --set plain_olsr.interfaces=eth0", 2, "Linux member"),
        ("check --set names=resolved", 2, "hosts"),
    ] {
        let error = fail(shell(&format!("tunhop {command}")).env("TUNHOP_STATE_DIR", folder.path()), status);
        assert_eq!(error.lines().count(), 1, "{command}: {error}");
        assert!(error.contains("tunhop for the portable back end has no"), "{command}: {error}");
        assert!(error.contains(alternative), "{command}: {error}");
    }
}

fn the_tun_is_mended_and_a_deleted_one_ends_the_node() {
    require(&["ip", "ping"]);
    let lab = Lab::up("chain:2 --no-start");
    let mut agent = lab.agent(1, "tunhop up");
    let _other = lab.agent(2, "tunhop up");
    for damage in ["ip address flush tunhop0", "ip link set tunhop0 down", "ip link set tunhop0 mtu 1280"] {
        lab.wait_for_ping(1, "10.44.0.2");
        lab.sh(1, damage);
        lab.wait_for_ping(1, "-M do -s 1364 10.44.0.2");
        lab.wait_for_ping(1, "fd44::2");
    }
    agent.wait_for_log("it has been restored");

    lab.sh(1, "ip link delete tunhop0");
    assert_eq!(agent.wait().code(), Some(1));
    assert!(agent.log().contains("the TUN device is gone"));
}

fn members_names_are_in_the_hosts_file_while_the_node_runs() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    let before = lab.sh(1, "cat /etc/hosts");
    let mut agent = lab.agent(1, "tunhop up --set names=hosts");
    let _other = lab.agent(2, "tunhop up --name printer");
    lab.wait_for_ping(1, "printer");
    assert!(agent.stop(SIGTERM).success());
    assert_eq!(lab.sh(1, "cat /etc/hosts"), before);
}

fn a_detached_node_is_found_by_its_folder_and_a_copy_of_that_is_not() {
    require_root();
    let lab = Lab::up("chain:2 --no-start");
    lab.sh(1, "tunhop up --detach --state-dir own; cp -r own copy");
    assert!(lab.sh(1, "tunhop logs --state-dir own").contains("is up as"));
    assert!(lab.sh(1, "tunhop down --state-dir copy").contains("No node is running"));
    assert!(lab.sh(1, "rm $TUNHOP_SOCKET; tunhop down --state-dir own").contains("has stopped"));
    assert!(lab.sh(1, "tunhop init --state-dir 'my mesh'").contains("/my mesh\"`."));
    lab.sh(1, "tunhop leave --yes --state-dir own");
    assert!(!lab.path("own").exists());
}

fn a_slow_link_keeps_its_neighbor_and_other_flows_under_a_flood() {
    require(&["tc", "iperf3", "ping"]);
    let lab = Lab::up("chain:2");
    lab.sh(1, "tc qdisc add dev to-n2 root tbf rate 5mbit burst 16k limit 10m");
    let _server = lab.spawn(2, "iperf3 --server --one-off");
    wait_until("the server listens", || !lab.sh(2, "ss -Hltn sport 5201").is_empty());
    let _flood = lab.spawn(1, "iperf3 --client 10.44.0.2 --udp --bitrate 50M --length 1200 --time 60");
    wait_until("the link is full", || lab.ask(1, "status")["full_links"] != serde_json::json!([]));

    assert!(lab.sh(1, "ping -c 20 -i 0.2 -W 20 10.44.0.2").contains(" 0% packet loss"));
    assert!(!lab.run("logs n1").contains("link down"));
    assert_eq!(lab.link(1, "n2")["handshakes"], 1);
}
