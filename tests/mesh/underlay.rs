//! What someone on the wire sees and can do.

use nix::sys::signal::SIGINT;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        the_underlay_shows_no_payload_name_or_mesh_address,
        a_node_with_another_secret_gets_no_reply,
        replayed_truncated_and_altered_frames_are_dropped_and_counted,
        keys_rotate_during_a_transfer_and_no_packet_is_lost,
    ]
}

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle)
}

fn the_underlay_shows_no_payload_name_or_mesh_address() {
    require(&["tcpdump", "ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let mut outer = lab.capture(2, "outer.pcap", "-i any udp port 6980");
    let _agents = [1, 2, 3].map(|node| lab.agent(node, &format!("tunhop up --name telltale{node}")));
    lab.wait_for_ping(1, "10.44.0.3");
    let mut inner = lab.capture(3, "inner.pcap", "-i tunhop0");
    lab.sh(1, "for n in 2 3; do ping -c20 -A -s 1000 -p 74656c6c74616c65 10.44.0.$n; done");
    let read = |file| std::fs::read(lab.path(file)).unwrap();
    wait_until("both captures have the pings", || {
        read("outer.pcap").len() > 120_000 && contains(&read("inner.pcap"), b"telltale")
    });
    assert!(outer.stop(SIGINT).success());
    assert!(inner.stop(SIGINT).success());
    assert!(!contains(&read("outer.pcap"), b"telltale"));
    assert!(!contains(&read("outer.pcap"), &[10, 44, 0, 1]));
}

fn a_node_with_another_secret_gets_no_reply() {
    require(&["nft"]);
    let lab = Lab::up("chain:2 --no-start");
    lab.filter(1, "output", "oif to-n2 meta l4proto { udp, icmp } counter");
    let _member = lab.agent(1, "tunhop up");
    let stranger = lab.agent(2, "TUNHOP_SECRET=$(tunhop secret) tunhop up");
    stranger.wait_for_log("does not answer: its port is open, so it has another secret");
    assert!(lab.drops(1, "stranger") >= 3);
    assert!(lab.sh(1, "nft list ruleset").contains("counter packets 0 "));
}

fn replayed_truncated_and_altered_frames_are_dropped_and_counted() {
    require(&["tcpdump", "tshark", "ping"]);
    let lab = Lab::up("chain:2");
    let sender = udp_socket(&lab, 1, "10.44.0.1:0");
    let receiver = udp_socket(&lab, 2, "10.44.0.2:9");
    let mut capture = lab.capture(2, "frame.pcap", "-i to-n1 -c 1 udp and greater 900");
    sender.send_to(&[1; 900], "10.44.0.2:9").unwrap();
    assert!(capture.wait().success());
    assert_eq!(receive(&receiver), [1; 900]);
    let frame =
        data_encoding::HEXLOWER.decode(lab.fields("frame.pcap", "udp", "udp.payload")[0].as_bytes()).unwrap();

    let attacker = udp_socket(&lab, 1, "198.18.0.2:0");
    let flipped = |index: usize| [&frame[..index], &[frame[index] ^ 0x40], &frame[index + 1..]].concat();
    for (attack, reason) in [
        (frame.clone(), "replayed"),
        (frame[..500].to_vec(), "bad_tag"),
        (frame[..10].to_vec(), "malformed"),
        (flipped(0), "malformed"),
        (flipped(2), "unknown_key"),
        (flipped(6), "bad_tag"),
        (flipped(100), "bad_tag"),
    ] {
        let before = lab.drops(2, reason);
        attacker.send_to(&attack, "198.18.0.3:6980").unwrap();
        wait_until(&format!("n2 counts one more {reason}"), || lab.drops(2, reason) == before + 1);
    }
    sender.send_to(b"next", "10.44.0.2:9").unwrap();
    assert_eq!(receive(&receiver), b"next");
}

fn keys_rotate_during_a_transfer_and_no_packet_is_lost() {
    require_root();
    for rotation in ["keys.rotate_after=1s", "keys.rotate_after_packets=1000"] {
        let lab = Lab::up(&format!("chain:3 --set {rotation}"));
        let sender = udp_socket(&lab, 1, "10.44.0.1:0");
        let receivers = ["10.44.0.2:9", "10.44.0.3:9"];
        let receivers = [2, 3].map(|node| udp_socket(&lab, node, receivers[node - 2]));
        wait_until("the keys have rotated four times", || {
            for burst in (0..2000u32).step_by(50).map(|start| start..start + 50) {
                for receiver in &receivers {
                    for number in burst.clone() {
                        sender.send_to(&number.to_be_bytes(), receiver.local_addr().unwrap()).unwrap();
                    }
                    assert!(burst.clone().all(|number| receive(receiver) == number.to_be_bytes()));
                }
            }
            lab.ask(1, "neighbors")[0]["handshakes"].as_u64().unwrap() >= 5
        });
    }
}
