//! What a member that lies, a revoked one and the firewall do to multicast.

use std::sync::Arc;

use super::*;
use crate::config::Setting;
use crate::forward::firewall::Rule;
use crate::forward::multicast::{FirstRelays, Signer};
use crate::testing::udp_packet_between;

/// A payload has its flags here, and its source's id after them.
const FLAGS_AT: usize = 0;
const RELAY_FLAG: u8 = 1;

/// Returns a chain of four hosts that all listen to [`GROUP`].
fn chain() -> Network<Host> {
    let mut network = settled(4, &[(0, 1), (1, 2), (2, 3)], Mode::Olsr, 1);
    join(&mut network, 0..4, &[GROUP]);
    network
}

/// Returns a signer that claims the id and the run of host `claimed`, and has the key of host `actual`.
fn signer(network: &Network<Host>, claimed: usize, actual: usize) -> Signer {
    let boot = network.machines()[claimed].node.overlay.address_claim().boot;
    Signer::new(&Identity { key: member(actual).key, ..member(claimed) }, boot)
}

fn signed(signer: &Signer, packet: &[u8]) -> Vec<u8> {
    let mut payload = Vec::new();
    signer.sign(packet, FirstRelays::NONE, &mut payload, &mut Vec::new());
    payload[FLAGS_AT] = RELAY_FLAG;
    payload
}

/// Has host 1 send `payload` to host 2 over their link.
fn inject(network: &mut Network<Host>, payload: &[u8]) {
    let session = &network.machines()[1].node.table().links[&node_id(2)].next_hop;
    let bytes = session.seal_to_vec(Kind::Multicast, payload).unwrap();
    network.send(Datagram { from: underlay(1), to: Some(underlay(2)), bytes });
}

fn set_rules(network: &mut Network<Host>, index: usize, rules: &[&str]) {
    let rules = Arc::from_iter(rules.iter().map(|rule| Rule::parse(rule).unwrap()));
    network.with(index, |host, now| host.node.set_rules(now, Some(rules)));
    network.run_for(millis(100));
}

#[test]
fn a_relay_can_neither_forge_nor_alter_nor_replay_and_its_forgeries_displace_nothing() {
    let mut network = chain();
    let forger = signer(&network, 0, 1);
    for destination in [MDNS, GROUP] {
        inject(&mut network, &signed(&forger, &numbered(0, destination, 666)));
    }
    network.run_for(millis(10));
    assert_eq!(drops(&network, 2, "forged"), 2);
    assert_eq!(drops(&network, 3, "forged"), 0);

    // The true packets have the same sequence numbers as the forgeries.
    stream(&mut network, 0, MDNS, 1..3);
    let true_signer = signer(&network, 0, 0);
    let [first, _, mut third] = [1, 2, 3].map(|number| signed(&true_signer, &numbered(0, MDNS, number)));
    let last_of_packet = third.len() - 65;
    third[last_of_packet] ^= 1;
    inject(&mut network, &first);
    inject(&mut network, &third);
    network.run_for(millis(10));
    assert_eq!(drops(&network, 2, "duplicate"), 1);
    assert_eq!(drops(&network, 2, "forged"), 3);
    assert_eq!(take_numbers(&mut network, 3), [1, 2]);
}

#[test]
fn a_member_cannot_sign_for_another_address_nor_reach_one_host_nor_send_igmp() {
    let mut network = chain();
    let own = signer(&network, 1, 1);
    let mut igmp = numbered(1, MDNS, 0);
    igmp[9] = etherparse::IpNumber::IGMP.0;
    for packet in [numbered(0, MDNS, 0), numbered(1, address(2), 0), igmp] {
        inject(&mut network, &signed(&own, &packet));
    }
    network.run_for(millis(10));
    assert_eq!(drops(&network, 2, "spoofed_source"), 1);
    assert_eq!(drops(&network, 2, "malformed"), 2);
    assert!(take_numbers(&mut network, 2).is_empty());
    assert!(take_numbers(&mut network, 3).is_empty());

    send(&mut network, 1, &numbered(0, MDNS, 0));
    assert_eq!(drops(&network, 1, "spoofed_source"), 1);
}

#[test]
fn a_gateway_passes_on_its_lans_multicast_and_not_its_broadcasts() {
    let mut network = chain();
    announce(&mut network, 0, &["192.168.1.0/24"]);
    network.run_for(millis(500));
    let from_lan = |to| udp_packet([192, 168, 1, 7].into(), to, b"");
    assert!(carries(&mut network, 0, 3, &from_lan(GROUP)));
    assert!(!carries(&mut network, 0, 3, &from_lan([10, 44, 255, 255].into())));
    assert!(!carries(&mut network, 1, 3, &from_lan(GROUP)));
}

#[test]
fn only_a_few_forgeries_from_one_link_are_verified() {
    let mut network = chain();
    let forgery = signed(&signer(&network, 0, 1), &numbered(0, MDNS, 0));
    for _ in 0..1000 {
        inject(&mut network, &forgery);
    }
    network.run_for(millis(1));
    assert_eq!(drops(&network, 2, "forged"), 256);
    assert_eq!(drops(&network, 2, "over_limit"), 744);
    stream(&mut network, 3, MDNS, 0..1);
    assert_eq!(take_numbers(&mut network, 2), [0]);
}

#[test]
fn a_source_is_held_to_its_rate_by_itself_and_if_it_cheats_by_its_neighbor() {
    let mut network = chain();
    for number in 0..1000 {
        send(&mut network, 0, &numbered(0, MDNS, number));
    }
    assert_eq!(drops(&network, 0, "multicast_rate"), 744);
    // A stream has an allowance of its own.
    stream(&mut network, 0, GROUP, 256..300);
    assert_eq!(take_numbers(&mut network, 3), Vec::from_iter(0..300));

    let cheat = signer(&network, 1, 1);
    for number in 0..1500 {
        inject(&mut network, &signed(&cheat, &numbered(1, MDNS, number)));
    }
    network.run_for(millis(10));
    assert_eq!(drops(&network, 2, "multicast_rate"), 1500 - 1024);
    assert_eq!(take_numbers(&mut network, 3).len(), 1024);
}

#[test]
fn a_source_cannot_escape_its_rate_with_numbers_that_are_too_old_to_check() {
    let mut network = chain();
    let cheat = signer(&network, 1, 1);
    let mut payloads = Vec::from_iter((0..9000).map(|number| signed(&cheat, &numbered(1, MDNS, number))));
    // This one is only delivered, and so leaves the window for relaying behind.
    payloads[8999][FLAGS_AT] = 0;
    inject(&mut network, &payloads[8999]);
    payloads[..100].iter().for_each(|payload| inject(&mut network, payload));
    network.run_for(millis(10));
    assert_eq!(drops(&network, 2, "duplicate"), 100);
}

#[test]
fn a_revoked_member_is_sent_nothing_more_and_its_packets_are_refused() {
    let mut network = settled(4, &ring(4), Mode::Olsr, 1);
    join(&mut network, 0..4, &[GROUP]);
    stream(&mut network, 0, GROUP, 0..20);
    assert_eq!(take_numbers(&mut network, 3).len(), 20);
    let of_revoked = signed(&signer(&network, 3, 3), &numbered(3, MDNS, 666));

    network.with(0, |host, now| host.node.revoke(now, vec![testing::revocation(4)]).unwrap());
    network.run_for(millis(10));
    take_numbers(&mut network, 2);
    start_capture(&mut network);
    inject(&mut network, &of_revoked);
    network.run_for(millis(100));
    stream(&mut network, 0, GROUP, 20..25);
    stream(&mut network, 0, MDNS, 25..30);
    assert_eq!(Vec::from_iter(transmissions(&mut network).into_keys()), [(0, 1), (1, 2)]);
    assert_eq!(take_numbers(&mut network, 2), Vec::from_iter(20..30));
}

#[test]
fn the_firewall_judges_by_the_source_and_does_not_stop_relaying() {
    let mut network = chain();
    set_rules(&mut network, 1, &[]);
    set_rules(&mut network, 2, &["n1=5000/udp@self"]);
    for destination in [MDNS, GROUP] {
        stream(&mut network, 0, destination, 0..1);
        stream(&mut network, 1, destination, 1..2);
        network.run_for(millis(200));
    }
    assert_eq!(drops(&network, 1, "firewall"), 2);
    assert_eq!(take_numbers(&mut network, 2), [0, 0]);
    assert_eq!(take_numbers(&mut network, 3).len(), 4);
}

#[test]
fn the_firewall_admits_answers_to_a_query_for_a_while_and_an_announcement_opens_no_port() {
    let mut network = chain();
    set_rules(&mut network, 0, &[]);
    let is_answered = |network: &mut Network<Host>, port| {
        carries(network, 3, 0, &udp_packet_between((address(3), 1900).into(), (address(0), port).into(), b""))
    };
    assert!(!is_answered(&mut network, 40_000));
    for port in [5353, 40_000] {
        send(&mut network, 0, &udp_packet_between((address(0), port).into(), (MDNS, 1900).into(), b""));
    }
    assert!(is_answered(&mut network, 40_000));
    assert!(!is_answered(&mut network, 40_001));
    assert!(!is_answered(&mut network, 5353));
    network.run_for(millis(32_000));
    assert!(!is_answered(&mut network, 40_000));
}

#[test]
fn joins_for_made_up_streams_go_no_further_and_are_limited() {
    let mut network = chain();
    for batch in 0..200u8 {
        let joins =
            (0..25).flat_map(|number| [&[10, 44, 0, 1, 4, 239, 9, batch, number][..], &[1; 16]].concat());
        network.with(3, |host, _| host.node.overlay.send_joins(node_id(2), &Vec::from_iter(joins)));
    }
    network.run_for(millis(100));
    assert_eq!(drops(&network, 2, "over_limit"), 37);
    assert!(network.machines()[2].status().multicast().streams.is_empty());
}
