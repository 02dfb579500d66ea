//! Tests of what strangers, relays and lying members cannot do.

use std::collections::BTreeSet;

use super::*;
use crate::olsr::wire;
use crate::overlay::DropReason;
use crate::overlay::frame::{Kind, RELAY_OVERHEAD};
use crate::testing::Machine;
use crate::trust::{Claims, NodeKey, Secret};

/// Returns an identity like that of host 1, from a mesh with another secret.
fn stranger() -> Identity {
    testing::identity(&Secret::from_random([2; 32]), 2)
}

/// Returns `frame` altered at each byte in turn, then cut at each length, and last unchanged as a replay.
fn bad_copies(frame: &[u8]) -> Vec<Vec<u8>> {
    let mut copies = Vec::new();
    for index in 0..frame.len() {
        let mut altered = frame.to_vec();
        altered[index] ^= 0x21;
        copies.push(altered);
    }
    for length in 0..=frame.len() {
        copies.push(frame[..length].to_vec());
    }
    copies
}

#[test]
fn a_node_with_another_secret_gets_no_reply() {
    let mut network = chain_of(vec![member(0), stranger()], &Settings::default(), 1);
    start_capture(&mut network);
    network.run_for(millis(10_000));
    assert!(network.machines()[0].drops("stranger") > 10);
    for datagram in stop_capture(&mut network) {
        assert_eq!(datagram.from, underlay(1));
    }
    expect!["16 datagrams, 1008 bytes, digest cd40b6ed"].assert_eq(&network.traffic().to_string());
}

#[test]
fn a_certificate_is_useless_without_its_key_or_from_another_authority() {
    let borrowed = Identity { key: NodeKey::from_random([9; 32]), ..member(1) };
    let forged = Identity { mesh: member(1).mesh, ..stranger() };
    for impostor in [borrowed, forged] {
        // The later host dials, so the impostor is first the initiator and then the responder.
        for honest_index in [0, 1] {
            let mut identities = vec![impostor.clone()];
            identities.insert(honest_index, member(0));
            let mut network = chain_of(identities, &Settings::default(), 1);
            network.run_for(millis(3000));
            let honest = &network.machines()[honest_index];
            assert_eq!(honest.node.overlay.peers().count(), 0);
            assert!(honest.drops("bad_handshake") > 0);
        }
    }
}

#[test]
fn every_replayed_truncated_or_altered_frame_is_dropped_counted_and_unanswered() {
    let mut network = chain_of(members(3), &Settings::default(), 1);
    start_capture(&mut network);
    dial(&mut network, 0, &[1]);
    network.run_for(millis(1000));
    assert!(reaches(&mut network, 0, 2));
    assert!(reaches(&mut network, 1, 2));
    assert!(reaches(&mut network, 2, 0));
    let recorded = stop_capture(&mut network);
    let kinds: BTreeSet<u8> = recorded.iter().map(|datagram| datagram.bytes[0]).collect();
    assert!(kinds.len() >= 9, "{kinds:x?}");
    expect!["{10, 11, 12, 13, 14, 15, 16, 18, 1a}"].assert_eq(&format!("{kinds:x?}"));

    network.run_for(millis(2));
    start_capture(&mut network);
    for Datagram { from, to, bytes } in recorded {
        let target = index_of(to.unwrap());
        for copy in bad_copies(&bytes) {
            let before = network.machines()[target].all_drops();
            network.with(target, |host, now| host.handle_datagram(now, from, host.underlay, copy));
            assert_eq!(network.machines()[target].all_drops(), before + 1, "kind {:#x}", bytes[0]);
        }
    }
    assert!(stop_capture(&mut network).is_empty());
    assert!(network.machines().iter().all(|host| host.out.delivered.is_empty()));
    assert!(reaches(&mut network, 0, 2));
}

#[test]
fn a_relay_cannot_open_or_alter_what_it_carries() {
    let mut network = settled_chain(3);
    assert!(reaches(&mut network, 0, 2));
    let packet = udp_packet(address(0), address(2), b"a private matter");
    let mut frame = network.with(0, |host, now| {
        host.send(now, &packet);
        host.out.datagrams.pop_front().unwrap().bytes
    });
    assert_eq!(frame[0], Kind::RelayedPacket as u8);
    for session in network.machines()[1].node.overlay.sessions() {
        assert_eq!(session.open(&mut frame[RELAY_OVERHEAD..].to_vec()), Err(DropReason::BadTag));
    }

    frame[RELAY_OVERHEAD + 40] ^= 1;
    network.send(Datagram { from: underlay(0), to: Some(underlay(1)), bytes: frame });
    network.run_for(millis(100));
    assert_eq!(network.machines()[2].drops("bad_tag"), 1);
    assert!(take_delivered(&mut network, 2).is_empty());
}

#[test]
fn a_member_cannot_send_from_an_address_that_is_not_its_own() {
    let mut network = settled_chain(3);
    announce(&mut network, 0, &["0.0.0.0/0", "10.0.0.0/8"]);
    network.run_for(millis(500));
    let of_another_member = address(1);
    let unused_in_the_mesh = address(77);
    let behind_an_exit = [192, 0, 2, 1].into();
    for source in [of_another_member, unused_in_the_mesh, behind_an_exit] {
        assert!(!carries(&mut network, 0, 2, &udp_packet(source, address(2), b"spoofed")));
    }
    assert_eq!(network.machines()[2].drops("spoofed_source"), 3);
    assert!(carries(&mut network, 0, 2, &udp_packet([10, 1, 0, 1].into(), address(2), b"from its subnet")));
}

#[test]
fn an_announcement_counts_only_within_the_certificate_and_outside_the_mesh() {
    let claims =
        Claims { grants: vec!["10.0.0.0/8".parse().unwrap()], ..member(1).certificate.claims.clone() };
    let gateway = testing::secret().enroll(member(1).key, claims);
    let mut network = chain_of(vec![member(0), gateway], &Settings::default(), 1);
    announce(&mut network, 1, &["10.0.0.0/8", "192.168.0.0/24"]);
    network.run_for(millis(1000));
    let packet_to = |destination| udp_packet(address(0), destination, b"hello");
    assert!(carries(&mut network, 0, 1, &packet_to([10, 1, 0, 1].into())));
    assert!(!carries(&mut network, 0, 1, &packet_to([192, 168, 0, 1].into())));
    assert!(!carries(&mut network, 0, 1, &packet_to(address(77))));
    assert_eq!(network.machines()[0].drops("no_route"), 2);
}

#[test]
fn a_node_with_our_address_is_refused() {
    let same_claims = member(0).certificate.claims.clone();
    let conflicting = testing::secret().enroll(NodeKey::from_random([9; 32]), same_claims);
    let mut network = chain_of(vec![member(0), conflicting], &Settings::default(), 1);
    network.run_for(millis(1000));
    assert!(network.machines().iter().all(|host| host.status().neighbors().is_empty()));
    assert!(network.machines()[0].drops("bad_handshake") > 0);
}

/// Has host `from` send one OLSR message to its neighbours, whatever its router would say.
fn inject(network: &mut Network<Host>, from: usize, message: wire::Message) {
    let packet = wire::Packet { sequence: wire::Sequence(1), messages: vec![message] }.emit();
    network.with(from, |host, _| host.node.overlay.send_olsr(None, &packet));
    network.run_for(millis(100));
}

#[test]
fn a_hello_in_another_members_name_is_refused() {
    let mut network = settled_chain(3);
    let symmetric = wire::LinkCode::new(wire::LinkType::Symmetric, wire::NeighborType::Symmetric);
    let hello = wire::Hello {
        interval: wire::Validity::at_least(millis(2000)),
        willingness: 3,
        blocks: vec![wire::LinkBlock { code: symmetric, addresses: vec![address(1)] }],
    };
    let body = hello.emit(wire::Family::V4, 1000).remove(0);
    inject(&mut network, 2, testing::message(wire::Kind::HELLO, address(0), &body));
    let relay = &network.machines()[1];
    assert_eq!(relay.drops("forged"), 1);
    assert!(relay.node.router.links().all(|(link, main_address, _)| link.remote == main_address));
}

#[test]
fn only_the_revocations_in_a_frame_that_are_forged_or_too_new_are_skipped() {
    let mut network = settled_chain(2);
    let [first, second] = [7, 8].map(testing::revocation);
    let forged = Secret::from_random([2; 32]).revoke(member(0).certificate.key, &first.name);
    let of_a_later_format = [2; 200];
    let items = [&of_a_later_format[..], first.encoded(), forged.encoded(), second.encoded()];
    // This is a control message of type 7 with four items.
    let payload = [vec![7, 4], items.map(crate::cursor::with_length).concat()].concat();
    let session = &network.machines()[1].node.overlay.peer(node_id(0)).unwrap().session;
    let bytes = session.seal_to_vec(Kind::Control, &payload).unwrap();
    network.send(Datagram { from: underlay(1), to: Some(underlay(0)), bytes });
    network.run_for(millis(100));

    let receiver = &network.machines()[0];
    assert_eq!(
        BTreeSet::from_iter(receiver.node.revocations().map(|held| held.key)),
        [first.key, second.key].into()
    );
    assert_eq!(["forged", "too_new"].map(|reason| receiver.drops(reason)), [1, 1]);
}
