//! Random meshes with loss, reordering, one-way links and a partition that heals.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};

use fastrand::Rng;

use super::{Edges, assert_shortest_routes, flood_unknown_type, keep_only, mesh, secs};
use crate::config::topology::random_connected;
use crate::olsr::parameters::WILL_NEVER;
use crate::olsr::{HysteresisSettings, Metric, Settings, TcRedundancy, Timers};
use crate::testing::{self, host};

fn host_v6(number: usize) -> IpAddr {
    Ipv6Addr::from_bits(0xfd44 << 112 | number as u128).into()
}

/// Returns one node's settings. What all nodes must agree on depends only on `seed`.
fn random_settings(seed: u64, timers: Timers, rng: &mut Rng) -> Settings {
    let redundancies = [TcRedundancy::Selectors, TcRedundancy::SelectorsAndMprs, TcRedundancy::AllNeighbors];
    // With costs, a low willingness lengthens routes on purpose.
    let (metric, low) = if seed.is_multiple_of(5) { (Metric::Quality, 3) } else { (Metric::Hops, 1) };
    Settings {
        metric,
        timers,
        willingness: [0, low, 3, 3, 3, 3, 3, 3, 6, 7][rng.usize(..10)],
        tc_redundancy: redundancies[rng.usize(..3)],
        mpr_coverage: rng.usize(1..=2),
        hysteresis: (rng.u8(..5) == 0).then(HysteresisSettings::default),
        max_packet: if seed.is_multiple_of(4) { 160 } else { 1200 },
        ..Settings::default()
    }
}

fn survive_loss_and_a_partition(seed: u64, timers: impl Fn(&mut Rng) -> Timers) {
    let mut rng = Rng::with_seed(seed);
    let nodes = rng.usize(3..=20);
    let extra_links = rng.usize(..nodes * 2);
    let edges = random_connected(&mut rng, nodes, extra_links);
    let address = if seed.is_multiple_of(3) { host_v6 } else { host };
    let mut network = mesh(seed, &edges, address, |_| random_settings(seed, timers(&mut rng), &mut rng));
    let one_way: Edges =
        (0..nodes).map(|_| (rng.usize(..nodes), rng.usize(..nodes))).filter(|(a, b)| a < b).collect();
    for &(a, b) in one_way.difference(&edges) {
        network.connect_one_way(address(a), address(b));
    }

    let side: Vec<bool> = (0..nodes).map(|_| rng.bool()).collect();
    let partitioned: Edges = edges.iter().copied().filter(|&(a, b)| side[a] == side[b]).collect();
    network.delay = 1000..80_000;
    for (stage, present) in [("whole", &edges), ("partitioned", &partitioned), ("healed", &edges)] {
        keep_only(&mut network, &edges, present, address);
        network.loss = 0.3;
        network.run_for(secs(15));
        network.loss = 0.0;
        network.run_for(secs(40));
        assert_shortest_routes(&network, present, &format!("seed {seed}, {stage}"));
    }

    let flood = flood_unknown_type(&mut network, 255);
    let relays = |node: usize| network.machines()[node].settings.willingness != WILL_NEVER;
    assert_eq!(flood.receivers, testing::distances(&edges, 0, relays).into_keys().collect(), "seed {seed}");
    assert_eq!(flood.senders.len(), BTreeSet::from_iter(&flood.senders).len(), "seed {seed}: relayed twice");
}

#[test]
fn random_graphs_end_with_shortest_routes_on_adaptive_timers() {
    for seed in 0..200 {
        survive_loss_and_a_partition(seed, |_| Timers::Adaptive);
    }
}

#[test]
fn random_graphs_end_with_shortest_routes_on_rfc_timers() {
    for seed in 200..400 {
        survive_loss_and_a_partition(seed, |_| Timers::Rfc);
    }
}

#[test]
fn random_graphs_end_with_shortest_routes_on_mixed_timers() {
    for seed in 400..450 {
        survive_loss_and_a_partition(seed, |rng| if rng.bool() { Timers::Rfc } else { Timers::Adaptive });
    }
}
