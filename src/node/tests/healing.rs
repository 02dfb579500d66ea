//! Costs, failure detection and repair.

use fastrand::Rng;

use super::*;
use crate::config::topology::random_connected;
use crate::forward::MTU;

fn condition(network: &mut Network<Host>, (a, b): (usize, usize), loss: f64, delay_ms: std::ops::Range<f64>) {
    let delay = (delay_ms.start * 1000.0) as u64..(delay_ms.end * 1000.0) as u64 + 1;
    network.set_conditions(underlay(a), underlay(b), Conditions { loss, delay, mtu: usize::MAX });
}

fn next_hop(network: &Network<Host>, from: usize, to: usize) -> Option<usize> {
    let path = network.machines()[from].node.table.path(NodeId::from_address(address(to))?).ok()?;
    (0..network.machines().len()).find(|&node| address(node) == path.hop.terms.peer.id.address())
}

/// Sends at 50 Hz each way, and returns the longest time for which nothing arrived at `to`.
fn longest_gap(network: &mut Network<Host>, from: usize, to: usize, span: Duration) -> Duration {
    let (end, mut last, mut longest) = (network.now + span, network.now, Duration::ZERO);
    while network.now < end {
        for (from, to) in [(from, to), (to, from)] {
            network.with(from, |host, now| host.send(now, &udp_packet(address(from), address(to), b"ping")));
        }
        network.run_for(millis(20));
        longest = longest.max(network.now - last);
        if take_delivered(network, to).iter().any(|packet| packet.ends_with(b"ping") && packet.len() == 32) {
            last = network.now;
        }
        take_delivered(network, from);
    }
    longest
}

fn links_lost(network: &Network<Host>) -> usize {
    network.machines().iter().map(|host| host.links_lost).sum()
}

#[test]
fn routes_on_random_weighted_graphs_cost_within_a_tenth_of_the_optimum() {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let nodes = rng.usize(5..16);
        let edges = Vec::from_iter(random_connected(&mut rng, nodes, nodes * 2));
        let mut network = mesh(nodes, &edges, &fixed(), seed);
        let mut weights = vec![vec![f64::INFINITY; nodes]; nodes];
        for &(a, b) in &edges {
            let delay = 0.1 + rng.f64().powi(3) * 150.0;
            condition(&mut network, (a, b), 0.0, delay..delay * 1.05);
            // The round trip, and 1 ms for the hop.
            let weight = 1.0 + f64::max(2.05 * delay, 1.0);
            (weights[a][b], weights[b][a]) = (weight, weight);
        }
        network.run_for(Duration::from_secs(30));
        let mut optimum = weights.clone();
        let triples =
            || (0..nodes.pow(3)).map(|index| (index / nodes / nodes, index / nodes % nodes, index % nodes));
        triples()
            .for_each(|(via, a, b)| optimum[a][b] = optimum[a][b].min(optimum[a][via] + optimum[via][b]));
        for (_, from, to) in triples().filter(|&(via, from, to)| via == 0 && from != to) {
            let path: Vec<usize> =
                std::iter::successors(Some(from), |&node| next_hop(&network, node, to)).take(nodes).collect();
            let cost: f64 = path.windows(2).map(|hop| weights[hop[0]][hop[1]]).sum();
            assert!(
                path.last() == Some(&to) && cost <= optimum[from][to] * 1.1,
                "seed {seed}: {path:?} costs {cost}, not {}",
                optimum[from][to]
            );
        }
    }
}

#[test]
fn a_mesh_with_a_tenth_lost_on_every_link_has_no_outage_in_an_hour() {
    let edges = [ring(6), vec![(1, 4), (5, 6), (6, 7)]].concat();
    let mut network = mesh(8, &edges, &fixed(), 1);
    (network.loss, network.delay) = (0.1, 4000..6000);
    network.run_for(Duration::from_secs(30));
    for tick in 0..36_000 {
        network.with(2, |host, now| host.send(now, &udp_packet(address(2), address(7), b"")));
        network.run_for(millis(100));
        assert!(network.machines().iter().all(|host| host.node.table.paths.len() == 7), "after {tick} ticks");
    }
    // Four or five lossy hops let 66% or 59% through.
    assert_eq!(links_lost(&network), 0);
    assert!(take_delivered(&mut network, 7).len() > 20_500);
}

#[test]
fn a_link_that_goes_silent_under_traffic_is_routed_around_within_a_second() {
    for seed in 0..10 {
        let mut network = mesh(6, &ring(6), &fixed(), seed);
        network.run_for(millis(20_000));
        assert!(longest_gap(&mut network, 0, 2, millis(1000 + seed * 13)) <= millis(40));
        let cut = seed as usize % 2;
        network.disconnect(underlay(cut), underlay(cut + 1));
        assert!(longest_gap(&mut network, 0, 2, millis(3000)) < millis(800), "seed {seed}");
        network.connect(underlay(cut), underlay(cut + 1));
        assert!(
            longest_gap(&mut network, 0, 2, millis(2000)) <= millis(40)
                && next_hop(&network, 0, 2) == Some(1)
        );
    }
}

#[test]
fn packets_wait_while_the_only_route_is_repaired() {
    let mut network = settled_chain(3);
    longest_gap(&mut network, 0, 2, millis(500));
    network.disconnect(underlay(0), underlay(1));
    network.run_for(millis(1000));
    assert!(next_hop(&network, 0, 2).is_none() && !reaches(&mut network, 0, 2));
    network.connect(underlay(0), underlay(1));
    network.run_for(millis(1000));
    assert_eq!([0, 2].map(|node| take_delivered(&mut network, node).len()), [0, 1]);
}

#[test]
fn a_slow_link_and_a_filling_queue_are_no_failure() {
    let mut network = mesh(2, &[(0, 1)], &fixed(), 1);
    condition(&mut network, (0, 1), 0.02, 400.0..700.0);
    network.run_for(millis(15_000));
    longest_gap(&mut network, 0, 1, millis(30_000));
    for delay in (0..100).map(|step| 5.0 + 10.0 * f64::from(step)) {
        condition(&mut network, (0, 1), 0.0, delay..delay);
        longest_gap(&mut network, 0, 1, millis(if delay < 10.0 { 20_000 } else { 20 }));
    }
    assert!(longest_gap(&mut network, 0, 1, millis(5000)) < millis(200) && links_lost(&network) == 0);
}

#[test]
fn a_clean_path_of_two_hops_beats_a_direct_link_that_loses_most() {
    for (seed, loss) in (0..9).zip([0.3, 0.6, 0.8].into_iter().cycle()) {
        let mut network = mesh(3, &ring(3), &fixed(), seed);
        network.run_for(millis(5000));
        condition(&mut network, (0, 2), loss, 0.5..1.5);
        longest_gap(&mut network, 0, 2, millis(10_000));
        assert!(longest_gap(&mut network, 0, 2, millis(60_000)) <= millis(40), "seed {seed}");
        condition(&mut network, (0, 2), 0.0, 0.5..1.5);
        longest_gap(&mut network, 0, 2, millis(60_000));
        assert_eq!(next_hop(&network, 0, 2), Some(2), "seed {seed}");
    }
}

#[test]
fn of_two_paths_with_equal_hops_the_faster_wins_and_jitter_makes_none_flap() {
    for (seed, slower) in (0..6).zip([1, 3].into_iter().cycle()) {
        let mut network = mesh(4, &ring(4), &fixed(), seed);
        network.run_for(millis(3000));
        condition(&mut network, (0, slower), 0.0, 20.0..20.0);
        network.run_for(millis(20_000));
        assert_eq!(next_hop(&network, 0, 2), Some(4 - slower));

        ring(4).into_iter().for_each(|edge| condition(&mut network, edge, 0.0, 20.0..30.0));
        network.run_for(millis(30_000));
        let mut choices: Vec<_> = (0..600)
            .map(|_| (longest_gap(&mut network, 0, 2, millis(500)), next_hop(&network, 0, 2)).1)
            .collect();
        choices.dedup();
        assert!(choices.len() <= 3, "seed {seed}: {} changes in five minutes", choices.len() - 1);
    }
}

#[test]
fn full_size_packets_cross_narrow_links_and_one_that_narrows_and_widens_again() {
    let mut network = mesh(4, &[(0, 1), (1, 2), (2, 3)], &fixed(), 1);
    let narrow = |network: &mut Network<Host>, node: usize, mtu| {
        network.set_conditions(
            underlay(node),
            underlay(node + 1),
            Conditions { loss: 0.0, delay: 500..1500, mtu },
        )
    };
    narrow(&mut network, 0, 1096);
    narrow(&mut network, 2, 548);
    let prefixes: Vec<_> =
        (0..1000).map(|n| format!("172.{}.{}.0/24", 16 + n / 256, n % 256).parse().unwrap()).collect();
    network.with(0, |host, now| host.node.set_announced(now, prefixes));
    network.run_for(millis(1000));
    assert_eq!(network.machines()[3].node.routes().len(), 1006);
    let both_ways = |network: &mut Network<Host>| {
        [(0, 3), (3, 0), (0, 1)].map(|(from, to)| {
            carries(network, from, to, &udp_packet(address(from), address(to), &[7; MTU - 28]))
        }) == [true; 3]
    };
    assert!(both_ways(&mut network));

    let mtu_in_the_middle = |network: &Network<Host>| network.machines()[1].node.neighbors()[1].mtu;
    narrow(&mut network, 1, 1300);
    longest_gap(&mut network, 0, 3, millis(3000));
    assert!(both_ways(&mut network) && mtu_in_the_middle(&network) == 1232);
    narrow(&mut network, 1, 1500);
    longest_gap(&mut network, 0, 3, millis(25_000));
    assert_eq!(mtu_in_the_middle(&network), 1452);
}
