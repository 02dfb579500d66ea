//! Links and keys over time.

use super::*;

#[test]
fn a_chain_carries_its_first_packet_within_a_second_of_starting() {
    for seed in 0..20 {
        let mut network = chain_of((0..5).map(member).collect(), &Settings::default(), seed);
        network.run_for(millis(800));
        assert!(reaches(&mut network, 0, 4) && reaches(&mut network, 4, 0), "seed {seed}");
    }
}

#[test]
fn handshakes_get_through_loss_reordering_and_crossing() {
    for seed in 0..30 {
        let mut network = chain_of((0..4).map(member).collect(), &Settings::default(), seed);
        dial(&mut network, 0, &[1]);
        (network.loss, network.delay) = (0.25, 1000..100_000);
        for _ in 0..20 {
            network.run_for(millis(1000));
            reaches(&mut network, 0, 3);
            reaches(&mut network, 3, 0);
        }
        (network.loss, network.delay) = (0.0, 500..1500);
        network.run_for(millis(5000));
        assert!(reaches(&mut network, 0, 3) && reaches(&mut network, 3, 0), "seed {seed}");
    }
}

#[test]
fn keys_rotate_by_age_and_by_volume_and_lose_nothing() {
    let by_age = overlay::Settings { rotate_after: millis(2000), ..Default::default() };
    let by_volume =
        overlay::Settings { rotate_after_frames: 1000, has_fast_aes: false, ..Default::default() };
    for overlay in [by_age, by_volume] {
        let mut network =
            chain_of((0..3).map(member).collect(), &Settings { overlay, ..Settings::default() }, 1);
        network.run_for(millis(1000));
        network.delay = 1000..20_000;
        for number in 0..10_000u32 {
            for (from, to) in [(0, 2), (2, 0)] {
                network.with(from, |host, now| {
                    host.send(now, &udp_packet(address(from), address(to), &number.to_be_bytes()))
                });
            }
            network.run_for(millis(2));
        }
        network.run_for(millis(100));
        assert_eq!([0, 2].map(|index| take_delivered(&mut network, index).len()), [10_000; 2]);
        assert!(network.machines()[0].node.overlay.peers().all(|peer| peer.handshakes >= 6));
    }
}

#[test]
fn an_idle_conversation_forgets_its_keys_and_a_link_keeps_renewing_them() {
    let mut network = settled_chain(3);
    assert!(reaches(&mut network, 0, 2));
    network.run_for(Duration::from_secs(600));
    let handshakes: Vec<_> = network.machines()[0].node.overlay.peers().map(|peer| peer.handshakes).collect();
    assert_eq!(handshakes, [5]);
    assert!(reaches(&mut network, 0, 2));
}

#[test]
fn any_node_is_reachable_within_two_seconds_of_a_crash_and_restart() {
    for (victim, moment) in (0..5).flat_map(|victim| [0, 130, 470, 910].map(|moment| (victim, moment))) {
        let mut network = settled_chain(5);
        assert!(reaches(&mut network, 0, 4));
        network.run_for(millis(moment));
        network.with(victim, |host, now| {
            *host = Host::new(now, victim, member(victim), Settings::default(), 99)
        });
        dial(&mut network, victim, victim.checked_sub(1).as_slice());
        network.run_for(millis(1800));
        assert!(reaches(&mut network, 0, 4) && reaches(&mut network, 4, 0), "node {victim} at {moment} ms");
    }
}

#[test]
fn a_node_that_says_goodbye_is_routed_around_at_once() {
    let mut network = settled_chain(5);
    network.connect(underlay(0), underlay(4));
    dial(&mut network, 0, &[4]);
    network.run_for(millis(3000));
    network.with(1, |host, _| host.node.stop());
    [0, 2].into_iter().for_each(|neighbor| network.disconnect(underlay(1), underlay(neighbor)));
    network.run_for(millis(50));
    assert!(reaches(&mut network, 0, 2));
}

#[test]
fn a_peer_that_is_no_longer_listed_loses_its_link() {
    let mut network = settled_chain(2);
    dial(&mut network, 1, &[]);
    network.run_for(millis(7000));
    assert!(network.machines().iter().all(|host| host.node.routes().is_empty()));
}

#[test]
fn a_node_that_dials_itself_stops_knocking() {
    let mut network = settled_chain(1);
    network.connect(underlay(0), underlay(0));
    network.log = Some(Vec::new());
    dial(&mut network, 0, &[0]);
    network.run_for(millis(10_000));
    assert_eq!(network.log.unwrap().len(), 2);
}

#[test]
fn a_conversation_whose_handshake_failed_tries_again_while_packets_come() {
    let mut network = settled_chain(3);
    for _ in 0..60 {
        network.with(0, |host, now| {
            host.forwarder.outbound(
                now,
                host.node.table(),
                Offload::None,
                &udp_packet(address(0), address(2), b""),
                &mut host.out,
            );
            host.out.reports.clear();
        });
        network.run_for(millis(100));
    }
    assert!((0..10).any(|_| reaches(&mut network, 0, 2)));
}

#[test]
fn of_two_nodes_with_one_address_the_first_keeps_its_link_and_no_storm_follows() {
    for hub_dials in [true, false] {
        let mut network = chain_of(vec![member(0), member(1), member(0)], &Settings::default(), 1);
        [(1, if hub_dials { &[0][..] } else { &[] }), (0, &[1]), (2, &[])]
            .into_iter()
            .for_each(|(from, to)| dial(&mut network, from, to));
        network.run_for(millis(1000));
        if hub_dials {
            dial(&mut network, 1, &[0, 2])
        } else {
            dial(&mut network, 2, &[1])
        }
        network.log = Some(Vec::new());
        assert!((0..100).all(|_| reaches(&mut network, 1, 0)));
        assert!(network.machines()[1].drops("bad_handshake") > 0 && network.log.unwrap().len() < 1200);
    }
}
