//! Tests of link costs, failure detection and repair.

use std::ops::Range;

use fastrand::Rng;

use super::*;
use crate::config::topology::random_connected;
use crate::forward::MTU;

/// Sets the loss and the one-way delay of the link between two hosts.
fn set_link(network: &mut Network<Host>, (a, b): (usize, usize), loss: f64, delay_ms: Range<f64>) {
    let delay = (delay_ms.start * 1000.0) as u64..(delay_ms.end * 1000.0) as u64 + 1;
    network.set_conditions(underlay(a), underlay(b), Conditions { loss, delay, mtu: usize::MAX });
}

/// Sends packets both ways at 50 Hz, and returns the longest time for which none arrived at `to`.
fn longest_gap(network: &mut Network<Host>, from: usize, to: usize, span: Duration) -> Duration {
    const PAYLOAD: &[u8] = b"ping";
    let outbound = udp_packet(address(from), address(to), PAYLOAD);
    let inbound = udp_packet(address(to), address(from), PAYLOAD);
    // An ICMP error ends with the payload too, and is longer.
    let is_ping = |packet: &Vec<u8>| packet.ends_with(PAYLOAD) && packet.len() == outbound.len();
    let end = network.now + span;
    let mut last_arrival = network.now;
    let mut longest = Duration::ZERO;
    while network.now < end {
        send(network, from, &outbound);
        send(network, to, &inbound);
        network.run_for(millis(20));
        longest = longest.max(network.now - last_arrival);
        if take_delivered(network, to).iter().any(is_ping) {
            last_arrival = network.now;
        }
        take_delivered(network, from);
    }
    longest
}

/// Sends packets both ways at 50 Hz, whatever becomes of them.
fn converse(network: &mut Network<Host>, from: usize, to: usize, span: Duration) {
    longest_gap(network, from, to, span);
}

fn links_lost(network: &Network<Host>) -> usize {
    network.machines().iter().map(|host| host.links_lost).sum()
}

/// Returns the cost of the cheapest path between each pair, by the Floyd-Warshall algorithm.
fn cheapest_costs(weights: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let mut costs = weights.to_vec();
    for via in 0..weights.len() {
        for from in 0..weights.len() {
            for to in 0..weights.len() {
                costs[from][to] = costs[from][to].min(costs[from][via] + costs[via][to]);
            }
        }
    }
    costs
}

/// Follows the next hops from `from` toward `to`. The path is cut short if it loops.
fn follow_route(network: &Network<Host>, from: usize, to: usize) -> Vec<usize> {
    let path = std::iter::successors(Some(from), |&at| next_hop(network, at, to));
    path.take(network.machines().len()).collect()
}

#[test]
fn routes_on_random_weighted_graphs_cost_within_a_tenth_of_the_optimum() {
    let mut worst_ratio = 1.0_f64;
    let mut traffic = Traffic::default();
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let hosts = rng.usize(5..16);
        let edges = Vec::from_iter(random_connected(&mut rng, hosts, hosts * 2));
        let mut network = mesh(hosts, &edges, &without_direct_paths(), seed);
        let mut weights = vec![vec![f64::INFINITY; hosts]; hosts];
        for &(a, b) in &edges {
            let delay = 0.1 + rng.f64().powi(3) * 150.0;
            set_link(&mut network, (a, b), 0.0, delay..delay * 1.05);
            // A link costs its round trip, and 1 ms for the hop.
            let weight = 1.0 + f64::max(2.05 * delay, 1.0);
            weights[a][b] = weight;
            weights[b][a] = weight;
        }
        network.run_for(Duration::from_secs(30));

        for (from, optima) in cheapest_costs(&weights).into_iter().enumerate() {
            for (to, optimum) in optima.into_iter().enumerate().filter(|&(to, _)| to != from) {
                let path = follow_route(&network, from, to);
                assert_eq!(path.last(), Some(&to), "seed {seed}: {path:?}");
                let cost: f64 = path.windows(2).map(|hop| weights[hop[0]][hop[1]]).sum();
                assert!(cost <= optimum * 1.1, "seed {seed}: {path:?} costs {cost}, not {optimum}");
                worst_ratio = worst_ratio.max(cost / optimum);
            }
        }
        traffic += network.traffic();
    }
    expect!["1.005 times the optimum"].assert_eq(&format!("{worst_ratio:.3} times the optimum"));
    expect!["168443 datagrams, 22283958 bytes, digest b9acd001"].assert_eq(&traffic.to_string());
}

#[test]
fn a_mesh_with_a_tenth_lost_on_every_link_has_no_outage_in_an_hour() {
    let edges = [ring(6), vec![(1, 4), (5, 6), (6, 7)]].concat();
    let mut network = mesh(8, &edges, &without_direct_paths(), 1);
    network.loss = 0.1;
    network.delay = 4000..6000;
    network.run_for(Duration::from_secs(30));
    let packet = udp_packet(address(2), address(7), b"");
    for tick in 0..36_000 {
        send(&mut network, 2, &packet);
        network.run_for(millis(100));
        assert!(has_converged(&network), "after {tick} ticks");
    }
    assert_eq!(links_lost(&network), 0);
    // Four or five lossy hops let 66% or 59% through.
    let delivered = take_delivered(&mut network, 7).len();
    assert!(delivered > 20_500, "{delivered}");
    expect!["21587 delivered"].assert_eq(&format!("{delivered} delivered"));
    expect!["903426 datagrams, 83882719 bytes, digest 81bb862d"].assert_eq(&network.traffic().to_string());
}

#[test]
fn a_link_that_goes_silent_under_traffic_is_routed_around_within_a_fifth_of_a_second() {
    let mut outages = Vec::new();
    let mut traffic = Traffic::default();
    for seed in 0..10 {
        let mut network = mesh(6, &ring(6), &without_direct_paths(), seed);
        network.run_for(millis(20_000));
        assert!(longest_gap(&mut network, 0, 2, millis(1000 + seed * 13)) <= millis(40), "seed {seed}");

        let cut = seed as usize % 2;
        network.disconnect(underlay(cut), underlay(cut + 1));
        let outage = longest_gap(&mut network, 0, 2, millis(3000));
        assert!(outage <= millis(200), "seed {seed}");
        outages.push(outage);

        network.connect(underlay(cut), underlay(cut + 1));
        assert!(longest_gap(&mut network, 0, 2, millis(2000)) <= millis(40), "seed {seed}");
        assert_eq!(next_hop(&network, 0, 2), Some(1), "seed {seed}");
        traffic += network.traffic();
    }
    expect!["[80ms, 160ms, 140ms, 140ms, 120ms, 100ms, 100ms, 80ms, 160ms, 160ms]"]
        .assert_eq(&format!("{outages:?}"));
    expect!["40701 datagrams, 3985025 bytes, digest 2af79216"].assert_eq(&traffic.to_string());
}

#[test]
fn packets_wait_while_the_only_route_is_repaired() {
    let mut network = settled_chain(3);
    converse(&mut network, 0, 2, millis(500));
    network.disconnect(underlay(0), underlay(1));
    let detection_ms = run_and_time(&mut network, millis(1000), |network| next_hop(network, 0, 2).is_none());
    assert_eq!(next_hop(&network, 0, 2), None);
    assert!(!reaches(&mut network, 0, 2));

    network.connect(underlay(0), underlay(1));
    let repair_ms = run_and_time(&mut network, millis(1000), has_converged);
    assert_eq!(take_delivered(&mut network, 0).len(), 0, "the sender got an ICMP error");
    assert_eq!(take_delivered(&mut network, 2).len(), 1);
    expect!["detected in 432 ms, repaired in 151 ms"]
        .assert_eq(&format!("detected in {detection_ms} ms, repaired in {repair_ms} ms"));
}

#[test]
fn a_slow_link_and_a_filling_queue_are_no_failure() {
    let mut network = mesh(2, &[(0, 1)], &without_direct_paths(), 1);
    set_link(&mut network, (0, 1), 0.02, 400.0..700.0);
    network.run_for(millis(15_000));
    converse(&mut network, 0, 1, millis(30_000));

    // The link is fast for a while, and then its delay grows by 10 ms with each packet.
    set_link(&mut network, (0, 1), 0.0, 5.0..5.0);
    converse(&mut network, 0, 1, millis(20_000));
    for step in 1..100 {
        let delay = 5.0 + 10.0 * f64::from(step);
        set_link(&mut network, (0, 1), 0.0, delay..delay);
        converse(&mut network, 0, 1, millis(20));
    }
    let gap = longest_gap(&mut network, 0, 1, millis(5000));
    assert!(gap < millis(200), "{gap:?}");
    assert_eq!(links_lost(&network), 0);
    expect!["40ms"].assert_eq(&format!("{gap:?}"));
    expect!["8384 datagrams, 528431 bytes, digest 38737a40"].assert_eq(&network.traffic().to_string());
}

#[test]
fn a_clean_path_of_two_hops_beats_a_direct_link_that_loses_most() {
    let mut gaps = Vec::new();
    let mut traffic = Traffic::default();
    for (seed, loss) in (0..9).zip([0.3, 0.6, 0.8].into_iter().cycle()) {
        let mut network = mesh(3, &ring(3), &without_direct_paths(), seed);
        network.run_for(millis(5000));
        set_link(&mut network, (0, 2), loss, 0.5..1.5);
        converse(&mut network, 0, 2, millis(10_000));
        let gap = longest_gap(&mut network, 0, 2, millis(60_000));
        assert!(gap <= millis(40), "seed {seed}");
        gaps.push(gap);

        set_link(&mut network, (0, 2), 0.0, 0.5..1.5);
        converse(&mut network, 0, 2, millis(60_000));
        assert_eq!(next_hop(&network, 0, 2), Some(2), "seed {seed}");
        traffic += network.traffic();
    }
    expect!["[20ms, 20ms, 20ms, 20ms, 20ms, 20ms, 20ms, 20ms, 20ms]"].assert_eq(&format!("{gaps:?}"));
    expect!["351238 datagrams, 30644657 bytes, digest 4b4ccb8e"].assert_eq(&traffic.to_string());
}

#[test]
fn of_two_paths_with_equal_hops_the_faster_wins_and_jitter_makes_none_flap() {
    let mut all_changes = Vec::new();
    let mut traffic = Traffic::default();
    for (seed, (slower, faster)) in (0..6).zip([(1, 3), (3, 1)].into_iter().cycle()) {
        let mut network = mesh(4, &ring(4), &without_direct_paths(), seed);
        network.run_for(millis(3000));
        set_link(&mut network, (0, slower), 0.0, 20.0..20.0);
        network.run_for(millis(20_000));
        assert_eq!(next_hop(&network, 0, 2), Some(faster));

        for edge in ring(4) {
            set_link(&mut network, edge, 0.0, 20.0..30.0);
        }
        network.run_for(millis(30_000));
        let mut next_hops = Vec::new();
        for _ in 0..600 {
            converse(&mut network, 0, 2, millis(500));
            next_hops.push(next_hop(&network, 0, 2));
        }
        next_hops.dedup();
        let changes = next_hops.len() - 1;
        assert!(changes <= 2, "seed {seed}: {changes} changes in five minutes");
        all_changes.push(changes);
        traffic += network.traffic();
    }
    expect!["[1, 0, 0, 1, 0, 0]"].assert_eq(&format!("{all_changes:?}"));
    expect!["528798 datagrams, 47772168 bytes, digest 8985a920"].assert_eq(&traffic.to_string());
}

#[test]
fn full_size_packets_cross_narrow_links_and_one_that_narrows_and_widens_again() {
    fn set_mtu(network: &mut Network<Host>, (a, b): (usize, usize), mtu: usize) {
        network.set_conditions(underlay(a), underlay(b), Conditions { loss: 0.0, delay: 500..1500, mtu });
    }
    fn assert_carries_full_size_packets(network: &mut Network<Host>) {
        for (from, to) in [(0, 3), (3, 0), (0, 1)] {
            let packet = udp_packet(address(from), address(to), &[7; MTU - IPV4_UDP_HEADERS]);
            assert!(carries(network, from, to, &packet), "from {from} to {to}");
        }
    }
    let mtu_in_the_middle = |network: &Network<Host>| network.machines()[1].status().neighbors()[1].mtu;

    let mut network = mesh(4, &[(0, 1), (1, 2), (2, 3)], &without_direct_paths(), 1);
    set_mtu(&mut network, (0, 1), 1096);
    set_mtu(&mut network, (2, 3), 548);
    // So many prefixes make full-size OLSR packets.
    let prefixes: Vec<_> =
        (0..1000).map(|n| format!("172.{}.{}.0/24", 16 + n / 256, n % 256).parse().unwrap()).collect();
    network.with(0, |host, now| host.node.set_announced(now, prefixes));
    network.run_for(millis(1000));
    assert_eq!(network.machines()[3].status().routes().len(), 1006);
    assert_carries_full_size_packets(&mut network);

    set_mtu(&mut network, (1, 2), 1300);
    converse(&mut network, 0, 3, millis(3000));
    assert_carries_full_size_packets(&mut network);
    assert_eq!(mtu_in_the_middle(&network), 1232);

    set_mtu(&mut network, (1, 2), 1500);
    converse(&mut network, 0, 3, millis(25_000));
    assert_eq!(mtu_in_the_middle(&network), 1452);
    expect!["12433 datagrams, 1193085 bytes, digest 2c5f11de"].assert_eq(&network.traffic().to_string());
}

#[test]
fn on_random_graphs_a_silent_link_is_barely_felt_and_no_packet_comes_twice() {
    let mut outages = Vec::new();
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let hosts = rng.usize(4..12);
        // The ring makes sure that there is a way round every link.
        let mut edges = ring(hosts);
        edges.extend(random_connected(&mut rng, hosts, hosts).into_iter().filter(|_| seed % 2 == 0));
        edges.sort();
        edges.dedup();
        let mut network = mesh(hosts, &edges, &without_direct_paths(), seed);
        for &edge in &edges {
            let delay = 0.2 + rng.f64() * 3.0;
            set_link(&mut network, edge, 0.0, delay..delay * 1.1);
        }
        network.run_for(millis(100_000));
        let to = rng.usize(1..hosts);
        converse(&mut network, 0, to, millis(1000));
        let route = follow_route(&network, 0, to);
        let hop = rng.usize(1..route.len());
        network.disconnect(underlay(route[hop - 1]), underlay(route[hop]));

        for number in 0..1000_u16 {
            send(&mut network, 0, &udp_packet(address(0), address(to), &number.to_be_bytes()));
            network.run_for(millis(2));
        }
        let delivered = take_delivered(&mut network, to);
        let mut numbers =
            Vec::from_iter(delivered.iter().map(|packet| u16::from_be_bytes(*packet.last_chunk().unwrap())));
        numbers.retain(|&number| number < 1000);
        numbers.sort();
        assert!(numbers.windows(2).all(|pair| pair[0] != pair[1]), "seed {seed}");
        let outage = 2 * (1000 - numbers.len());
        assert!(outage <= 200, "seed {seed}: {outage} ms");
        outages.push(outage);
    }
    expect!["at most 88 ms"].assert_eq(&format!("at most {} ms", outages.iter().max().unwrap()));
}

#[test]
fn a_member_of_low_willingness_relays_only_when_nobody_else_can() {
    let mut network = mesh(4, &ring(4), &without_direct_paths(), 1);
    let mut metered = without_direct_paths();
    metered.routing.willingness = 1;
    network.with(1, |host, now| *host = Host::new(now, 1, member(1), metered, SECOND_RUN));
    dial(&mut network, 1, &[0]);
    set_link(&mut network, (0, 3), 0.0, 200.0..200.0);
    network.run_for(millis(10_000));
    assert_eq!(follow_route(&network, 0, 2), [0, 3, 2]);
    assert_eq!(follow_route(&network, 0, 1), [0, 1]);

    network.disconnect(underlay(0), underlay(3));
    network.run_for(millis(15_000));
    assert!(reaches(&mut network, 0, 2));
}

#[test]
fn a_link_at_rest_that_fails_is_found_out_by_the_first_packets() {
    let mut network = mesh(6, &ring(6), &without_direct_paths(), 1);
    converse(&mut network, 0, 2, millis(2000));
    network.run_for(millis(110_000));
    network.disconnect(underlay(1), underlay(2));
    let outage = longest_gap(&mut network, 0, 2, millis(2000));
    assert!(outage <= millis(200), "{outage:?}");
}
