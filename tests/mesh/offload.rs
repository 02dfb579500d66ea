//! The fast path: offloads, their fallbacks, ciphers, and what must survive them.

use std::net::UdpSocket;

use nix::sys::signal::{SIGCONT, SIGINT, SIGSTOP};
use nix::sys::socket::{setsockopt, sockopt};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        nodes_with_and_without_offload_and_aes_understand_each_other,
        each_cipher_can_be_pinned_and_a_peer_without_it_is_warned_of,
        a_new_cipher_counts_at_once_through_a_relay_and_traffic_stays_counted,
        a_path_that_refuses_gso_loses_it_alone_and_is_tried_again,
        forwarded_tcp_stays_offloaded,
        the_datagrams_of_every_sender_are_merged,
        waiting_small_packets_share_frames,
        a_burst_of_small_packets_takes_no_descriptor,
        a_rejected_offload_falls_back_logs_once_and_loses_nothing,
        packets_that_leave_through_another_interface_have_right_checksums,
        a_transfer_over_links_with_1_percent_loss_arrives_intact,
        ecn_is_carried_out_and_congestion_is_carried_back,
        a_packet_that_has_a_congestion_mark_keeps_it_on_a_link_over_tcp,
        a_flood_of_data_cannot_crowd_out_control_frames,
        steady_forwarding_allocates_nothing,
    ]
}

/// Makes a veth carry single packets with finished checksums, as a wire does.
const LIKE_A_WIRE: &str = "tx off tso off gso off tx-udp-segmentation off";

/// Sends one offloaded UDP packet, and asserts that its datagrams arrive.
fn send_segmented_udp(lab: &Lab, to: usize, address: &str) {
    let sender = udp_socket(lab, 1, "[::]:0");
    let receiver = udp_socket(lab, to, address);
    setsockopt(&sender, sockopt::UdpGsoSegment, &333).unwrap();
    let payload: Vec<u8> = (0..10_001u32).map(|index| (index % 251) as u8).collect();
    sender.send_to(&payload, address).unwrap();
    assert!(payload.chunks(333).all(|datagram| receive(&receiver) == datagram));
}

fn packets_read_from_tun(lab: &Lab, node: usize) -> u64 {
    let link: serde_json::Value =
        serde_json::from_str(&lab.sh(node, "ip -json -stats link show tunhop0")).unwrap();
    link[0]["stats64"]["tx"]["packets"].as_u64().unwrap()
}

fn nodes_with_and_without_offload_and_aes_understand_each_other() {
    require(&["ip", "ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let flags = ["", "--set keys.cipher=chacha20-poly1305", "--set tun.offload=false"];
    let _agents = [1, 2, 3].map(|node| lab.agent(node, &format!("tunhop up {}", flags[node - 1])));
    lab.wait_for_ping(1, "10.44.0.3");
    assert!(lab.ask(1, "status")["offloads"].as_object().unwrap().values().all(|in_use| in_use == true));
    assert_eq!(lab.ask(3, "status")["offloads"]["tun_tso"], false);
    assert_eq!(lab.ask(1, "neighbors")[0]["cipher"], "chacha20-poly1305");
    for (to, address) in [(2, "10.44.0.2"), (3, "10.44.0.3"), (3, "fd44::3")] {
        let (client, server) = connect(&lab, 1, to, address);
        transfer_both_ways(client, server, 10);
    }
    for (to, address) in [(2, "10.44.0.2:9"), (2, "[fd44::2]:9"), (3, "10.44.0.3:9"), (3, "[fd44::3]:9")] {
        send_segmented_udp(&lab, to, address);
    }
}

fn a_rejected_offload_falls_back_logs_once_and_loses_nothing() {
    require(&["cc", "ping"]);
    for (fault, offload) in [
        ("FAULT_TUN_WRITE", "tun_coalescing"),
        ("FAULT_UDP_SEND", "udp_gso"),
        ("FAULT_TUN_OFFLOAD", "tun_tso"),
    ] {
        let lab = Lab::up("chain:2 --no-start");
        let agents = [1, 2].map(|node| lab.agent(node, &format!("{} {fault}=1 tunhop up", preload_faults())));
        lab.wait_for_ping(1, "10.44.0.2");
        // UDP would show the loss of the very write that was rejected.
        send_segmented_udp(&lab, 2, "10.44.0.2:9");
        transfer(connect(&lab, 1, 2, "10.44.0.2"), 20);
        transfer(connect(&lab, 2, 1, "10.44.0.1"), 20);
        for (node, agent) in (1..).zip(&agents) {
            let status = lab.ask(node, "status");
            assert_eq!(status["offloads"][offload], false, "{fault}");
            assert_eq!(status["drops"]["send_failed"], 0);
            assert_eq!(status["drops"]["tun_failed"], 0);
            assert_eq!(agent.log().matches("single").count(), 1);
        }
    }
}

fn each_cipher_can_be_pinned_and_a_peer_without_it_is_warned_of() {
    require(&["ping"]);
    let processor = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    if !processor.contains(" aes") {
        skip("a processor with AES");
    }
    let ciphers = ["auto", "aegis-128l", "aes-256-gcm", "auto", "chacha20-poly1305"];
    let lab = Lab::up("chain:5 --no-start");
    let agents = [1, 2, 3, 4, 5]
        .map(|node| lab.agent(node, &format!("tunhop up --set keys.cipher={}", ciphers[node - 1])));
    for (node, cipher) in (1..).zip(["aegis-128l", "aes-256-gcm", "aes-256-gcm", "chacha20-poly1305"]) {
        let next = format!("10.44.0.{}", node + 1);
        lab.wait_for_ping(node, &next);
        transfer(connect(&lab, node, node + 1, &next), 1);
        assert_eq!(lab.link(node, &format!("n{}", node + 1))["cipher"], cipher);
    }
    assert_eq!(agents.each_ref().map(|agent| agent.log().matches("does not offer").count()), [0, 1, 0, 0, 0]);
}

fn a_new_cipher_counts_at_once_through_a_relay_and_traffic_stays_counted() {
    require(&["ping"]);
    let lab = Lab::up("chain:3");
    transfer(connect(&lab, 1, 3, "10.44.0.3"), 1);
    let sent = || lab.ask(1, "status")["sent_bytes"].as_u64().unwrap();
    let sent_before = sent();
    lab.sh(1, "tunhop set keys.cipher=chacha20-poly1305");
    lab.wait_for_ping(1, "10.44.0.3");
    assert_eq!(lab.ask(1, "members")[2]["cipher"], "chacha20-poly1305");
    assert!(sent() > sent_before, "{} after {sent_before}", sent());
}

fn a_path_that_refuses_gso_loses_it_alone_and_is_tried_again() {
    require(&["cc", "ping", "nft"]);
    let lab = Lab::up("chain:3 --no-start");
    let refused = lab.address(3, 2);
    std::fs::write(lab.path("refused"), refused.rsplit('.').next().unwrap()).unwrap();
    let agent = lab.agent(2, &format!("{} FAULT_UDP_TO=refused tunhop up --state-dir .", preload_faults()));
    let _others = [1, 3].map(|node| lab.agent(node, "tunhop up"));
    for node in [1, 3] {
        lab.filter(node, "prerouting", "udp dport 6980 meta length gt 1500 counter");
        lab.wait_for_ping(2, &format!("10.44.0.{node}"));
    }
    let gets_runs = |node| {
        transfer(connect(&lab, 2, node, &format!("10.44.0.{node}")), 2);
        lab.counted(node) > 0
    };
    assert!(!gets_runs(3));
    assert!(gets_runs(1));
    assert_eq!(lab.ask(2, "status")["offloads"]["udp_gso"], true);

    std::fs::write(lab.path("refused"), "0").unwrap();
    wait_until("the path is tried again", || gets_runs(3));
    assert_eq!(lab.drops(2, "send_failed"), 0);
    assert_eq!(agent.log().matches(&format!("offloaded UDP sends to {refused}")).count(), 1);
}

fn forwarded_tcp_stays_offloaded() {
    require(&["ip", "ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let _agents = [
        lab.agent(1, "tunhop up --install-routes"),
        lab.agent(2, "tunhop up --announce 198.18.0.8/29 --set announce.via=kernel"),
    ];
    // Forwarding is turned on under the running node.
    let has_limit =
        |segments| lab.sh(2, "ip -details link show tunhop0").contains(&format!("gso_max_segs {segments} "));
    assert!(has_limit(45));
    lab.sh(2, "echo 1 > /proc/sys/net/ipv4/ip_forward");
    wait_until("the limit is lifted", || has_limit(65535));
    lab.sh(3, "ip route add 10.44.0.0/16 via 198.18.0.10");
    lab.wait_for_ping(1, "198.18.0.11");
    transfer(connect(&lab, 3, 1, "10.44.0.1"), 20);
    // There are 15,000 segments.
    let reads = packets_read_from_tun(&lab, 2);
    assert!(reads < 3000, "{reads}");
}

fn the_datagrams_of_every_sender_are_merged() {
    require(&["ethtool", "nft", "ping"]);
    const SENDERS: u64 = 300;
    let lab = Lab::up("chain:2 --no-start");
    let _agent = lab.agent(2, "tunhop up");
    lab.use_real_gro(1, 2);
    lab.filter(2, "prerouting", "udp dport 6980 meta length gt 1000 counter");
    lab.wait_for_ping(1, &lab.address(2, 1));
    lab.within(1, || {
        for _ in 0..SENDERS {
            let sender = UdpSocket::bind("0.0.0.0:0").unwrap();
            setsockopt(&sender, sockopt::UdpGsoSegment, &1000).unwrap();
            sender.send_to(&[0x18; 10_000], "198.18.0.3:6980").unwrap();
        }
    });
    wait_until("all have arrived", || lab.drops(2, "unknown_key") == 10 * SENDERS);
    // One socket without UDP_GRO would get about eight senders, and add 72. A busy kernel may cut a few runs.
    assert!(lab.counted(2) < SENDERS + 18, "{}", lab.counted(2));
}

fn waiting_small_packets_share_frames() {
    require(&["ping", "nft", "ethtool"]);
    let lab = Lab::up("chain:3 --no-start --set threads=1");
    let agents = [1, 2, 3].map(|node| lab.agent(node, "tunhop up"));
    lab.sh(2, &format!("ethtool -K to-n3 {LIKE_A_WIRE}"));
    lab.wait_for_ping(1, "10.44.0.3");
    lab.filter(3, "input", "udp dport 6980 @th,64,8 0x1a counter");
    let sender = udp_socket(&lab, 1, "10.44.0.1:0");
    let receiver = udp_socket(&lab, 3, "10.44.0.3:9");
    agents[0].signal(SIGSTOP);
    for number in 0..250 {
        sender.send_to(&[number; 64], "10.44.0.3:9").unwrap();
    }
    agents[0].signal(SIGCONT);
    assert!((0..250).all(|number| receive(&receiver) == [number; 64]));
    // Fourteen fit a frame. The agent may have sent a few before it stopped.
    assert!((18..60).contains(&lab.counted(3)), "{}", lab.counted(3));
}

fn a_burst_of_small_packets_takes_no_descriptor() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start --set threads=1");
    let agents = [1, 2].map(|node| lab.agent(node, "tunhop up"));
    lab.wait_for_ping(1, "10.44.0.2");
    let sender = udp_socket(&lab, 1, "10.44.0.1:0");
    let receiver = udp_socket(&lab, 2, "10.44.0.2:9");
    // Sockets are left out, because the node holds one for a moment when it dials or looks at the host.
    let others_than_sockets =
        || lab.sh(1, &format!("ls -l /proc/{}/fd | grep -c anon_inode", agents[0].pid()));
    let before = others_than_sockets();
    agents[0].signal(SIGSTOP);
    for number in 0..250 {
        sender.send_to(&[number; 64], "10.44.0.2:9").unwrap();
    }
    agents[0].signal(SIGCONT);
    assert!((0..250).all(|number| receive(&receiver) == [number; 64]));
    assert_eq!(others_than_sockets(), before);
}

fn packets_that_leave_through_another_interface_have_right_checksums() {
    require(&["ip", "ping", "ethtool", "tcpdump", "tshark"]);
    let lab = Lab::up("chain:3 --no-start");
    let _agents = [
        lab.agent(1, "tunhop up"),
        lab.agent(2, "tunhop up --announce 198.18.0.8/29,fd98:1::/64 --set announce.via=kernel"),
    ];
    lab.sh(1, "ip route add 198.18.0.8/29 dev tunhop0; ip route add fd98:1::/64 dev tunhop0");
    lab.sh(2, &format!("ethtool -K to-n3 {LIKE_A_WIRE}; cd /proc/sys/net; echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding"));
    lab.sh(3, "ip route add 10.44.0.0/16 via 198.18.0.10; ip route add fd44::/64 via fd98:1::2");
    for address in ["198.18.0.11", "fd98:1::3"] {
        lab.wait_for_ping(1, address);
    }

    let mut capture = lab.capture(3, "wire.pcap", "-i to-n2 -Q in tcp or udp");
    for (address, with_port) in [("198.18.0.11", "198.18.0.11:9"), ("fd98:1::3", "[fd98:1::3]:9")] {
        transfer(connect(&lab, 1, 3, address), 1);
        send_segmented_udp(&lab, 3, with_port);
    }
    wait_until("the capture is complete", || lab.path("wire.pcap").metadata().unwrap().len() > 2_000_000);
    capture.stop(SIGINT);
    let good = "(tcp.checksum.status == 1 || udp.checksum.status == 1) && (ipv6 || ip.checksum.status == 1) && frame.len <= 1514";
    assert_eq!(lab.fields("wire.pcap", &format!("!({good})"), "frame.number"), [""; 0]);
    assert!(lab.fields("wire.pcap", good, "frame.number").len() > 1400);
}

fn a_transfer_over_links_with_1_percent_loss_arrives_intact() {
    require(&["nft", "ethtool"]);
    let lab = Lab::up("chain:3");
    lab.sh(1, &format!("ethtool -K to-n2 {LIKE_A_WIRE}"));
    lab.filter(2, "input", "numgen random mod 100 0 counter drop");
    transfer(connect(&lab, 1, 3, "10.44.0.3"), 30);
    assert!(lab.counted(2) > 100, "{}", lab.counted(2));
}

fn ecn_is_carried_out_and_congestion_is_carried_back() {
    require(&["nft", "ping"]);
    let lab = Lab::up("chain:3");
    lab.filter(2, "prerouting", "iif to-n1 ip ecn ect0 ip ecn set ce");
    lab.filter(3, "prerouting", "iif tunhop0 ip ecn ce counter");
    lab.filter(3, "prerouting", "iif tunhop0 ip6 ecn ce counter");
    lab.sh(1, "for to in 10.44.0.3 fd44::3; do ping -c3 -A -W20 -Q 2 $to; ping -c1 -W20 $to; done");
    assert_eq!(lab.sh(3, "nft list ruleset").matches("counter packets 3 ").count(), 2);
}

fn a_packet_that_has_a_congestion_mark_keeps_it_on_a_link_over_tcp() {
    require(&["nft", "ping"]);
    let lab = Lab::up("chain:2 --no-start");
    lab.filter(2, "input", "udp dport 6980 drop");
    let _agents = [1, 2].map(|node| lab.agent(node, "tunhop up"));
    lab.wait_for_ping(1, "10.44.0.2");
    assert_eq!(lab.link(1, "n2")["transport"], "tcp");
    lab.filter(2, "prerouting", "iif tunhop0 ip ecn ce counter");
    lab.sh(1, "ping -c3 -A -W20 -Q 3 10.44.0.2");
    assert_eq!(lab.counted(2), 3);
}

fn a_flood_of_data_cannot_crowd_out_control_frames() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start --set threads=1");
    let agents = [1, 2].map(|node| lab.agent(node, "tunhop up"));
    lab.wait_for_ping(1, "10.44.0.2");
    // The first byte makes the large datagrams data frames, and the small ones handshake frames.
    let flooder = udp_socket(&lab, 1, "198.18.0.2:0");
    agents[1].signal(SIGSTOP);
    for _ in 0..20_000 {
        assert!(flooder.send_to(&[0x18; 1400], "198.18.0.3:6980").unwrap() > 0);
    }
    for _ in 0..100 {
        assert!(flooder.send_to(&[0x10; 100], "198.18.0.3:6980").unwrap() > 0);
    }
    agents[1].signal(SIGCONT);
    wait_until("every control frame is seen", || lab.drops(2, "stranger") == 100);
    assert!(lab.drops(2, "unknown_key") < 20_000, "the data did not overflow");
}

fn steady_forwarding_allocates_nothing() {
    require(&["cc", "ip", "ping"]);
    // Every other flow goes to the first thread, and control frames go to the second.
    let lab = Lab::up("chain:3 --no-start --set threads=2");
    let agents =
        [1, 2, 3].map(|node| lab.agent(node, &format!("{} LOG_ALLOCATIONS=1 tunhop up", preload_faults())));
    lab.wait_for_ping(1, "10.44.0.3");
    let exercise = || {
        for _ in 0..8 {
            transfer(connect(&lab, 1, 3, "10.44.0.3"), 2);
            transfer(connect(&lab, 3, 1, "fd44::1"), 2);
            send_segmented_udp(&lab, 3, "10.44.0.3:9");
        }
        agents.each_ref().map(|agent| agent.log().matches("allocation").count())
    };
    let warmed_up = exercise();
    let before = packets_read_from_tun(&lab, 1);
    assert!(warmed_up.iter().all(|&count| count > 0), "allocations are not being logged");
    assert_eq!(exercise(), warmed_up);
    assert!(packets_read_from_tun(&lab, 1) > before + 200);
    let relay_thread = format!(
        "cd /proc/{}/task; cut -d' ' -f3 $(dirname $(grep -l packets-0 */comm))/schedstat",
        agents[1].pid()
    );
    assert!(
        lab.sh(2, &relay_thread).trim().parse::<u32>().unwrap() > 100,
        "the watched thread relayed nothing"
    );
}
