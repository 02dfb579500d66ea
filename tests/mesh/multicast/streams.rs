//! Streams on real agents.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use serde_json::json;

use super::sockets::{listener, receive, sender, wait_until_heard};
use crate::support::*;

/// The payload of a datagram of MPEG-TS.
const PAYLOAD_SIZE: usize = 1316;

pub fn tests() -> Vec<Trial> {
    let mut tests = tests![a_stream_crosses_tcp_and_a_narrow_link_while_keys_rotate];
    for mode in ["olsr", "fisheye", "cluster", "reactive"] {
        let name = format!("multicast::streams::a_stream_goes_only_toward_listeners_and_round_a_cut::{mode}");
        tests.push(trial(name, move || a_stream_goes_only_toward_listeners_and_round_a_cut(mode)));
    }
    tests
}

fn has_joined(lab: &Lab, node: usize, group: SocketAddr) -> bool {
    lab.ask(node, "status")["multicast"]["groups"].as_array().unwrap().contains(&json!(group.ip()))
}

fn numbered(number: u16) -> Vec<u8> {
    number.to_be_bytes().repeat(PAYLOAD_SIZE / 2)
}

/// Sends 300 datagrams, and checks that each of `listeners` gets each of them once.
#[track_caller]
fn assert_arrives_whole(sender: &UdpSocket, group: SocketAddr, listeners: &[&UdpSocket]) {
    const COUNT: u16 = 300;
    for number in 0..COUNT {
        sender.send_to(&numbered(number), group).unwrap();
        // This is the stream's pace, and no wait for anything.
        std::thread::sleep(Duration::from_millis(4));
    }
    for listener in listeners {
        let datagrams = std::iter::repeat_with(|| receive(listener).0);
        let mut heard =
            Vec::from_iter(datagrams.filter(|datagram| datagram.len() == PAYLOAD_SIZE).take(COUNT.into()));
        heard.sort_unstable();
        assert!(
            heard == Vec::from_iter((0..COUNT).map(numbered)),
            "{group}: datagrams are missing or repeated"
        );
    }
}

/// n1 is the source, and n3 and n4 listen. The ring 1-2-3-4-5-6-7 has a branch from n2 to n8,
/// which takes part.
fn a_stream_goes_only_toward_listeners_and_round_a_cut(mode: &str) {
    require(&["nft"]);
    let links = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (1, 7), (2, 8)];
    let lab = Lab::of_links(8, &links, &format!("--set multicast=true --set routing.mode={mode}"));
    let _agents = Vec::from_iter((1..=8).map(|node| lab.agent(node, "tunhop up")));
    super::wait_for_members(&lab, &[1, 3, 4], 7);
    lab.filter(8, "input", "udp dport 6980 @th,64,8 0x1f counter");

    let groups = ["239.1.2.3:5004", "[ff15::7]:5004"].map(|text| text.parse::<SocketAddr>().unwrap());
    let streams = groups.map(|group| {
        let source = sender(&lab, 1, group);
        let listeners = [3, 4].map(|node| listener(&lab, node, group));
        listeners.iter().for_each(|listener| wait_until_heard(&source, group, listener));
        assert_arrives_whole(&source, group, &listeners.each_ref());
        (group, source, listeners)
    });
    assert_eq!(lab.counted(8), 0);

    lab.run("cut n2 n3");
    for (group, source, listeners) in &streams {
        listeners.iter().for_each(|listener| wait_until_heard(source, *group, listener));
    }
    wait_until("n2 is pruned", || lab.ask(2, "status")["multicast"]["streams"] == json!([]));
    assert_eq!(lab.counted(8), 0);

    let (group, source, _) = &streams[0];
    let latecomer = listener(&lab, 8, *group);
    wait_until_heard(source, *group, &latecomer);
    assert!(lab.counted(8) > 0);
    drop(latecomer);
    wait_until("n8 has left", || !has_joined(&lab, 8, *group));
    wait_until("n2 is pruned again", || lab.ask(2, "status")["multicast"]["streams"] == json!([]));
}

fn a_stream_crosses_tcp_and_a_narrow_link_while_keys_rotate() {
    require(&["nft"]);
    let lab = Lab::up("chain:3 --no-start --set multicast=true --set keys.rotate_after=1s");
    lab.filter(1, "input", "udp dport 6980 drop");
    lab.sh(2, "ip link set to-n3 mtu 1280");
    lab.sh(3, "ip link set to-n2 mtu 1280");
    let _agents = [1, 2, 3].map(|node| lab.agent(node, "tunhop up"));
    wait_until("n1 is linked by TCP", || lab.link(1, "n2")["transport"] == "tcp");
    wait_until("n2 knows that its link is narrow", || {
        lab.link(2, "n3")["mtu"].as_u64().is_some_and(|mtu| mtu < 1280)
    });

    let group = "239.1.2.3:5004".parse().unwrap();
    let source = sender(&lab, 1, group);
    let listener = listener(&lab, 3, group);
    wait_until_heard(&source, group, &listener);
    for _ in 0..2 {
        assert_arrives_whole(&source, group, &[&listener]);
    }
}
