//! Tests of what becomes of packets: relaying, ICMP errors and the choice of gateways.

use std::sync::Arc;

use etherparse::icmpv4::DestUnreachableHeader;
use etherparse::{Icmpv4Type, Icmpv6Type, SlicedPacket, TransportSlice};

use super::*;
use crate::forward::{AddressBook, MTU, Path, Table};
use crate::node::{Exit, GatewayPolicy};
use crate::packet::{Offload, Transport};
use crate::trust::Claims;

/// Sends `packet` at host 0, and returns the ICMP errors that come back at once.
fn icmp_errors(network: &mut Network<Host>, packet: &[u8]) -> Vec<Vec<u8>> {
    send(network, 0, packet);
    take_delivered(network, 0)
}

/// Returns the type of the error that an IPv4 packet draws. The error must quote it and fit in 576 bytes.
fn icmpv4_error(network: &mut Network<Host>, packet: &[u8]) -> Icmpv4Type {
    let error = icmp_errors(network, packet).remove(0);
    let transport = SlicedPacket::from_ip(&error).unwrap().transport;
    let Some(TransportSlice::Icmpv4(icmp)) = transport else { panic!("{transport:?}") };
    assert!(packet.starts_with(icmp.payload()));
    assert!(error.len() <= 576);
    icmp.icmp_type()
}

/// Returns the type of the error that an IPv6 packet draws. The error must quote it and fit in 1280 bytes.
fn icmpv6_error(network: &mut Network<Host>, packet: &[u8]) -> Icmpv6Type {
    let error = icmp_errors(network, packet).remove(0);
    let transport = SlicedPacket::from_ip(&error).unwrap().transport;
    let Some(TransportSlice::Icmpv6(icmp)) = transport else { panic!("{transport:?}") };
    assert!(packet.starts_with(icmp.payload()));
    assert!(error.len() <= 1280);
    icmp.icmp_type()
}

/// Returns a copy of the host's table, for a test to falsify.
fn copy_table(host: &Host) -> Table {
    let table = host.node.table();
    let copy_path = |path: &Path| Path {
        next_hop: path.next_hop.clone(),
        end_to_end: path.end_to_end.clone(),
        in_use: None,
        detour: None,
        ..*path
    };
    Table {
        serial: 0,
        gates: table.gates.clone(),
        book: table.book.clone(),
        sessions: table.sessions.clone(),
        paths: table.paths.iter().map(|(&id, path)| (id, copy_path(path))).collect(),
        endpoints: table.endpoints.clone(),
        links: table.links.iter().map(|(&id, path)| (id, copy_path(path))).collect(),
        is_on_demand: false,
        multicast: table.multicast.clone(),
    }
}

#[test]
fn full_size_packets_of_both_families_cross_relays_within_the_underlay_mtu() {
    let mut network = settled_chain(4);
    start_capture(&mut network);
    let ipv4 = udp_packet(address(0), address(3), &[7; MTU - IPV4_UDP_HEADERS]);
    let ipv6 = udp_packet(address_v6(3), address_v6(0), &[7; MTU - IPV6_UDP_HEADERS]);
    assert!(carries(&mut network, 0, 3, &ipv4));
    assert!(carries(&mut network, 3, 0, &ipv6));
    let longest = stop_capture(&mut network).iter().map(|datagram| datagram.bytes.len()).max().unwrap();
    assert!(longest <= 1500 - IPV6_UDP_HEADERS, "{longest}");
    expect!["1452 bytes"].assert_eq(&format!("{longest} bytes"));
}

#[test]
fn a_node_with_only_ipv6_relays_ipv4_and_talks_ipv6() {
    let claims = Claims::of_secret_holder("six".parse().unwrap(), vec!["fd44::2/64".parse().unwrap()]);
    let identities = vec![member(0), testing::secret().enroll(member(1).key, claims), member(2)];
    let mut network = chain_of(identities, &Settings::default(), 1);
    network.run_for(millis(1000));
    assert!(reaches(&mut network, 0, 2));
    assert!(carries(&mut network, 0, 1, &udp_packet(address_v6(0), address_v6(1), b"hello")));
    for route in network.machines()[0].status().routes() {
        assert_eq!(route.next_hop, address_v6(1));
    }
}

#[test]
fn packets_that_wait_for_a_handshake_keep_their_order() {
    let mut network = settled_chain(3);
    network.delay = 1000..1001;
    let packets: Vec<_> = (0..100u8).map(|number| udp_packet(address(0), address(2), &[number])).collect();
    for packet in &packets {
        send(&mut network, 0, packet);
        network.run_for(Duration::from_micros(200));
    }
    network.run_for(millis(100));
    assert_eq!(take_delivered(&mut network, 2), packets);
}

#[test]
fn no_route_and_too_big_get_their_icmp_errors() {
    let mut network = settled_chain(2);
    assert_eq!(
        icmpv4_error(&mut network, &udp_packet(address(0), address(9), &[0; 900])),
        Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::Host)
    );
    assert!(matches!(
        icmpv6_error(&mut network, &udp_packet(address_v6(0), address_v6(9), b"")),
        Icmpv6Type::DestinationUnreachable(_)
    ));

    let too_big = udp_packet(address(0), address(1), &[0; MTU - IPV4_UDP_HEADERS + 1]);
    let fragmentation_needed = DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: MTU as u16 };
    assert_eq!(
        icmpv4_error(&mut network, &too_big),
        Icmpv4Type::DestinationUnreachable(fragmentation_needed)
    );
    let too_big = udp_packet(address_v6(0), address_v6(1), &[0; MTU - IPV6_UDP_HEADERS + 1]);
    assert_eq!(icmpv6_error(&mut network, &too_big), Icmpv6Type::PacketTooBig { mtu: MTU as u32 });
}

#[test]
fn errors_are_rate_limited_and_never_answer_errors_or_multicast() {
    let mut network = settled_chain(1);
    let families = [(address(0), address(9), "224.0.0.251"), (address_v6(0), address_v6(9), "ff02::2")];
    for (own, absent, group) in families {
        let error = icmp_errors(&mut network, &udp_packet(absent, own, b"")).remove(0);
        assert!(icmp_errors(&mut network, &error).is_empty());
        assert!(icmp_errors(&mut network, &udp_packet(own, group.parse().unwrap(), b"")).is_empty());
    }
    network.run_for(millis(1000));
    let unroutable = udp_packet(address(0), address(9), b"");
    let answered: usize = (0..1000).map(|_| icmp_errors(&mut network, &unroutable).len()).sum();
    assert_eq!(answered, 50);
}

#[test]
fn a_packet_whose_handshake_never_ends_is_reported_unreachable() {
    let mut network = settled_chain(3);
    network.disconnect(underlay(1), underlay(2));
    assert!(!reaches(&mut network, 0, 2));
    network.run_for(millis(3000));
    assert_eq!(take_delivered(&mut network, 0).len(), 1);
    let sender = &network.machines()[0];
    assert_eq!(sender.drops("no_key") + sender.drops("no_route"), 1);
}

#[test]
fn the_hop_limit_ends_a_loop() {
    let mut network = settled_chain(3);
    assert!(reaches(&mut network, 0, 2));
    // The relay's only path now sends packets for host 2 back to host 0.
    network.with(1, |host, _| {
        let mut table = copy_table(host);
        let back = table.paths.remove(&node_id(0)).unwrap();
        table.paths.insert(node_id(2), Path { end_to_end: None, hops: 2, ..back });
        host.force_table(table);
    });
    assert!(!reaches(&mut network, 0, 2));
    assert_eq!(network.machines().iter().map(|host| host.drops("hop_limit")).sum::<u64>(), 1);
}

#[test]
fn the_longest_prefix_wins_then_the_nearest_gateway_and_one_in_use_is_kept() {
    fn announce_and_settle(network: &mut Network<Host>, gateway: usize, prefixes: &[&str]) {
        announce(network, gateway, prefixes);
        network.run_for(millis(1000));
    }
    let to_wide_prefix = udp_packet(address(0), [172, 16, 9, 9].into(), b"");
    let to_narrow_prefix = udp_packet(address(0), [172, 16, 1, 1].into(), b"");

    let mut network = settled_chain(4);
    announce_and_settle(&mut network, 3, &["172.16.0.0/16", "172.16.1.0/24"]);
    announce_and_settle(&mut network, 2, &["172.16.0.0/16"]);
    assert!(carries(&mut network, 0, 2, &to_wide_prefix));
    assert!(carries(&mut network, 0, 3, &to_narrow_prefix));
    announce_and_settle(&mut network, 1, &["172.16.0.0/16"]);
    assert!(carries(&mut network, 0, 2, &to_wide_prefix));
    announce_and_settle(&mut network, 2, &[]);
    assert!(carries(&mut network, 0, 1, &to_wide_prefix));
    expect!["422 datagrams, 56691 bytes, digest 5690ed4b"].assert_eq(&network.traffic().to_string());
}

#[test]
fn a_default_route_whole_or_in_halves_is_used_only_with_consent() {
    let mut network = settled_chain(3);
    announce(&mut network, 1, &["0.0.0.0/0"]);
    announce(&mut network, 2, &["0.0.0.0/1", "128.0.0.0/1"]);
    let packet = udp_packet(address(0), [192, 0, 2, 1].into(), b"");
    let named = |name: &str| Exit::Named(name.parse().unwrap());
    let cases = [(Exit::None, None), (named("N2"), Some(1)), (Exit::Auto, Some(2)), (named("n9"), None)];
    for (exit, expected_gateway) in cases {
        let policy = GatewayPolicy { exit, ..Default::default() };
        network.with(0, |host, now| host.node.set_gateway_policy(now, policy));
        network.run_for(millis(500));
        assert_eq!((1..3).find(|&gateway| carries(&mut network, 0, gateway, &packet)), expected_gateway);
        take_delivered(&mut network, 2);
    }
}

#[test]
fn a_gateway_refuses_what_it_did_not_announce_even_from_a_member_that_insists() {
    /// Makes host 0 send a packet for `target` to host 1, and returns whether it comes out there.
    fn passes_gateway(network: &mut Network<Host>, target: IpAddr) -> bool {
        network.with(0, |host, _| {
            let table = copy_table(host);
            let mut book = AddressBook::new(table.book.own.clone());
            book.members.insert(target, node_id(1));
            host.force_table(Table { book: Arc::new(book), ..table });
        });
        carries(network, 0, 1, &udp_packet(address(0), target, b""))
    }

    let mut network = settled_chain(2);
    announce(&mut network, 1, &["0.0.0.0/0"]);
    network.run_for(millis(500));
    assert!(passes_gateway(&mut network, [192, 0, 2, 1].into()));
    for target in [[127, 0, 0, 1], [169, 254, 1, 1], [192, 168, 0, 1], [100, 64, 0, 1], [10, 44, 0, 9]] {
        assert!(!passes_gateway(&mut network, target.into()), "{target:?}");
    }
    assert_eq!(network.machines()[1].drops("not_served"), 5);
}

#[test]
fn a_batch_that_reaches_a_relay_in_pieces_uses_one_counter_for_each() {
    let sealed_by_relay = |network: &Network<Host>| {
        network.machines()[1].node.table().path(node_id(2)).unwrap().next_hop.frames_sealed()
    };
    let mut network = settled_chain(3);
    assert!(reaches(&mut network, 0, 2));
    let sealed_before = sealed_by_relay(&network);
    let packet = udp_packet(address(0), address(2), &[0; 40_000]);
    let offload = Offload::Segments { transport: Transport::Udp, start: 20, size: 1000 };
    network.with(0, |host, now| {
        for _ in 0..3 {
            host.read_from_tun(now, offload, &packet);
        }
        host.settle(now);
    });
    network.run_for(millis(5));
    assert_eq!(take_delivered(&mut network, 2).len(), 120);
    let counters_used = sealed_by_relay(&network) - sealed_before;
    assert!(counters_used < 125, "{counters_used}");
    expect!["120"].assert_eq(&counters_used.to_string());
}
