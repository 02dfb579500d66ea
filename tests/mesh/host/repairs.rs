//! What becomes of the TUN, the helper and the state folder when others interfere.

use nix::sys::signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM, kill};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_tun_that_is_renamed_or_deleted_comes_back_with_its_queues_and_connections,
        the_host_is_mended_while_the_agent_is_frozen,
        without_its_helper_a_node_says_so_and_stops_only_if_it_guards_routes,
        systemd_networkd_leaves_the_rules_and_routes_alone,
        a_node_runs_and_installs_routes_from_a_read_only_state_folder,
    ]
}

fn a_tun_that_is_renamed_or_deleted_comes_back_with_its_queues_and_connections() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    let _other = lab.agent(2, "tunhop up");
    for flags in ["--set threads=3", "--set threads=1", "--set tun.offload=false"] {
        let mut agent = lab.agent(1, &format!("tunhop up {flags}"));
        lab.wait_for_ping(1, "10.44.0.2");
        let offloads = lab.ask(1, "status")["offloads"].clone();
        for change in ["ip link set tunhop0 down name other", "ip link delete tunhop0"] {
            let (client, server) = connect(&lab, 1, 2, "10.44.0.2");
            lab.sh(1, change);
            lab.wait_for_ping(1, "-I tunhop0 fd44::2");
            transfer_both_ways(client, server, 10);
        }
        assert_eq!(lab.ask(1, "status")["offloads"], offloads);
        assert!(agent.log().contains("the TUN device has been deleted"));
        assert!(agent.stop(SIGTERM).success());
    }
}

fn the_host_is_mended_while_the_agent_is_frozen() {
    require_root();
    let lab = Lab::up("chain:1 --no-start");
    let agent = lab.agent(1, "tunhop up --install-routes --exit auto");
    agent.signal(SIGSTOP);
    lab.sh(1, "ip rule delete priority 6983");
    wait_until("the rule is back", || lab.sh(1, "ip rule").contains("6983:"));
    agent.signal(SIGCONT);
    agent.wait_for_log("had to add an IPv4 rule of priority 6983");
}

fn without_its_helper_a_node_says_so_and_stops_only_if_it_guards_routes() {
    require_root();
    let lab = Lab::up("chain:2 --no-start");
    let agents = [(1, ""), (2, "--install-routes --exit auto")]
        .map(|(node, flags)| lab.agent(node, &format!("tunhop up {flags}")));
    for agent in &agents {
        kill(agent.helper(), SIGKILL).unwrap();
        agent.wait_for_log("the privileged helper has gone");
    }
    let [mut running, mut guarding] = agents;
    assert_eq!(lab.ask(1, "status")["host_faults"].as_array().unwrap().len(), 1);
    assert_eq!(guarding.wait().code(), Some(1));
    assert!(lab.sh(2, "ip route show table 6980").contains("unreachable default"));

    // Only the helper can make a TUN anew.
    lab.sh(1, "ip link delete tunhop0");
    assert_eq!(running.wait().code(), Some(1));
    assert!(running.log().contains("the TUN device is gone"));
}

fn systemd_networkd_leaves_the_rules_and_routes_alone() {
    const NETWORKD: &str = "/lib/systemd/systemd-networkd";
    require(&[NETWORKD, "unshare"]);
    let lab = Lab::up("chain:2 --no-start");
    let agent = lab.agent(1, "tunhop up --install-routes --exit auto");
    lab.sh(
        1,
        "ip rule add priority 100 from 192.0.2.1 lookup 100; ip route add throw 192.0.2.0/24 table 100",
    );
    lab.sh(1, r"mkdir network; printf '[Match]\nName=lan0\n[Network]\nAddress=192.168.7.1/24\n' > network/lan.network; chmod -R a+rX network");
    // With /sys read-only it does not wait for udev, and with a /run of its own it finds no bus.
    let isolate = "mount --bind network /etc/systemd/network; mount -t sysfs -o ro none /sys; mount -t tmpfs none /run; mkdir /run/systemd";
    let networkd =
        lab.spawn(1, &format!("SYSTEMD_LOG_TARGET=console unshare -m sh -ec '{isolate}; exec {NETWORKD}'"));
    networkd.wait_for_log("Enumeration completed");
    // It removes what it does not know whenever it configures a link.
    lab.sh(1, "ip link add lan0 type veth peer name lan1; ip link set lan1 up");
    wait_until("it has removed what is unprotected", || {
        !lab.sh(1, "ip rule; ip route show table all").contains("192.0.2.")
    });
    // Repairs are logged in order, so any that networkd has caused come before this one.
    lab.sh(1, "ip link set tunhop0 mtu 1300");
    agent.wait_for_log("had to set tunhop0 up");
    assert_eq!(agent.log().matches("had to").count(), 1);
    assert!(!agent.log().contains("priority"));
}

fn a_node_runs_and_installs_routes_from_a_read_only_state_folder() {
    require(&["unshare", "ping"]);
    let lab = Lab::up("chain:2 --no-start --set discovery.direct_paths=true");
    let _other = lab.agent(2, "tunhop up --announce 192.0.2.0/24");
    lab.sh(1, "tunhop key --state-dir state");
    let before = lab.sh(1, "ip rule");
    let up = "unshare -m sh -ec 'mount --bind -o ro state state; exec tunhop up --state-dir state --install-routes'";
    let mut agent = lab.agent(1, up);
    wait_until("the subnet is routed", || {
        lab.sh(1, "ip route show table 6980").contains("192.0.2.0/24 dev tunhop0")
    });
    agent.wait_for_log("cannot save the members' endpoints");
    lab.wait_for_ping(1, "10.44.0.2");

    // The next start finds what a crash has left, although no file tells of it.
    agent.kill_with_helper();
    lab.agent(1, "tunhop up --state-dir state").stop(SIGTERM);
    assert_eq!(lab.sh(1, "ip rule"), before);
}
