//! What strangers, relays and lying members cannot do.

use super::*;
use crate::overlay::frame::{Kind, RELAY_OVERHEAD};
use crate::trust::{Claims, NodeKey, Secret};

#[test]
fn a_node_with_another_secret_gets_no_reply() {
    let stranger = testing::identity(&Secret::from_random([2; 32]), 2);
    let mut network = chain_of(vec![member(0), stranger], &Settings::default(), 1);
    network.log = Some(Vec::new());
    network.run_for(millis(10_000));
    assert!(network.machines()[0].drops("stranger") > 10);
    assert!(network.log.unwrap().iter().all(|(_, datagram)| datagram.from == underlay(1)));
}

#[test]
fn a_certificate_is_useless_without_its_key_or_from_another_authority() {
    let borrowed = Identity { key: NodeKey::from_random([9; 32]), ..member(1) };
    let forged = Identity { mesh: member(1).mesh, ..testing::identity(&Secret::from_random([2; 32]), 2) };
    for (impostor, dials) in
        [(borrowed.clone(), true), (borrowed, false), (forged.clone(), true), (forged, false)]
    {
        let (honest, identities) =
            if dials { (0, vec![member(0), impostor]) } else { (1, vec![impostor, member(0)]) };
        let mut network = chain_of(identities, &Settings::default(), 1);
        network.run_for(millis(3000));
        let honest = &network.machines()[honest];
        assert!(honest.node.overlay.peers().next().is_none() && honest.drops("bad_handshake") > 0);
    }
}

#[test]
fn every_replayed_truncated_or_altered_frame_is_dropped_counted_and_unanswered() {
    let mut network = chain_of((0..3).map(member).collect(), &Settings::default(), 1);
    network.log = Some(Vec::new());
    dial(&mut network, 0, &[1]);
    network.run_for(millis(1000));
    assert!(reaches(&mut network, 0, 2) && reaches(&mut network, 1, 2) && reaches(&mut network, 2, 0));
    let recorded = network.log.take().unwrap();
    network.run_for(millis(2));
    network.log = Some(Vec::new());
    let kinds: std::collections::BTreeSet<u8> =
        recorded.iter().map(|(_, datagram)| datagram.bytes[0]).collect();
    assert!(kinds.len() >= 9, "{kinds:x?}");

    for (_, Datagram { from, to, bytes }) in recorded {
        let target = (0..3).find(|&index| Some(underlay(index)) == to).unwrap();
        let altered = (0..bytes.len())
            .map(|index| [&bytes[..index], &[bytes[index] ^ 0x21], &bytes[index + 1..]].concat());
        let truncated = (0..bytes.len()).map(|length| bytes[..length].to_vec());
        for attack in altered.chain(truncated).chain([bytes.clone()]) {
            let before = network.machines()[target].all_drops();
            network.with(target, |host, now| host.handle_datagram(now, from, host.underlay, attack));
            assert_eq!(network.machines()[target].all_drops(), before + 1, "kind {:#x}", bytes[0]);
        }
    }
    assert!(
        network.log.take().unwrap().is_empty()
            && network.machines().iter().all(|host| host.out.delivered.is_empty())
    );
    assert!(reaches(&mut network, 0, 2));
}

#[test]
fn a_relay_cannot_open_or_alter_what_it_carries() {
    let mut network = settled_chain(3);
    assert!(reaches(&mut network, 0, 2));
    let packet = udp_packet(address(0), address(2), b"a private matter");
    let mut frame = network.with(0, |host, now| {
        host.send(now, &packet);
        host.out.datagrams.pop_front().unwrap().1
    });
    assert_eq!(frame[0], Kind::RelayedPacket as u8);
    for session in network.machines()[1].node.overlay.sessions() {
        assert_eq!(session.open(&mut frame[RELAY_OVERHEAD..].to_vec()), Err(DropReason::BadTag));
    }
    frame[RELAY_OVERHEAD + 40] ^= 1;
    network.send(Datagram { from: underlay(0), to: Some(underlay(1)), bytes: frame });
    network.run_for(millis(100));
    assert_eq!((network.machines()[2].drops("bad_tag"), take_delivered(&mut network, 2).len()), (1, 0));
}

#[test]
fn a_member_cannot_send_from_an_address_that_is_not_its_own() {
    let mut network = settled_chain(3);
    network.with(0, |host, now| {
        host.node.set_announced(now, vec!["0.0.0.0/0".parse().unwrap(), "10.0.0.0/8".parse().unwrap()])
    });
    network.run_for(millis(500));
    // Another member's, an unused one of the mesh's, and one that only an exit could send from.
    for source in [address(1), address(77), [192, 0, 2, 1].into()] {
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
    network.with(1, |host, now| {
        host.node.set_announced(now, vec!["10.0.0.0/8".parse().unwrap(), "192.168.0.0/24".parse().unwrap()])
    });
    network.run_for(millis(1000));
    let carried = [[10, 1, 0, 1].into(), [192, 168, 0, 1].into(), address(77)]
        .map(|destination| carries(&mut network, 0, 1, &udp_packet(address(0), destination, b"hello")));
    assert_eq!((carried, network.machines()[0].drops("no_route")), ([true, false, false], 2));
}

#[test]
fn a_node_with_our_address_is_refused() {
    let twin = testing::secret().enroll(NodeKey::from_random([9; 32]), member(0).certificate.claims.clone());
    let mut network = chain_of(vec![member(0), twin], &Settings::default(), 1);
    network.run_for(millis(1000));
    assert!(network.machines().iter().all(|host| host.node.neighbors().is_empty()));
    assert!(network.machines()[0].drops("bad_handshake") > 0);
}
