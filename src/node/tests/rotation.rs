//! Tests of moving a mesh to a new secret. Host 0 holds the secret and starts each rotation.

use std::sync::Arc;

use super::*;
use crate::olsr::Mode;
use crate::overlay::Beacon;
use crate::overlay::frame::Kind;
use crate::testing::{invited, secret};
use crate::trust::{Certificate, Claims, Entropy, Group, NodeKey, Rotation, Secret};

/// Odd hosts are invited, and even ones hold the secret.
fn mixed_member(index: usize) -> Identity {
    if index % 2 == 1 { invited(&secret(), index + 1) } else { member(index) }
}

fn mixed_chain(hosts: usize, settings: &Settings, seed: u64) -> Network<Host> {
    let mut network = chain_of((0..hosts).map(mixed_member).collect(), settings, seed);
    network.run_for(millis(3000));
    network
}

fn certificates(hosts: impl IntoIterator<Item = usize>) -> Vec<Arc<Certificate>> {
    hosts.into_iter().map(|index| mixed_member(index).certificate).collect()
}

/// Has `host` start a rotation that keeps `members`, and returns the new secret.
fn rotate_at(network: &mut Network<Host>, host: usize, old: &Secret, members: &[Arc<Certificate>]) -> Secret {
    network.with(host, |starter, now| {
        let current = starter.node.rotations().current();
        let entropy = &mut Entropy::new([(host as u32 * 16 + current.generation()) as u8; 32]);
        let (new, rotation) = current.rotate(old, members, entropy);
        starter.node.set_rotation(now, rotation);
        new
    })
}

fn rotate(network: &mut Network<Host>, kept: impl IntoIterator<Item = usize>) -> Secret {
    rotate_at(network, 0, &secret(), &certificates(kept))
}

fn generations(network: &Network<Host>) -> Vec<u32> {
    network.machines().iter().map(|host| host.node.identity().mesh.generation()).collect()
}

/// Starts `index` again with the keys from before any rotation.
fn restart_behind(network: &mut Network<Host>, index: usize, peers: &[usize]) {
    let settings = without_direct_paths();
    network.with(index, |host, now| *host = Host::new(now, index, mixed_member(index), settings, SECOND_RUN));
    dial(network, index, peers);
}

/// Sends a packet each way every 5 ms for `span`, and returns how many did not arrive.
fn losses_between(network: &mut Network<Host>, ends: [usize; 2], span: Duration) -> usize {
    let rounds = span.as_millis() as usize / 5;
    for _ in 0..rounds {
        for [from, to] in [ends, [ends[1], ends[0]]] {
            send(network, from, &udp_packet(address(from), address(to), b"steady"));
        }
        network.run_for(millis(5));
    }
    network.run_for(millis(100));
    ends.iter().map(|&end| rounds - take_delivered(network, end).len()).sum()
}

#[test]
fn a_rotation_loses_no_packet_and_no_link_in_any_mode() {
    for (name, mode) in Mode::ALL {
        let mut settings = without_direct_paths();
        settings.routing.mode = mode;
        let mut network = mixed_chain(5, &settings, 1);
        network.run_for(millis(20_000));
        assert_eq!(losses_between(&mut network, [0, 4], millis(1000)), 0, "{name}");
        let new = rotate(&mut network, 0..5);
        assert_eq!(losses_between(&mut network, [0, 4], millis(5000)), 0, "{name}");
        // By then every session from before has run out.
        network.run_for(millis(200_000));
        assert_eq!(losses_between(&mut network, [1, 3], millis(1000)), 0, "{name}");
        for host in network.machines() {
            assert!(host.node.identity().mesh == new.mesh(), "{name}");
            assert_eq!(host.links_lost, 0, "{name}");
            assert_eq!(host.drops("forged"), 0, "{name}");
            assert!(
                host.status().known_members().all(|member| !host.status().describe(member).behind),
                "{name}"
            );
        }
    }
}

#[test]
fn a_conversation_that_begins_during_a_rotation_goes_on() {
    for lead in 0..12 {
        let mut network = mixed_chain(5, &without_direct_paths(), lead);
        send(&mut network, 4, &udp_packet(address(4), address(0), b"first"));
        network.run_for(Duration::from_micros(lead * 1500));
        rotate(&mut network, 0..5);
        network.run_for(millis(3000));
        assert_eq!(take_delivered(&mut network, 0).len(), 1, "{lead}");
    }
}

#[test]
fn a_large_rotation_crosses_lossy_links_and_then_costs_nothing() {
    for seed in 0..3 {
        let mut network = mixed_chain(4, &without_direct_paths(), seed);
        network.loss = 0.1;
        rotate(&mut network, 0..250);
        network.run_for(millis(40_000));
        assert_eq!(generations(&network), [1; 4]);
        assert!(network.machines().iter().all(|host| host.node.rotations().current().is_complete()));

        network.loss = 0.0;
        network.run_for(millis(10_000));
        start_capture(&mut network);
        network.run_for(millis(10_000));
        let bytes: usize = stop_capture(&mut network).iter().map(|datagram| datagram.bytes.len()).sum();
        assert!(bytes < 20_000, "{bytes}");
    }
}

#[test]
fn whoever_is_left_out_is_told_so_forgotten_and_then_gets_no_byte() {
    let mut network = mixed_chain(3, &without_direct_paths(), 1);
    rotate(&mut network, 0..2);
    network.run_for(millis(3000));
    assert_eq!(generations(&network), [1, 1, 0]);
    assert!(network.machines()[2].node.rotations().is_left_out());
    assert_eq!(network.machines()[0].status().known_members().count(), 2);
    assert!(!reaches(&mut network, 2, 0));

    restart_behind(&mut network, 2, &[1]);
    start_capture(&mut network);
    network.run_for(millis(10_000));
    assert!(stop_capture(&mut network).iter().all(|datagram| datagram.to != Some(underlay(2))));
    assert!(network.machines()[1].drops("stranger") > 10);
}

#[test]
fn a_left_out_holder_cannot_take_the_mesh_back() {
    let mut network = mixed_chain(3, &without_direct_paths(), 1);
    let new = rotate(&mut network, 0..2);
    network.run_for(millis(100));
    let rival = rotate_at(&mut network, 2, &secret(), &certificates(0..3));
    rotate_at(&mut network, 2, &rival, &certificates(0..3));
    network.run_for(millis(30_000));
    assert!(network.machines()[..2].iter().all(|host| host.node.identity().mesh == new.mesh()));
    assert!(!reaches(&mut network, 2, 1));
}

#[test]
fn a_member_catches_up_whichever_end_dials_after_up_to_eight_rotations() {
    for (rotations, catches_up) in [(1, true), (8, true), (9, false)] {
        // Host 2 dials host 1, and so does nobody at all.
        for away in [2, 0] {
            let mut network = mixed_chain(3, &without_direct_paths(), 1);
            network.disconnect(underlay(1), underlay(away));
            let mut secret = secret();
            for _ in 0..rotations {
                secret = rotate_at(&mut network, 2 - away, &secret, &certificates(0..3));
                network.run_for(millis(500));
            }
            network.connect(underlay(1), underlay(away));
            restart_behind(&mut network, away, if away == 2 { &[1] } else { &[] });
            network.run_for(millis(15_000));
            assert_eq!(reaches(&mut network, 0, 2), catches_up, "host {away} after {rotations}");
            assert_eq!(generations(&network)[away], if catches_up { rotations } else { 0 });
        }
    }
}

#[test]
fn a_beacon_under_a_former_key_draws_a_ticket_only_for_a_member_that_is_kept() {
    let mut network = mixed_chain(1, &without_direct_paths(), 1);
    rotate(&mut network, 0..2);
    for index in 1..3 {
        let host = Host::new(network.now, index, mixed_member(index), without_direct_paths(), 1);
        network.add(host, &[underlay(index)]);
        network.connect(underlay(0), underlay(index));
        let beacon = Beacon { id: node_id(index), port: PORT };
        network
            .with(0, |host, now| host.node.handle_former_beacon(now, 1, beacon, (underlay(index), 9).into()));
    }
    start_capture(&mut network);
    network.run_for(millis(100));
    assert_eq!(generations(&network), [1, 1, 0]);
    assert!(stop_capture(&mut network).iter().all(|datagram| datagram.from != underlay(2)));
}

#[test]
fn a_site_that_was_cut_off_follows_as_a_whole_and_keeps_talking() {
    let mut network = mixed_chain(6, &without_direct_paths(), 1);
    network.disconnect(underlay(1), underlay(2));
    network.run_for(millis(200_000));
    rotate(&mut network, 0..5);
    network.run_for(millis(1000));
    assert_eq!(generations(&network), [1, 1, 0, 0, 0, 0]);
    network.connect(underlay(1), underlay(2));
    assert_eq!(losses_between(&mut network, [2, 4], millis(10_000)), 0);
    assert_eq!(generations(&network), [1, 1, 1, 1, 1, 0]);
    assert!(reaches(&mut network, 0, 4));
    assert!(!reaches(&mut network, 5, 4));
}

#[test]
fn a_rotation_whose_maker_dies_halfway_moves_nobody_until_it_returns_or_another_is_made() {
    for is_replaced in [false, true] {
        let mut network = mixed_chain(4, &without_direct_paths(), 1);
        rotate(&mut network, 0..300);
        network.run_for(millis(20));
        network.disconnect(underlay(0), underlay(1));
        assert_eq!(losses_between(&mut network, [1, 3], millis(12_000)), 0);
        assert_eq!(generations(&network), [1, 0, 0, 0]);
        if is_replaced {
            rotate_at(&mut network, 2, &secret(), &certificates(1..4));
        } else {
            network.connect(underlay(0), underlay(1));
        }
        assert_eq!(losses_between(&mut network, [1, 3], millis(15_000)), 0);
        assert_eq!(generations(&network), [1; 4]);
        assert_eq!(reaches(&mut network, 0, 3), !is_replaced);
    }
}

#[test]
fn a_member_that_is_revoked_while_it_is_away_does_not_get_its_ticket() {
    let mut network = mixed_chain(2, &without_direct_paths(), 1);
    network.disconnect(underlay(0), underlay(1));
    let target = mixed_member(1).certificate;
    let revocation = rotate(&mut network, 0..2).revoke(target.key, target.name());
    network.with(0, |host, now| host.node.revoke(now, vec![revocation]).unwrap());
    network.connect(underlay(0), underlay(1));
    restart_behind(&mut network, 1, &[0]);
    network.run_for(millis(10_000));
    assert_eq!(generations(&network), [1, 0]);
}

#[test]
fn the_old_secret_cannot_revoke_by_way_of_a_holder_that_is_away() {
    let mut network = mixed_chain(3, &without_direct_paths(), 1);
    network.disconnect(underlay(1), underlay(2));
    rotate(&mut network, 0..3);
    network.with(2, |host, now| {
        *host = Host::new(now, 2, member(2), without_direct_paths(), SECOND_RUN);
        host.node.revoke(now, vec![testing::revocation(1), testing::revocation(2)]).unwrap();
    });
    network.connect(underlay(1), underlay(2));
    dial(&mut network, 2, &[1]);
    network.run_for(millis(10_000));
    assert!(reaches(&mut network, 2, 0));
}

#[test]
fn a_node_that_gets_a_rotation_from_its_neighbours_does_not_hurry_ahead_of_them() {
    let mut network = mixed_chain(3, &without_direct_paths(), 1);
    rotate(&mut network, 0..300);
    network.run_for(millis(20));
    let beacon = Beacon { id: node_id(1), port: PORT };
    network.with(0, |host, now| host.node.handle_former_beacon(now, 1, beacon, (underlay(1), PORT).into()));
    network.run_for(millis(20));
    assert!(network.machines()[1].node.rotations().newest().member(member(1).certificate.key).is_some());
    assert_eq!(generations(&network), [1, 0, 0]);
}

#[test]
fn a_member_that_joins_after_a_rotation_helps_those_who_missed_it() {
    let mut network = mixed_chain(1, &without_direct_paths(), 1);
    let new = rotate(&mut network, [0, 2]);
    for (index, identity) in [(1, invited(&new, 2)), (2, member(2))] {
        network.add(Host::new(network.now, index, identity, without_direct_paths(), 1), &[underlay(index)]);
        network.connect(underlay(index - 1), underlay(index));
        dial(&mut network, index, &[index - 1]);
    }
    network.run_for(millis(10_000));
    assert!(reaches(&mut network, 2, 0));
}

#[test]
fn the_largest_ticket_fits_a_frame_and_nothing_on_the_way_to_it_amplifies() {
    let longest = |letter: char| letter.to_string().repeat(63).parse().unwrap();
    let networks = |count: u16| (0..count).map(|number| format!("fd44::1:{number:x}/128").parse().unwrap());
    let claims = Claims {
        name: longest('a'),
        addresses: networks(8).collect(),
        grants: networks(16).collect(),
        groups: ('a'..='h').map(|letter| Group(letter.to_string().repeat(32).parse().unwrap())).collect(),
        has_exact_default_routes: true,
        expires: Some(u64::MAX),
        ..mixed_member(1).certificate.claims.clone()
    };
    let largest = secret().enroll(NodeKey::from_random([7; 32]), claims);
    let mut network = chain_of(vec![member(0), largest.clone()], &without_direct_paths(), 1);
    rotate_at(&mut network, 0, &secret(), &[member(0).certificate, largest.certificate]);
    start_capture(&mut network);
    network.run_for(millis(1000));
    assert_eq!(generations(&network), [1, 1]);

    let catching_up =
        stop_capture(&mut network).into_iter().filter(|sent| sent.bytes[0] == Kind::CatchUp as u8);
    let sizes = Vec::from_iter(catching_up.map(|datagram| datagram.bytes.len()));
    expect!["[60, 60, 299, 1116, 60, 60, 299, 1116]"].assert_eq(&format!("{sizes:?}"));
}

#[test]
fn a_node_that_is_replaced_keeps_the_tickets() {
    let mut network = mixed_chain(1, &without_direct_paths(), 1);
    rotate(&mut network, 0..2);
    network.with(0, |host, now| {
        let mut next = Host::new(now, 0, host.node.identity().clone(), without_direct_paths(), SECOND_RUN);
        next.node.take_over_from(now, &host.node);
        assert_eq!(Rotation::members(next.node.rotations().current()).count(), 2);
        assert_eq!(next.node.generations().len(), 2);
    });
}
