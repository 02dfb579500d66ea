//! Tests of single rules of the RFC.

use std::collections::BTreeSet;
use std::time::Duration;

use ipnetwork::IpNetwork;

use super::{Edges, assert_shortest_routes, chain, cut, flood_unknown_type, logged, mesh, secs, with_timers};
use crate::olsr::wire::{Family, Hello, Kind, Layout, LinkList, LinkType, NeighborType};
use crate::olsr::{Router, Settings, TcRedundancy, Timers};
use crate::testing::{Network, host};
use crate::time::Time;

#[test]
fn only_mprs_relay_and_the_ttl_ends_a_flood() {
    // 0 and 1 both reach 2, which leads on to 3 and 4.
    let edges = Edges::from([(0, 1), (0, 2), (1, 2), (2, 3), (3, 4)]);
    let mut network = mesh(1, &edges, host, |_| with_timers(Timers::Rfc));
    network.run_for(secs(20));
    assert_eq!(flood_unknown_type(&mut network, 255).senders, [0, 2, 3].map(host));
    assert_eq!(flood_unknown_type(&mut network, 2).receivers, [0, 1, 2, 3].into());
}

#[test]
fn rfc_timers_jitter_their_intervals_piggyback_and_send_only_rfc_messages() {
    let mut network = mesh(1, &chain(5), host, |_| with_timers(Timers::Rfc));
    network.run_for(secs(30));
    network.log = Some(Vec::new());
    network.run_for(secs(200));
    let packets = network.log.as_ref().unwrap().len();
    let messages = logged(&mut network);
    assert!(messages.len() > packets, "no two messages shared a packet");
    assert!(messages.iter().all(|sent| [Kind::HELLO, Kind::TC].contains(&sent.message.kind)));
    for (kind, interval, hold) in [(Kind::HELLO, secs(2), secs(6)), (Kind::TC, secs(5), secs(15))] {
        let own: Vec<_> =
            messages.iter().filter(|sent| sent.from == host(2) && sent.is_original(kind)).collect();
        assert!(own.iter().all(|sent| sent.message.validity.duration() == hold));
        let jitters: BTreeSet<_> =
            own.windows(2).map(|pair| interval - (pair[1].time - pair[0].time)).collect();
        assert!(jitters.len() > 30);
        assert!(*jitters.last().unwrap() <= Duration::from_millis(500));
    }
}

#[test]
fn a_node_that_is_no_longer_an_mpr_sends_empty_tcs_for_a_while() {
    let mut network = mesh(1, &chain(3), host, |_| with_timers(Timers::Rfc));
    network.run_for(secs(20));
    network.connect(host(0), host(2));
    let mut tc_lengths_during = |span| {
        network.log = Some(Vec::new());
        network.run_for(secs(span));
        let tcs = logged(&mut network).into_iter().filter(|sent| sent.message.kind == Kind::TC);
        tcs.map(|sent| LinkList::parse(Family::V4, Layout::Addresses, &sent.message.body).unwrap().len())
            .collect::<Vec<_>>()
    };
    assert!(tc_lengths_during(30).ends_with(&[0, 0, 0]));
    assert_eq!(tc_lengths_during(30), [0; 0]);
}

#[test]
fn a_selector_that_has_chosen_otherwise_is_relayed_for_until_its_tuple_expires() {
    let mut network = mesh(1, &chain(3), host, |_| with_timers(Timers::Rfc));
    network.run_for(secs(20));
    network.connect(host(0), host(2));
    while network.machines()[0].neighbor(host(1)).mpr {
        network.run_for(Duration::from_millis(10));
    }
    // The last HELLO that chose node 1 is at most 2 s old and valid for 6 s, and another is sent within 2 s.
    let is_selector =
        |network: &Network<Router>| network.machines()[1].neighborhood.selectors().contains(host(0));
    network.run_for(secs(3));
    assert!(is_selector(&network));
    network.run_for(secs(4));
    assert!(!is_selector(&network));
}

#[test]
fn of_two_equal_routes_the_one_whose_next_hop_has_missed_a_hello_is_left() {
    let square = Edges::from([(0, 1), (0, 2), (1, 3), (2, 3)]);
    let mut network = mesh(1, &square, host, |_| with_timers(Timers::Rfc));
    network.run_for(secs(20));
    let next_hop = |network: &mut Network<Router>| {
        network.with(0, |router, _| router.routes().hosts[&host(3)].link.remote)
    };
    let before = next_hop(&mut network);
    network.disconnect(host(0), before);
    network.run_for(secs(3));
    assert!(network.machines()[0].neighbor(before).symmetric);
    assert_ne!(next_hop(&mut network), before);
}

#[test]
fn tc_redundancy_widens_the_advertised_set() {
    // Node 1 is nobody's MPR. Its own are 2, toward 3, and 5, toward 6.
    let edges =
        Edges::from([(0, 1), (1, 2), (2, 3), (0, 4), (1, 4), (2, 4), (1, 5), (4, 5), (5, 6), (0, 5), (2, 5)]);
    let advertised = |tc_redundancy| {
        let willingness = |node| if node == 1 { 1 } else { 3 };
        let mut network = mesh(1, &edges, host, |node| Settings {
            tc_redundancy,
            willingness: willingness(node),
            ..Settings::default()
        });
        network.run_for(secs(5));
        network.machines()[1].own_links.tc().neighbors.clone()
    };
    assert!(advertised(TcRedundancy::Selectors).is_empty());
    assert_eq!(advertised(TcRedundancy::SelectorsAndMprs), [2, 5].map(host));
    assert_eq!(advertised(TcRedundancy::AllNeighbors), [0, 2, 4, 5].map(host));
}

#[test]
fn a_node_with_two_interfaces_joins_two_segments_and_declares_both() {
    for timers in [Timers::Rfc, Timers::Adaptive] {
        // 0 - 1 - (2 | 20) - 3 - 4
        let mut network = Network::new(1);
        for interfaces in [&[0][..], &[1], &[2, 20], &[3], &[4]] {
            let addresses: Vec<_> = interfaces.iter().copied().map(host).collect();
            let seed = interfaces[0] as u64;
            let router = Router::new(Time::ZERO, addresses[0], &addresses[1..], with_timers(timers), seed);
            network.add(router, &addresses);
        }
        for (a, b) in [(0, 1), (1, 2), (20, 3), (3, 4)] {
            network.connect(host(a), host(b));
        }
        network.run_for(secs(30));
        let route = |from: usize, to| {
            let route = network.machines()[from].routes().hosts[&host(to)];
            (route.link.local, route.link.remote, route.hops)
        };
        assert_eq!(route(0, 4), (host(0), host(1), 4));
        assert_eq!(route(0, 20), (host(0), host(1), 2));
        assert_eq!(route(2, 4), (host(20), host(3), 2));
        assert_eq!(route(3, 2), (host(3), host(20), 1));

        network.log = Some(Vec::new());
        network.run_for(secs(2));
        let log = logged(&mut network);
        let sent = log.iter().find(|sent| sent.from == host(20) && sent.message.kind == Kind::HELLO).unwrap();
        let hello: Hello = Hello::parse(Family::V4, &sent.message.body).unwrap();
        let on_other_segment = hello.entries().find(|listed| listed.address == host(1)).unwrap();
        assert_eq!(on_other_segment.link_type, LinkType::Unspecified);
        assert_eq!(on_other_segment.neighbor_type, NeighborType::Mpr);
    }
}

#[test]
fn gateways_of_both_families_are_listed_nearest_first_and_withdrawn() {
    for (timers, withdrawal) in [(Timers::Rfc, secs(18)), (Timers::Adaptive, Duration::from_millis(100))] {
        let mut network = mesh(1, &chain(6), host, |_| with_timers(timers));
        let mut networks: Vec<IpNetwork> =
            (0..1000).map(|n| format!("172.{}.{}.0/24", 16 + n / 256, n % 256).parse().unwrap()).collect();
        networks.extend(["0.0.0.0/0", "2001:db8::/32"].map(|text| text.parse::<IpNetwork>().unwrap()));
        network.with(0, |router, now| router.set_networks(now, &networks));
        network.with(5, |router, now| router.set_networks(now, &networks[1000..]));
        network.run_for(secs(30));
        let gateways =
            |network: &Network<Router>| network.machines()[3].gateways(&network.machines()[3].routes());
        assert_eq!(gateways(&network).len(), 1002);
        assert!(networks[1000..].iter().all(|shared| gateways(&network)[shared] == [host(5), host(0)]));

        network.with(5, |router, now| router.set_networks(now, &[]));
        network.run_for(withdrawal);
        assert!(gateways(&network).values().all(|gateways| gateways == &[host(0)]));
    }
}

#[test]
fn a_link_layer_notification_reroutes_without_waiting_for_hellos_to_expire() {
    let mut edges = chain(6);
    edges.insert((0, 5));
    let mut network = mesh(1, &edges, host, |_| Settings::default());
    network.run_for(secs(10));
    edges.remove(&(2, 3));
    cut(&mut network, 2, 3);
    network.run_for(Duration::from_millis(100));
    assert_shortest_routes(&network, &edges, "after the cut");
}
