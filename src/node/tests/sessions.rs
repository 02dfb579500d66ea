//! Tests of links and keys over time.

use super::*;
use crate::packet::Offload;

#[test]
fn a_chain_carries_its_first_packet_within_a_second_of_starting() {
    let mut convergence_ms = Vec::new();
    let mut traffic = Traffic::default();
    for seed in 0..20 {
        let mut network = chain_of(members(5), &Settings::default(), seed);
        convergence_ms.push(run_and_time(&mut network, millis(800), has_converged));
        assert!(reaches(&mut network, 0, 4), "seed {seed}");
        assert!(reaches(&mut network, 4, 0), "seed {seed}");
        traffic += network.traffic();
    }
    expect!["[555, 69, 546, 84, 70, 73, 119, 92, 70, 541, 80, 46, 128, 67, 546, 94, 71, 66, 92, 63]"]
        .assert_eq(&format!("{convergence_ms:?}"));
    expect!["5006 datagrams, 1018838 bytes, digest 429facb5"].assert_eq(&traffic.to_string());
}

#[test]
fn handshakes_get_through_loss_reordering_and_crossing() {
    let mut traffic = Traffic::default();
    for seed in 0..30 {
        let mut network = chain_of(members(4), &Settings::default(), seed);
        dial(&mut network, 0, &[1]);
        network.loss = 0.25;
        network.delay = 1000..100_000;
        for _ in 0..20 {
            network.run_for(millis(1000));
            reaches(&mut network, 0, 3);
            reaches(&mut network, 3, 0);
        }
        network.loss = 0.0;
        network.delay = 500..1500;
        network.run_for(millis(5000));
        assert!(reaches(&mut network, 0, 3), "seed {seed}");
        assert!(reaches(&mut network, 3, 0), "seed {seed}");
        traffic += network.traffic();
    }
    expect!["114875 datagrams, 13015943 bytes, digest b34c2d3d"].assert_eq(&traffic.to_string());
}

/// Returns how many handshakes host 0 has completed with each member that it shares keys with.
fn handshake_counts(network: &Network<Host>) -> Vec<u64> {
    network.machines()[0].node.overlay.peers().map(|peer| peer.handshakes).collect()
}

#[test]
fn keys_rotate_by_age_and_by_volume_and_lose_nothing() {
    let by_age = overlay::Settings { rotate_after: millis(2000), ..Default::default() };
    let by_volume = overlay::Settings {
        rotate_after_frames: 1000,
        abilities: overlay::Abilities::new(overlay::Cipher::ChaCha20Poly1305, 1),
        ..Default::default()
    };
    let mut all_counts = Vec::new();
    let mut traffic = Traffic::default();
    for overlay in [by_age, by_volume] {
        let mut network = chain_of(members(3), &Settings { overlay, ..Settings::default() }, 1);
        network.run_for(millis(1000));
        network.delay = 1000..20_000;
        for number in 0..10_000u32 {
            send(&mut network, 0, &udp_packet(address(0), address(2), &number.to_be_bytes()));
            send(&mut network, 2, &udp_packet(address(2), address(0), &number.to_be_bytes()));
            network.run_for(millis(2));
        }
        network.run_for(millis(100));
        assert_eq!(take_delivered(&mut network, 0).len(), 10_000);
        assert_eq!(take_delivered(&mut network, 2).len(), 10_000);
        let counts = handshake_counts(&network);
        assert!(counts.iter().all(|&count| count >= 6), "{counts:?}");
        all_counts.push(counts);
        traffic += network.traffic();
    }
    expect!["[[15, 14], [21, 14]]"].assert_eq(&format!("{all_counts:?}"));
    expect!["84161 datagrams, 7767256 bytes, digest f46d3d00"].assert_eq(&traffic.to_string());
}

#[test]
fn an_idle_conversation_forgets_its_keys_and_a_link_keeps_renewing_them() {
    let mut network = settled_chain(3);
    assert!(reaches(&mut network, 0, 2));
    network.run_for(Duration::from_secs(600));
    assert_eq!(handshake_counts(&network), [5]);
    assert!(reaches(&mut network, 0, 2));
}

#[test]
fn any_node_is_reachable_within_two_seconds_of_a_crash_and_restart() {
    let mut convergence_ms = Vec::new();
    let mut traffic = Traffic::default();
    for crashed in 0..5 {
        for moment in [0, 130, 470, 910] {
            let mut network = settled_chain(5);
            assert!(reaches(&mut network, 0, 4));
            network.run_for(millis(moment));
            network.with(crashed, |host, now| {
                *host = Host::new(now, crashed, member(crashed), Settings::default(), SECOND_RUN)
            });
            dial(&mut network, crashed, crashed.checked_sub(1).as_slice());
            convergence_ms.push(run_and_time(&mut network, millis(1800), has_converged));
            assert!(reaches(&mut network, 0, 4), "node {crashed} at {moment} ms");
            assert!(reaches(&mut network, 4, 0), "node {crashed} at {moment} ms");
            traffic += network.traffic();
        }
    }
    expect!["[1352, 1222, 882, 442, 1331, 1201, 860, 422, 1329, 1199, 860, 418, 1339, 1207, 867, 427, 95, 95, 95, 96]"].assert_eq(&format!("{convergence_ms:?}"));
    expect!["11266 datagrams, 1904476 bytes, digest d83b3afc"].assert_eq(&traffic.to_string());
}

#[test]
fn a_node_that_says_goodbye_is_routed_around_at_once() {
    let mut network = settled_chain(5);
    network.connect(underlay(0), underlay(4));
    dial(&mut network, 0, &[4]);
    network.run_for(millis(3000));
    network.with(1, |host, _| host.node.stop());
    network.disconnect(underlay(1), underlay(0));
    network.disconnect(underlay(1), underlay(2));
    let healing_ms = run_and_time(&mut network, millis(50), |network| next_hop(network, 0, 2) == Some(4));
    assert!(reaches(&mut network, 0, 2));
    expect!["2 ms"].assert_eq(&format!("{healing_ms} ms"));
}

#[test]
fn a_peer_that_is_no_longer_listed_loses_its_link() {
    let mut network = settled_chain(2);
    dial(&mut network, 1, &[]);
    let has_no_routes =
        |network: &Network<Host>| network.machines().iter().all(|host| host.status().routes().is_empty());
    let closing_ms = run_and_time(&mut network, millis(7000), has_no_routes);
    assert!(has_no_routes(&network));
    expect!["4307 ms"].assert_eq(&format!("{closing_ms} ms"));
}

#[test]
fn a_node_that_dials_itself_stops_knocking() {
    let mut network = settled_chain(1);
    network.connect(underlay(0), underlay(0));
    start_capture(&mut network);
    dial(&mut network, 0, &[0]);
    network.run_for(millis(10_000));
    assert_eq!(stop_capture(&mut network).len(), 2);
}

#[test]
fn a_conversation_whose_handshake_failed_tries_again_while_packets_come() {
    let mut network = settled_chain(3);
    for _ in 0..60 {
        network.with(0, |host, now| {
            host.read_from_tun(now, Offload::None, &udp_packet(address(0), address(2), b""));
            // The node never hears that keys are needed.
            host.out.reports.clear();
        });
        network.run_for(millis(100));
    }
    let first_success = (1..=10).find(|_| reaches(&mut network, 0, 2));
    assert!(first_success.is_some());
    expect!["Some(1)"].assert_eq(&format!("{first_success:?}"));
}

#[test]
fn of_two_nodes_with_one_address_the_first_keeps_its_link_and_no_storm_follows() {
    let mut datagram_counts = Vec::new();
    for hub_dials in [true, false] {
        let mut network = chain_of(vec![member(0), member(1), member(0)], &Settings::default(), 1);
        dial(&mut network, 1, if hub_dials { &[0] } else { &[] });
        dial(&mut network, 0, &[1]);
        dial(&mut network, 2, &[]);
        network.run_for(millis(1000));
        if hub_dials {
            dial(&mut network, 1, &[0, 2]);
        } else {
            dial(&mut network, 2, &[1]);
        }
        start_capture(&mut network);
        for _ in 0..100 {
            assert!(reaches(&mut network, 1, 0));
        }
        assert!(network.machines()[1].drops("bad_handshake") > 0);
        let datagrams = stop_capture(&mut network).len();
        assert!(datagrams < 1200, "{datagrams}");
        datagram_counts.push(datagrams);
    }
    expect!["[479, 408]"].assert_eq(&format!("{datagram_counts:?}"));
}
