//! Tests that span several modes, and the helpers that each mode's own tests share.

use std::collections::BTreeSet;
use std::net::IpAddr;

use fastrand::Rng;
use ipnetwork::IpNetwork;

use crate::config::topology::{Topology, random_connected};
use crate::olsr::router::tests::{Edges, chain, cut, has_edge, keep_only, mesh, secs, with_timers};
use crate::olsr::{Metric, Mode, Router, Routes, Settings, Timers};
use crate::testing::{self, Network, host};

pub fn settings(mode: Mode, timers: Timers) -> Settings {
    Settings { mode, cluster_radius: 2, ..with_timers(timers) }
}

pub fn grid(size: &str) -> Edges {
    Topology::parse(&format!("grid:{size}")).unwrap().links.into_iter().collect()
}

/// Returns the number of the node that has `address`.
pub fn number(address: IpAddr) -> usize {
    (0..).find(|&node| host(node) == address).unwrap()
}

/// Returns the nodes that a packet visits, as far as it gets without a repeat.
pub fn path(tables: &[Routes], from: usize, to: usize) -> Vec<usize> {
    let next = |&node: &usize| tables[node].hosts.get(&host(to)).map(|route| number(route.link.remote));
    let mut seen = BTreeSet::new();
    std::iter::successors(Some(from), next).take_while(|&node| seen.insert(node)).collect()
}

/// Returns each node's routing table.
pub fn tables(network: &Network<Router>) -> Vec<Routes> {
    network.machines().iter().map(Router::routes).collect()
}

/// Checks that packets get from every node to every other that `edges` connect it to.
#[track_caller]
pub fn assert_all_reachable(network: &Network<Router>, edges: &Edges, context: &str) {
    let tables = tables(network);
    for from in 0..tables.len() {
        for to in testing::distances(edges, from, |_| true).into_keys() {
            let path = path(&tables, from, to);
            let is_real = path.windows(2).all(|hop| has_edge(edges, hop[0], hop[1]));
            assert!(is_real, "{context}: {from} to {to} goes {path:?}");
            assert_eq!(path.last(), Some(&to), "{context}: {from} to {to} goes {path:?}");
        }
    }
}

#[test]
fn random_graphs_end_reachable_after_loss_cuts_and_new_links() {
    for seed in 0..80 {
        let mut rng = Rng::with_seed(seed);
        let nodes = rng.usize(5..40);
        let (_, timers) = Timers::ALL[rng.usize(..2)];
        let mode = [Mode::Fisheye, Mode::Cluster, Mode::Cluster][rng.usize(..3)];
        let (_, metric) = Metric::ALL[rng.usize(..2)];
        let extra_links = rng.usize(..nodes);
        let cluster_radius = rng.u8(1..4);
        let all = random_connected(&mut rng, nodes, extra_links);
        let max_packet = if seed.is_multiple_of(4) { 100 } else { 1200 };
        let mut network = mesh(seed, &all, host, |_| Settings {
            metric,
            cluster_radius,
            max_packet,
            ..settings(mode, timers)
        });
        for stage in 0..3 {
            let edges: Edges = all.iter().copied().filter(|_| rng.u8(..6) > 0).collect();
            keep_only(&mut network, &all, &edges, host);
            network.loss = 0.2;
            network.run_for(secs(10));
            network.loss = 0.0;
            network.run_for(secs(70));
            assert_all_reachable(&network, &edges, &format!("seed {seed}, stage {stage}"));
        }
    }
}

#[test]
fn gateways_are_found_in_every_mode_and_a_dead_one_is_dropped() {
    let default: IpNetwork = "0.0.0.0/0".parse().unwrap();
    for (_, mode) in Mode::ALL {
        let mut network = mesh(1, &chain(12), host, |_| settings(mode, Timers::Adaptive));
        for gateway in [0, 11] {
            network.with(gateway, |router, now| router.set_networks(now, &[default]));
        }
        network.run_for(secs(30));
        let gateways =
            |network: &Network<Router>| network.machines()[3].gateways(&tables(network)[3]).remove(&default);
        assert_eq!(gateways(&network), Some(vec![host(0), host(11)]), "{mode:?}");
        cut(&mut network, 0, 1);
        network.run_for(secs(5));
        assert_eq!(gateways(&network), Some(vec![host(11)]), "{mode:?}");
    }
}
