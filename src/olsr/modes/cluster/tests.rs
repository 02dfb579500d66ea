//! Tests of the cluster mode on a simulated broadcast network.

use std::collections::{BTreeMap, BTreeSet};

use expect_test::expect;
use fastrand::Rng;

use super::ballot::{Ballot, JoinKind, head_named_in};
use super::tc_cluster::TcCluster;
use crate::config::topology::random_connected;
use crate::olsr::modes::tests::{assert_all_reachable, grid, number, settings, tables};
use crate::olsr::router::tests::{Edges, Sent, chain, cut, logged, mesh, secs, two_hop_behind};
use crate::olsr::wire::{Family, Hello, Kind, hash_of};
use crate::olsr::{Mode, Router, Settings, Timers};
use crate::testing::{self, Network, host};

/// Returns the number of each node's head.
fn heads(network: &Network<Router>) -> Vec<usize> {
    network.machines().iter().map(|router| number(router.clusterhead().unwrap())).collect()
}

/// Returns the join kind in each node's last ballot.
fn join_kinds(log: &[Sent]) -> BTreeMap<usize, JoinKind> {
    let ballots = log.iter().filter(|sent| sent.message.kind == Kind::BALLOT);
    ballots
        .map(|sent| (number(sent.from), Ballot::parse(Family::V4, &sent.message.body).unwrap().join_kind))
        .collect()
}

/// Returns each node's head by Max-Min in synchronous rounds, as published.
fn max_min(edges: &Edges, nodes: usize, radius: usize) -> Vec<usize> {
    let rank = |&node: &usize| hash_of(host(node));
    let mut rounds = vec![Vec::from_iter(0..nodes)];
    for round in 0..2 * radius {
        let winner = |node| {
            let near =
                testing::distances(edges, node, |_| false).into_keys().map(|other| rounds[round][other]);
            if round < radius { near.max_by_key(rank) } else { near.min_by_key(rank) }.unwrap()
        };
        rounds.push((0..nodes).map(winner).collect());
    }
    let head = |node: usize| {
        let won: Vec<_> = rounds[1..].iter().map(|round| round[node]).collect();
        let pairs = won[..radius].iter().copied().filter(|winner| won[radius..].contains(winner));
        if won[radius..].contains(&node) { node } else { pairs.min_by_key(rank).unwrap_or(won[radius - 1]) }
    };
    (0..nodes).map(head).collect()
}

#[test]
fn clusters_are_those_of_max_min_and_each_is_connected_within_its_radius() {
    for seed in 0..20 {
        let radius = 1 + seed as usize % 3;
        let edges = random_connected(&mut Rng::with_seed(seed), 50, 30);
        let cluster =
            |_| Settings { cluster_radius: radius as u8, ..settings(Mode::Cluster, Timers::Adaptive) };
        let mut network = mesh(seed, &edges, host, cluster);
        network.log = Some(Vec::new());
        network.run_for(secs(15));
        let heads = heads(&network);
        let join_kinds = join_kinds(&logged(&mut network));
        for (node, chosen) in max_min(&edges, 50, radius).into_iter().enumerate() {
            let head = heads[node];
            assert_eq!(head == chosen, join_kinds[&node] == JoinKind::Elected, "seed {seed}, node {node}");
            assert_eq!(heads[head], head);
            let within_cluster = testing::distances(&edges, node, |other| heads[other] == head);
            assert!(usize::from(within_cluster[&head]) <= radius);
        }
    }
}

#[test]
fn tcs_stay_in_their_cluster_and_only_heads_flood_their_members() {
    let mut network = mesh(1, &grid("8x8"), host, |_| settings(Mode::Cluster, Timers::Rfc));
    network.run_for(secs(60));
    network.log = Some(Vec::new());
    network.run_for(secs(11));
    let heads = heads(&network);
    let mut announced_heads = BTreeMap::new();
    let mut tcs = 0;
    for Sent { from, message, .. } in logged(&mut network) {
        let senders_head = heads[number(from)];
        match message.kind {
            Kind::HELLO => {
                let hello = Hello::parse(Family::V4, &message.body).unwrap();
                assert_eq!(head_named_in(&hello), Some(host(senders_head)));
            }
            Kind::TC => {
                assert_eq!(senders_head, heads[number(message.originator)]);
                tcs += 1;
            }
            Kind::TC_CLUSTER => {
                let members = Vec::from_iter(TcCluster::read(Family::V4, &message.body).unwrap().addresses());
                for member in members.into_iter().chain([message.originator]) {
                    announced_heads.insert(member, number(message.originator));
                }
            }
            other => assert_eq!(other, Kind::BALLOT),
        }
    }
    let clusters = BTreeSet::from_iter(&heads).len();
    assert!(tcs > 50);
    assert!((3..20).contains(&clusters));
    expect!["703 TCs, 16 clusters"].assert_eq(&format!("{tcs} TCs, {clusters} clusters"));
    assert_eq!(Vec::from_iter(announced_heads.into_values()), heads);
}

#[test]
fn clusters_recover_within_seconds_from_losing_each_head_in_turn() {
    let mut edges = grid("7x7");
    let mut network = mesh(1, &edges, host, |_| settings(Mode::Cluster, Timers::Adaptive));
    network.run_for(secs(20));
    for _ in 0..5 {
        let is_linked = |node: usize| edges.iter().any(|&(a, b)| a == node || b == node);
        let head = heads(&network).into_iter().find(|&head| is_linked(head)).unwrap();
        for (a, b) in edges.extract_if(.., |&(a, b)| a == head || b == head) {
            cut(&mut network, a, b);
        }
        network.run_for(secs(8));
        assert_all_reachable(&network, &edges, &format!("without {head}"));
        assert!(tables(&network).iter().all(|table| !table.hosts.contains_key(&host(head))));
    }
}

#[test]
fn a_flat_node_links_to_clustered_ones_and_takes_no_head_for_a_neighbor() {
    let mode = |node| if node == 0 { Mode::Olsr } else { Mode::Cluster };
    let mut network =
        mesh(1, &chain(8), host, |node| Settings { cluster_radius: 4, ..settings(mode(node), Timers::Rfc) });
    network.run_for(secs(60));
    let routers = network.machines();
    assert!(routers[0].neighbor(host(1)).symmetric);
    assert!(routers[1].neighbor(host(0)).symmetric);
    assert_eq!(two_hop_behind(&routers[0], host(1)), [host(2)]);
}
