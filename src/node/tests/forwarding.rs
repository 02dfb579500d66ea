//! What becomes of packets.

use etherparse::{Icmpv4Type, Icmpv6Type, SlicedPacket, TransportSlice, icmpv4};

use super::*;
use crate::forward::{AddressBook, MTU, Path};
use crate::trust::Claims;

fn v6(index: usize) -> IpAddr {
    format!("fd44::{:x}", index + 1).parse().unwrap()
}

/// The ICMP errors that sending `packet` draws at once.
fn errors(network: &mut Network<Host>, packet: &[u8]) -> Vec<Vec<u8>> {
    network.with(0, |host, now| host.send(now, packet));
    take_delivered(network, 0)
}

#[test]
fn full_size_packets_of_both_families_cross_relays_within_the_underlay_mtu() {
    let mut network = settled_chain(4);
    network.log = Some(Vec::new());
    assert!(carries(&mut network, 0, 3, &udp_packet(address(0), address(3), &[7; MTU - 28])));
    assert!(carries(&mut network, 3, 0, &udp_packet(v6(3), v6(0), &[7; MTU - 48])));
    assert!(network.log.unwrap().iter().all(|(_, datagram)| datagram.bytes.len() <= 1500 - 48));
}

#[test]
fn a_node_with_only_ipv6_relays_ipv4_and_talks_ipv6() {
    let claims = Claims::of_secret_holder("six".parse().unwrap(), vec!["fd44::2/64".parse().unwrap()]);
    let identities = vec![member(0), testing::secret().enroll(member(1).key, claims), member(2)];
    let mut network = chain_of(identities, &Settings::default(), 1);
    network.run_for(millis(1000));
    assert!(reaches(&mut network, 0, 2) && carries(&mut network, 0, 1, &udp_packet(v6(0), v6(1), b"hello")));
    assert!(network.machines()[0].node.routes().iter().all(|route| route.next_hop == v6(1)));
}

#[test]
fn packets_that_wait_for_a_handshake_keep_their_order() {
    let mut network = settled_chain(3);
    network.delay = 1000..1001;
    let packets: Vec<_> = (0..100u8).map(|number| udp_packet(address(0), address(2), &[number])).collect();
    for packet in &packets {
        network.with(0, |host, now| host.send(now, packet));
        network.run_for(Duration::from_micros(200));
    }
    network.run_for(millis(100));
    assert_eq!(take_delivered(&mut network, 2), packets);
}

#[test]
fn no_route_and_too_big_get_their_icmp_errors() {
    let mut network = settled_chain(2);
    let mut answer = |packet: Vec<u8>| {
        let error = errors(&mut network, &packet).remove(0);
        match SlicedPacket::from_ip(&error).unwrap().transport.unwrap() {
            TransportSlice::Icmpv4(icmp) if packet.starts_with(icmp.payload()) && error.len() <= 576 => {
                Ok(icmp.icmp_type())
            }
            TransportSlice::Icmpv6(icmp) if packet.starts_with(icmp.payload()) && error.len() <= 1280 => {
                Err(icmp.icmp_type())
            }
            other => panic!("{other:?}"),
        }
    };
    let unreachable = |reason| Ok(Icmpv4Type::DestinationUnreachable(reason));
    assert_eq!(
        answer(udp_packet(address(0), address(9), &[0; 900])),
        unreachable(icmpv4::DestUnreachableHeader::Host)
    );
    assert!(matches!(answer(udp_packet(v6(0), v6(9), b"")), Err(Icmpv6Type::DestinationUnreachable(_))));
    let fragmentation_needed =
        icmpv4::DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: MTU as u16 };
    assert_eq!(answer(udp_packet(address(0), address(1), &[0; MTU - 27])), unreachable(fragmentation_needed));
    assert_eq!(
        answer(udp_packet(v6(0), v6(1), &[0; MTU - 47])),
        Err(Icmpv6Type::PacketTooBig { mtu: MTU as u32 })
    );
}

#[test]
fn errors_are_rate_limited_and_never_answer_errors_or_multicast() {
    let mut network = settled_chain(1);
    for (source, destination, group) in [(address(0), address(9), "224.0.0.251"), (v6(0), v6(9), "ff02::2")] {
        let error = errors(&mut network, &udp_packet(destination, source, b"")).remove(0);
        assert!(errors(&mut network, &error).is_empty());
        assert!(errors(&mut network, &udp_packet(source, group.parse().unwrap(), b"")).is_empty());
    }
    network.run_for(millis(1000));
    let answered: usize =
        (0..1000).map(|_| errors(&mut network, &udp_packet(address(0), address(9), b"")).len()).sum();
    assert_eq!(answered, 50);
}

#[test]
fn a_packet_whose_handshake_never_ends_is_reported_unreachable() {
    let mut network = settled_chain(3);
    network.disconnect(underlay(1), underlay(2));
    assert!(!reaches(&mut network, 0, 2));
    network.run_for(millis(3000));
    assert_eq!(
        (
            take_delivered(&mut network, 0).len(),
            network.machines()[0].drops("no_key") + network.machines()[0].drops("no_route")
        ),
        (1, 1)
    );
}

#[test]
fn the_hop_limit_ends_a_loop() {
    let mut network = settled_chain(3);
    assert!(reaches(&mut network, 0, 2));
    network.with(1, |host, _| {
        let table = &host.node.table;
        let back = table.path(member(0).certificate.id).unwrap();
        let astray = Path { hop: back.hop.clone(), end: None, hops: 2, in_use: None, ..*back };
        let paths = [(member(2).certificate.id, astray)].into_iter().collect();
        host.node.table = Arc::new(Table {
            is_on_demand: false,
            generation: 0,
            book: table.book.clone(),
            sessions: table.sessions.clone(),
            paths,
        });
    });
    assert!(!reaches(&mut network, 0, 2));
    assert_eq!(network.machines().iter().map(|host| host.drops("hop_limit")).sum::<u64>(), 1);
}

#[test]
fn the_longest_prefix_wins_then_the_nearest_gateway_and_one_in_use_is_kept() {
    let mut network = settled_chain(4);
    let announce = |network: &mut Network<Host>, node, prefixes: &[&str]| {
        network.with(node, |host, now| {
            host.node.set_announced(now, prefixes.iter().map(|prefix| prefix.parse().unwrap()).collect())
        });
        network.run_for(millis(1000));
    };
    let (wide, narrow) = (
        udp_packet(address(0), [172, 16, 9, 9].into(), b""),
        udp_packet(address(0), [172, 16, 1, 1].into(), b""),
    );
    announce(&mut network, 3, &["172.16.0.0/16", "172.16.1.0/24"]);
    announce(&mut network, 2, &["172.16.0.0/16"]);
    assert!(carries(&mut network, 0, 2, &wide) && carries(&mut network, 0, 3, &narrow));
    announce(&mut network, 1, &["172.16.0.0/16"]);
    assert!(carries(&mut network, 0, 2, &wide));
    announce(&mut network, 2, &[]);
    assert!(carries(&mut network, 0, 1, &wide));
}

#[test]
fn a_default_route_whole_or_in_halves_is_used_only_with_consent() {
    let mut network = settled_chain(3);
    network.with(1, |host, now| host.node.set_announced(now, vec!["0.0.0.0/0".parse().unwrap()]));
    network.with(2, |host, now| {
        host.node.set_announced(now, vec!["0.0.0.0/1".parse().unwrap(), "128.0.0.0/1".parse().unwrap()])
    });
    let packet = udp_packet(address(0), [192, 0, 2, 1].into(), b"");
    let named = |name: &str| Exit::Named(name.parse().unwrap());
    for (exit, expected) in
        [(Exit::None, None), (named("N2"), Some(1)), (Exit::Auto, Some(2)), (named("n9"), None)]
    {
        network.with(0, |host, now| {
            host.node.set_gateway_policy(now, GatewayPolicy { exit, ..Default::default() })
        });
        network.run_for(millis(500));
        assert_eq!((1..3).find(|&gateway| carries(&mut network, 0, gateway, &packet)), expected);
        network.with(2, |host, _| host.out.delivered.clear());
    }
}

#[test]
fn a_gateway_refuses_what_it_did_not_announce_even_from_a_member_that_insists() {
    let mut network = settled_chain(2);
    network.with(1, |host, now| host.node.set_announced(now, vec!["0.0.0.0/0".parse().unwrap()]));
    network.run_for(millis(500));
    let targets: [IpAddr; 6] =
        [[192, 0, 2, 1], [127, 0, 0, 1], [169, 254, 1, 1], [192, 168, 0, 1], [100, 64, 0, 1], [10, 44, 0, 9]]
            .map(IpAddr::from);
    let carried = targets.map(|target| {
        network.with(0, |host, _| {
            let table = &host.node.table;
            let book = AddressBook {
                members: [(target, member(1).certificate.id)].into_iter().collect(),
                ..AddressBook::new(table.book.own.clone())
            };
            let paths = table
                .paths
                .iter()
                .map(|(&id, path)| {
                    (id, Path { hop: path.hop.clone(), end: path.end.clone(), in_use: None, ..*path })
                })
                .collect();
            host.node.table = Arc::new(Table {
                is_on_demand: false,
                generation: 0,
                book: Arc::new(book),
                sessions: table.sessions.clone(),
                paths,
            });
        });
        carries(&mut network, 0, 1, &udp_packet(address(0), target, b""))
    });
    assert_eq!(
        (carried, network.machines()[1].drops("not_served")),
        ([true, false, false, false, false, false], 5)
    );
}

#[test]
fn a_batch_that_reaches_a_relay_in_pieces_uses_one_counter_for_each() {
    let mut network = settled_chain(3);
    assert!(reaches(&mut network, 0, 2));
    let sealed = |network: &Network<Host>| {
        network.machines()[1].node.table.path(member(2).certificate.id).unwrap().hop.frames_sealed()
    };
    let (before, packet) = (sealed(&network), udp_packet(address(0), address(2), &[0; 40_000]));
    let offload = Offload::Segments { transport: crate::packet::Transport::Udp, start: 20, size: 1000 };
    network.with(0, |host, now| {
        (0..3).for_each(|_| host.forwarder.outbound(now, host.node.table(), offload, &packet, &mut host.out));
        host.settle(now);
    });
    network.run_for(millis(5));
    assert_eq!(take_delivered(&mut network, 2).len(), 120);
    assert!(sealed(&network) - before < 125);
}
