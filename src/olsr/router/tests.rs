//! Routers on a simulated broadcast network.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;
use std::time::Duration;

use super::*;
use crate::olsr::settings::{HysteresisSettings, TcRedundancy, WILL_NEVER};
use crate::olsr::wire::{Hello, NeighborType};
use crate::testing::{self, Datagram, Machine, Network, host};

pub(super) type Edges = BTreeSet<(usize, usize)>;

impl Machine for Router {
    fn handle_datagram(&mut self, now: Time, from: IpAddr, to: IpAddr, bytes: Vec<u8>) {
        self.handle_packet(now, to, from, &bytes).unwrap();
    }

    fn handle_timeout(&mut self, now: Time) {
        self.handle_timeout(now);
    }

    fn poll_timeout(&self) -> Time {
        self.poll_timeout()
    }

    fn poll_datagram(&mut self) -> Option<Datagram> {
        let transmit = self.poll_transmit()?;
        assert!(transmit.packet.len() <= self.settings.max_packet);
        Some(Datagram { from: transmit.interface, to: transmit.to, bytes: transmit.packet })
    }
}

fn host_v6(number: usize) -> IpAddr {
    Ipv6Addr::from_bits(0xfd44 << 112 | number as u128).into()
}

pub(super) fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub(super) fn with_timers(timers: Timers) -> Settings {
    Settings { timers, metric: Metric::Hops, ..Settings::default() }
}

pub(super) fn chain(nodes: usize) -> Edges {
    (1..nodes).map(|node| (node - 1, node)).collect()
}

pub(super) fn mesh(
    seed: u64,
    edges: &Edges,
    address: fn(usize) -> IpAddr,
    mut settings: impl FnMut(usize) -> Settings,
) -> Network<Router> {
    let mut network = Network::new(seed);
    for node in 0..=edges.iter().map(|&(_, high)| high).max().unwrap() {
        network.add(
            Router::new(Time::ZERO, address(node), &[], settings(node), seed << 16 | node as u64),
            &[address(node)],
        );
    }
    edges.iter().for_each(|&(a, b)| network.connect(address(a), address(b)));
    network
}

/// Every message in the log with its time and sender; empties the log.
pub(super) fn logged(network: &mut Network<Router>) -> Vec<(Time, IpAddr, Message)> {
    let parse = |(time, datagram): (Time, Datagram)| {
        let messages = Packet::parse(Family::of(datagram.from), &datagram.bytes).unwrap().messages;
        messages.into_iter().map(move |message| (time, datagram.from, message))
    };
    network.log.replace(Vec::new()).unwrap().into_iter().flat_map(parse).collect()
}

fn assert_shortest_routes(network: &Network<Router>, edges: &Edges, context: &str) {
    let routers = network.machines();
    let index = |address| routers.iter().position(|router| router.main_address() == address).unwrap();
    let relays = |node: usize| routers[node].settings.willingness != WILL_NEVER;
    let distances: Vec<_> = (0..routers.len()).map(|node| testing::distances(edges, node, relays)).collect();
    for (node, router) in routers.iter().enumerate() {
        let mut found = BTreeMap::from([(node, 0)]);
        for (destination, route) in router.routes().hosts {
            let (destination, next) = (index(destination), index(route.link.remote));
            assert!(
                edges.contains(&(node.min(next), node.max(next))),
                "{context}: {node} uses no link to {next}"
            );
            assert_eq!(
                distances[next].get(&destination),
                Some(&(route.hops - 1)),
                "{context}: {node} to {destination}"
            );
            found.insert(destination, route.hops);
        }
        assert_eq!(found, distances[node], "{context}: routes of {node}");
        for (&two_hop, _) in distances[node].iter().filter(|&(_, &distance)| distance == 2) {
            let covers = |mpr: usize| {
                router.neighbor(routers[mpr].main_address()).mpr && distances[mpr].get(&two_hop) == Some(&1)
            };
            assert!((0..routers.len()).any(covers), "{context}: no MPR of {node} reaches {two_hop}");
        }
    }
}

/// Floods a message of a type that nobody implements. Returns who transmitted it, and who got it.
fn flood_unknown_type(network: &mut Network<Router>, ttl: u8) -> (Vec<IpAddr>, BTreeSet<usize>) {
    network.log = Some(Vec::new());
    let sent = network.with(0, |router, now| {
        let message = router.outbox.originate(Kind(222), ttl, secs(6), [1, 2, 3, 4].into());
        router.outbox.broadcast_by(now, message.clone().into());
        message
    });
    network.run_for(secs(12));
    let copies = logged(network).into_iter().filter(|(.., message)| message.kind == sent.kind);
    let senders = copies.map(|(_, sender, copy)| {
        assert_eq!(Message { ttl: copy.ttl + copy.hops, hops: 0, ..copy }, sent);
        sender
    });
    let got =
        |&node: &usize| node == 0 || network.machines()[node].duplicates.was_processed(network.now, &sent);
    (senders.collect(), (0..network.machines().len()).filter(got).collect())
}

fn survive_loss_and_a_partition(seed: u64, timers: impl Fn(&mut Rng) -> Timers) {
    let mut rng = Rng::with_seed(seed);
    let nodes = rng.usize(3..=20);
    let extra = rng.usize(..nodes * 2);
    let edges = crate::config::topology::random_connected(&mut rng, nodes, extra);
    let address = if seed.is_multiple_of(3) { host_v6 } else { host };
    let mut network = mesh(seed, &edges, address, |_| Settings {
        metric: if seed.is_multiple_of(5) { Metric::Quality } else { Metric::Hops },
        timers: timers(&mut rng),
        willingness: [0, 1, 3, 3, 3, 3, 3, 3, 6, 7][rng.usize(..10)],
        tc_redundancy: [TcRedundancy::Selectors, TcRedundancy::SelectorsAndMprs, TcRedundancy::AllNeighbors]
            [rng.usize(..3)],
        mpr_coverage: rng.usize(1..=2),
        hysteresis: (rng.u8(..5) == 0).then(HysteresisSettings::default),
        max_packet: if seed.is_multiple_of(4) { 160 } else { 1200 },
        ..Settings::default()
    });
    let one_way: Edges =
        (0..nodes).map(|_| (rng.usize(..nodes), rng.usize(..nodes))).filter(|(a, b)| a < b).collect();
    one_way.difference(&edges).for_each(|&(a, b)| network.connect_one_way(address(a), address(b)));

    let side: Vec<bool> = (0..nodes).map(|_| rng.bool()).collect();
    let partitioned: Edges = edges.iter().copied().filter(|&(a, b)| side[a] == side[b]).collect();
    network.delay = 1000..80_000;
    for (stage, present) in [("whole", &edges), ("partitioned", &partitioned), ("healed", &edges)] {
        edges.iter().for_each(|&(a, b)| network.disconnect(address(a), address(b)));
        present.iter().for_each(|&(a, b)| network.connect(address(a), address(b)));
        network.loss = 0.3;
        network.run_for(secs(15));
        network.loss = 0.0;
        network.run_for(secs(40));
        assert_shortest_routes(&network, present, &format!("seed {seed}, {stage}"));
    }

    let (senders, receivers) = flood_unknown_type(&mut network, 255);
    let relays = |node: usize| network.machines()[node].settings.willingness != WILL_NEVER;
    assert_eq!(receivers, testing::distances(&edges, 0, relays).into_keys().collect(), "seed {seed}");
    assert_eq!(senders.len(), BTreeSet::from_iter(&senders).len(), "seed {seed}: relayed twice");
}

#[test]
fn random_graphs_end_with_shortest_routes_on_adaptive_timers() {
    (0..200).for_each(|seed| survive_loss_and_a_partition(seed, |_| Timers::Adaptive));
}

#[test]
fn random_graphs_end_with_shortest_routes_on_rfc_timers() {
    (200..400).for_each(|seed| survive_loss_and_a_partition(seed, |_| Timers::Rfc));
}

#[test]
fn random_graphs_end_with_shortest_routes_on_mixed_timers() {
    (400..450).for_each(|seed| {
        survive_loss_and_a_partition(seed, |rng| if rng.bool() { Timers::Rfc } else { Timers::Adaptive })
    });
}

#[test]
fn only_mprs_relay_and_the_ttl_ends_a_flood() {
    // 0 and 1 both reach 2, which leads on to 3 and 4.
    let edges = Edges::from([(0, 1), (0, 2), (1, 2), (2, 3), (3, 4)]);
    let mut network = mesh(1, &edges, host, |_| with_timers(Timers::Rfc));
    network.run_for(secs(20));
    assert_eq!(flood_unknown_type(&mut network, 255).0, [0, 2, 3].map(host));
    assert_eq!(flood_unknown_type(&mut network, 2).1, [0, 1, 2, 3].into());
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
    assert!(messages.iter().all(|(.., message)| [Kind::HELLO, Kind::TC].contains(&message.kind)));
    for (kind, interval, hold) in [(Kind::HELLO, secs(2), secs(6)), (Kind::TC, secs(5), secs(15))] {
        let own: Vec<_> =
            messages.iter().filter(|(_, from, m)| (*from, m.kind, m.hops) == (host(2), kind, 0)).collect();
        assert!(own.iter().all(|(.., message)| message.validity.duration() == hold));
        let early: BTreeSet<_> = own.windows(2).map(|pair| interval - (pair[1].0 - pair[0].0)).collect();
        assert!(early.len() > 30 && *early.last().unwrap() <= Duration::from_millis(500));
    }
}

#[test]
fn a_node_that_is_no_longer_an_mpr_sends_empty_tcs_for_a_while() {
    let mut network = mesh(1, &chain(3), host, |_| with_timers(Timers::Rfc));
    network.run_for(secs(20));
    network.connect(host(0), host(2));
    let mut tcs_during = |span| {
        network.log = Some(Vec::new());
        network.run_for(secs(span));
        let tcs = logged(&mut network).into_iter().filter(|(.., message)| message.kind == Kind::TC);
        tcs.map(|(.., message)| Tc::parse(Family::V4, &message.body).unwrap().neighbors.len())
            .collect::<Vec<_>>()
    };
    assert!(tcs_during(30).ends_with(&[0, 0, 0]));
    assert_eq!(tcs_during(30), [0; 0]);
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
        network.machines()[1].tc.neighbors.clone()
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
            network.add(
                Router::new(
                    Time::ZERO,
                    addresses[0],
                    &addresses[1..],
                    with_timers(timers),
                    interfaces[0] as u64,
                ),
                &addresses,
            );
        }
        [(0, 1), (1, 2), (20, 3), (3, 4)].into_iter().for_each(|(a, b)| network.connect(host(a), host(b)));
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
        let (.., hello) = logged(&mut network)
            .into_iter()
            .find(|(_, from, m)| (*from, m.kind) == (host(20), Kind::HELLO))
            .unwrap();
        let other_side = (host(1), crate::olsr::wire::LinkType::Unspecified, NeighborType::Mpr);
        assert!(<Hello>::parse(Family::V4, &hello.body).unwrap().entries().any(|entry| entry == other_side));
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
    network.disconnect(host(2), host(3));
    network.with(2, |router, now| router.handle_link_down(now, host(2), host(3)));
    network.with(3, |router, now| router.handle_link_down(now, host(3), host(2)));
    network.run_for(Duration::from_millis(100));
    assert_shortest_routes(&network, &edges, "after the cut");
}

#[test]
fn a_restart_at_any_sequence_number_leaves_nothing_stale_and_causes_no_storm() {
    let old_network: IpNetwork = "192.0.2.0/24".parse().unwrap();
    for (seed, offset) in (0..).zip([0, 1, 5, 100, 32767, 32768, 32769, 65400, 65530, 65535]) {
        let mut edges = chain(7);
        let mut network = mesh(seed, &edges, host, |_| Settings::default());
        // The first run gets through many versions, and its last messages are still under way.
        for flap in 0..9 {
            network.log = Some(Vec::new());
            network.with(3, |router, now| router.set_networks(now, &[old_network][..(flap + 1) % 2]));
            network.run_for(secs(1));
        }
        let stragglers = network.log.replace(Vec::new()).unwrap();

        // The second run has lost a neighbour, and the network that it announced.
        edges.remove(&(3, 4));
        edges.insert((3, 5));
        network.disconnect(host(3), host(4));
        network.connect(host(3), host(5));
        network.with(3, |router, now| {
            let number = Sequence(
                router.outbox.originate(Kind::TC, 1, secs(1), [].into()).sequence.0.wrapping_add(offset),
            );
            let ansn = Sequence(router.tc.ansn.0.wrapping_add(offset));
            *router = Router::new(now, host(3), &[], Settings::default(), 1000 + seed);
            router.outbox = Outbox::new(&[host(3)], 1200, number);
            router.tc.ansn = ansn;
        });
        network.with(4, |router, now| router.handle_link_down(now, host(4), host(3)));
        network.with(2, |router, now| router.handle_link_up(now, host(2), host(3)));
        network.run_for(Duration::from_millis(50));
        let is_flooded = |datagram: &Datagram| {
            !Packet::parse(Family::V4, &datagram.bytes)
                .unwrap()
                .messages
                .iter()
                .any(|m| m.kind == Kind::HELLO)
        };
        stragglers
            .into_iter()
            .filter(|(_, datagram)| is_flooded(datagram))
            .for_each(|(_, datagram)| network.send(datagram));
        network.run_for(Duration::from_millis(1950));

        assert_shortest_routes(&network, &edges, &format!("offset {offset}"));
        assert!(
            network.machines().iter().all(|router| router.gateways(&router.routes()).is_empty()),
            "offset {offset}"
        );
        assert!(logged(&mut network).len() < 600, "offset {offset}: a storm");
        network.run_for(secs(2000));
        // A few are due when a withdrawal expires at one node just before the next. Endless ones would be thousands.
        let summaries =
            logged(&mut network).into_iter().filter(|(.., message)| message.kind == Kind::SUMMARY).count();
        assert!(summaries < 100, "offset {offset}: {summaries} summaries");
    }
}

#[test]
fn routes_outlast_an_hour_in_which_refreshes_get_lost() {
    let edges = chain(10);
    let mut network = mesh(1, &edges, host, |_| Settings {
        hello: crate::olsr::Period { interval: secs(2), hold: secs(30) },
        ..Settings::default()
    });
    network.run_for(secs(5));
    network.loss = 0.2;
    for second in 0..3600 {
        network.run_for(secs(1));
        assert_eq!(network.machines()[0].routes().hosts.len(), 9, "at {second} s");
    }
}

#[test]
fn damaged_packets_never_panic_a_router() {
    let mut network = mesh(1, &chain(4), host, |_| Settings {
        hysteresis: Some(Default::default()),
        ..Settings::default()
    });
    network.log = Some(Vec::new());
    network.with(0, |router, now| {
        router.set_networks(now, &["10.0.0.0/8".parse().unwrap(), "::/0".parse().unwrap()])
    });
    network.run_for(secs(10));
    let samples = network.log.take().unwrap();
    let (mut rng, mut now) = (Rng::with_seed(1), network.now);
    let mut router = Router::new(now, host(1), &[], Settings::default(), 1);
    let mut refused = 0;
    for _ in 0..100_000 {
        let (_, Datagram { from, mut bytes, .. }) = samples[rng.usize(..samples.len())].clone();
        for _ in 0..rng.u8(..4) {
            let index = rng.usize(..bytes.len());
            bytes[index] = rng.u8(..);
        }
        now = now + Duration::from_millis(rng.u64(..20));
        refused += usize::from(router.handle_packet(now, host(1), from, &bytes).is_err());
        router.handle_timeout(now);
        while router.poll_transmit().is_some() {}
        assert!(router.poll_timeout() > now);
    }
    assert!((1000..90_000).contains(&refused));
}
