//! Bad links, changing addresses, blocked UDP, and finding members.

use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_transfer_survives_a_silent_link_a_dead_interface_and_a_stopped_relay,
        a_clean_path_beats_a_lossy_link_and_a_faster_path_a_slower,
        either_end_can_change_its_address_during_a_transfer,
        a_node_that_slept_longer_than_its_keys_last_comes_back,
        a_node_that_is_short_of_processor_time_keeps_its_links_and_their_costs,
        bulk_tcp_and_ipv6_cross_a_path_that_silently_drops_datagrams_above_1124_bytes,
        tcp_carries_a_link_while_udp_is_blocked_and_then_udp_does_again,
        a_peers_name_is_resolved_again_and_its_last_good_answer_is_kept,
        members_on_one_lan_need_only_the_secret_and_strangers_are_not_found,
        the_mesh_outlives_the_peer_that_it_was_joined_through_even_across_a_restart,
    ]
}

/// Runs `act` while a transfer over `connection` is under way, and asserts that all of it arrives.
fn during_a_transfer(connection: (std::net::TcpStream, std::net::TcpStream), act: impl FnOnce()) {
    use std::io::{Read, Write};
    let (mut sender, mut receiver) = connection;
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    let is_over = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        let moving = scope.spawn(|| {
            let start = std::time::Instant::now();
            let mut block = [0; 30_000];
            for number in (0..=u8::MAX).cycle() {
                let was_over =
                    is_over.load(std::sync::atomic::Ordering::Relaxed) || start.elapsed() > PATIENCE * 2;
                sender.write_all(&[number; 30_000]).unwrap();
                receiver.read_exact(&mut block).unwrap();
                assert_eq!(block, [number; 30_000]);
                if was_over {
                    return;
                }
            }
        });
        act();
        is_over.store(true, std::sync::atomic::Ordering::Relaxed);
        moving.join().unwrap();
    });
}

fn a_transfer_survives_a_silent_link_a_dead_interface_and_a_stopped_relay() {
    require(&["nft", "ip"]);
    let lab = Lab::up("ring:6");
    during_a_transfer(connect(&lab, 1, 3, "10.44.0.3"), || {
        let goes_via = |name: &str| {
            wait_until(&format!("the route is through {name}"), || lab.next_hop(1, "n3") == name)
        };
        lab.filter(2, "input", "iif to-n3 drop");
        goes_via("n6");
        lab.sh(2, "nft flush ruleset");
        goes_via("n2");
        lab.sh(2, "ip link set to-n3 down");
        goes_via("n6");
        lab.sh(2, "ip link set to-n3 up");
        goes_via("n2");
        lab.run("stop n2");
        goes_via("n6");
    });
}

fn a_clean_path_beats_a_lossy_link_and_a_faster_path_a_slower() {
    require(&["nft", "ping"]);
    let lab = Lab::up("ring:3");
    lab.filter(3, "input", "iif to-n1 numgen random mod 100 lt 60 drop");
    wait_until("the lossy link is measured and avoided", || {
        lab.works(1, "ping -c10 -i0.02 -W1 10.44.0.3")
            && lab.next_hop(1, "n3") == "n2"
            && lab.link(1, "n3")["loss"].as_f64() > Some(0.15)
    });

    let lab = Lab::up("ring:4");
    for (slow, fast) in [("n2", "n4"), ("n4", "n2")] {
        lab.run(&format!("heal n1 {fast}"));
        lab.run(&format!("delay n1 {slow} 30ms"));
        wait_until("the faster path wins", || {
            lab.pings(1, "10.44.0.3")
                && lab.next_hop(1, "n3") == fast
                && lab.link(1, slow)["cost"].as_f64() > Some(20.0)
        });
    }
}

fn either_end_can_change_its_address_during_a_transfer() {
    require(&["ip"]);
    let lab = Lab::up("chain:2");
    during_a_transfer(connect(&lab, 1, 2, "10.44.0.2"), || {
        for (node, other, old, new) in [(2, 1, 3, 4), (1, 2, 2, 5)] {
            lab.sh(node, &format!("ip address delete 198.18.0.{old}/29 dev to-n{other}; ip address add 198.18.0.{new}/29 dev to-n{other}"));
            wait_until("the link has moved", || {
                lab.link(other, &format!("n{node}"))["endpoint"] == format!("198.18.0.{new}:6980")
            });
        }
    });
}

fn a_node_that_slept_longer_than_its_keys_last_comes_back() {
    require(&["cc", "ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let agents = [1, 2, 3]
        .map(|node| lab.agent(node, &format!("{} FAULT_SLEEP=asleep{node} tunhop up", preload_faults())));
    lab.wait_for_ping(1, "10.44.0.3");
    agents[0].signal(SIGSTOP);
    agents[1].wait_for_log("link down to n1");
    lab.sh(1, "echo 28800 > asleep1");
    agents[0].signal(SIGCONT);
    agents[0].wait_for_log("awake again");
    lab.wait_for_ping(1, "10.44.0.3");
    lab.wait_for_ping(3, "10.44.0.1");
}

fn a_node_that_is_short_of_processor_time_keeps_its_links_and_their_costs() {
    require(&["ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let agents = [1, 2, 3].map(|node| lab.agent(node, "tunhop up"));
    lab.wait_for_ping(1, "10.44.0.3");
    // This lasts longer than a cost takes to follow a rise in the round trip.
    for _ in 0..80 {
        agents[1].signal(SIGSTOP);
        sleep(Duration::from_millis(400));
        agents[1].signal(SIGCONT);
        sleep(Duration::from_millis(10));
    }
    let link = lab.link(1, "n2");
    assert!(link["rtt_ms"].as_f64() > Some(40.0), "the replies were late: {link}");
    assert!(link["cost"].as_f64().unwrap() < 20.0, "{link}");
    for agent in &agents {
        assert!(!agent.log().contains("link down"));
    }
}

fn bulk_tcp_and_ipv6_cross_a_path_that_silently_drops_datagrams_above_1124_bytes() {
    require(&["nft", "ethtool", "ping"]);
    let lab = Lab::up("chain:3 --no-start");
    for (node, other) in [(1, 2), (2, 1)] {
        lab.sh(node, &format!("ethtool -K to-n{other} tx-udp-segmentation off"));
        lab.filter(node, "prerouting", &format!("iif to-n{other} meta length gt 1124 drop"));
    }
    let _agents = [1, 2, 3].map(|node| lab.agent(node, "tunhop up"));
    lab.wait_for_ping(1, "-s 1300 fd44::3");
    for (from, to, address) in [(1, 3, "10.44.0.3"), (3, 1, "fd44::1"), (1, 2, "fd44::2")] {
        transfer(connect(&lab, from, to, address), 20);
    }
    assert!(lab.link(1, "n2")["mtu"].as_u64().unwrap() < 1124);
    assert!(lab.sh(1, "ip link show tunhop0").contains("mtu 1392"));
}

fn tcp_carries_a_link_while_udp_is_blocked_and_then_udp_does_again() {
    require(&["nft", "ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let block = || lab.filter(1, "input", "iif to-n2 meta l4proto udp drop");
    let runs_on = |transport: &str| {
        wait_until(&format!("the link is {transport}"), || {
            lab.link(1, "n2")["transport"] == transport && lab.link(2, "n1")["transport"] == transport
        });
    };
    block();
    let _agents = [1, 2, 3].map(|node| lab.agent(node, "tunhop up"));
    lab.wait_for_ping(1, "10.44.0.3");
    runs_on("tcp");
    transfer(connect(&lab, 1, 3, "10.44.0.3"), 30);
    during_a_transfer(connect(&lab, 3, 1, "fd44::1"), || {
        lab.sh(1, "nft flush ruleset");
        runs_on("udp");
        block();
        runs_on("tcp");
    });

    let mut stranger = lab.within(3, || std::net::TcpStream::connect("198.18.0.10:6980").unwrap());
    std::io::Write::write_all(&mut stranger, &[[0, 70].as_slice(), &[0x10; 70]].concat()).unwrap();
    stranger.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(
        std::io::Read::read(&mut stranger, &mut [0]).unwrap_err().kind(),
        std::io::ErrorKind::ConnectionReset
    );
}

fn a_peers_name_is_resolved_again_and_its_last_good_answer_is_kept() {
    require(&["unshare", "ping"]);
    let lab = Lab::up("chain:2 --no-start");
    lab.sh(2, ": > hosts; echo 'hosts: files' > nsswitch.conf");
    let mut first = lab.agent(1, "tunhop up");
    let second = lab.agent(2, "unshare -m sh -ec 'for file in hosts nsswitch.conf; do mount --bind $file /etc/$file; done; exec tunhop up --peer hub.test'");
    second.wait_for_log("cannot resolve");
    lab.sh(2, "echo 198.18.0.2 hub.test > hosts");
    lab.wait_for_ping(2, "10.44.0.1");

    for (hosts, host) in [("", 2), ("198.18.0.5 hub.test", 5)] {
        first.stop(SIGTERM);
        lab.sh(2, &format!("echo {hosts} > hosts"));
        wait_until("the name has failed again", || second.log().matches("cannot resolve").count() == 2);
        lab.sh(1, &format!("ip -4 address flush dev to-n2; ip address add 198.18.0.{host}/29 dev to-n2"));
        first = lab.agent(1, "tunhop up");
        lab.wait_for_ping(2, "10.44.0.1");
    }
}

fn members_on_one_lan_need_only_the_secret_and_strangers_are_not_found() {
    require(&["ping"]);
    let lab = Lab::up("chain:4 --no-start --set discovery.lan=true --set peers=");
    for (node, other) in [(2, 3), (3, 2)] {
        lab.sh(node, &format!("ip -4 address flush dev to-n{other}"));
    }
    let stranger = lab.agent(4, "TUNHOP_SECRET=$(tunhop secret) tunhop up");
    let _members = [(1, 7000), (2, 6980), (3, 6980)]
        .map(|(node, port)| lab.agent(node, &format!("tunhop up --listen {port}")));
    lab.wait_for_ping(1, "10.44.0.3");
    assert_eq!(lab.link(2, "n1")["endpoint"], "198.18.0.2:7000");
    assert_eq!(lab.link(2, "n3")["endpoint"], "[fd98:1::3]:6980");
    assert!(!stranger.log().contains("link up"));
    assert_eq!(lab.drops(4, "stranger"), 0);
}

fn the_mesh_outlives_the_peer_that_it_was_joined_through_even_across_a_restart() {
    require(&["ping"]);
    let lab =
        Lab::up("ring:3 --no-start --set discovery.direct_paths=true --set peers=198.18.0.2,198.18.0.10");
    let [mut hub, mut second, mut third] = [1, 2, 3].map(|node| lab.agent(node, "tunhop up"));
    wait_until("n2 has a link to n3", || lab.link(2, "n3")["symmetric"] == true);
    hub.stop(SIGKILL);
    lab.wait_for_ping(2, "10.44.0.3");
    assert!(second.stop(SIGTERM).success());
    assert!(third.stop(SIGTERM).success());
    let _again = [2, 3].map(|node| lab.agent(node, "tunhop up"));
    lab.wait_for_ping(2, "10.44.0.3");
}
