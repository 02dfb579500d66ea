//! The fisheye, cluster and reactive modes on a simulated broadcast network.

use std::collections::BTreeSet;
use std::time::Duration;

use super::tests::{Edges, chain, logged, mesh, secs, with_timers};
use super::*;
use crate::config::topology::{Topology, random_connected};
use crate::olsr::Routes;
use crate::olsr::wire::{Footing, Hello, hash_of};
use crate::testing::{self, Network, host};

fn settings(mode: Mode, timers: Timers) -> Settings {
    Settings { mode, cluster_radius: 2, ..with_timers(timers) }
}

fn grid(size: &str) -> Edges {
    Topology::parse(&format!("grid:{size}")).unwrap().links.into_iter().collect()
}

fn number(address: IpAddr) -> usize {
    (0..).find(|&node| host(node) == address).unwrap()
}

fn cut(network: &mut Network<Router>, a: usize, b: usize) {
    network.disconnect(host(a), host(b));
    network.with(a, |router, now| router.handle_link_down(now, host(a), host(b)));
    network.with(b, |router, now| router.handle_link_down(now, host(b), host(a)));
}

/// The nodes that a packet visits, as far as it gets without a repeat.
fn path(tables: &[Routes], from: usize, to: usize) -> Vec<usize> {
    let next = |&node: &usize| tables[node].hosts.get(&host(to)).map(|route| number(route.link.remote));
    let mut seen = BTreeSet::new();
    std::iter::successors(Some(from), next).take_while(|&node| seen.insert(node)).collect()
}

fn tables(network: &Network<Router>) -> Vec<Routes> {
    network.machines().iter().map(Router::routes).collect()
}

#[track_caller]
fn assert_all_reachable(network: &Network<Router>, edges: &Edges, context: &str) {
    let tables = tables(network);
    for from in 0..tables.len() {
        for to in testing::distances(edges, from, |_| true).into_keys() {
            let path = path(&tables, from, to);
            let is_real =
                path.windows(2).all(|hop| edges.contains(&(hop[0].min(hop[1]), hop[0].max(hop[1]))));
            assert!(is_real && path.last() == Some(&to), "{context}: {from} to {to} goes {path:?}");
        }
    }
}

#[test]
fn random_graphs_end_reachable_after_loss_cuts_and_new_links() {
    for seed in 0..80 {
        let mut rng = Rng::with_seed(seed);
        let (nodes, timers) = (rng.usize(5..40), Timers::ALL[rng.usize(..2)].1);
        let (mode, metric) =
            ([Mode::Fisheye, Mode::Cluster, Mode::Cluster][rng.usize(..3)], Metric::ALL[rng.usize(..2)].1);
        let (extra, cluster_radius) = (rng.usize(..nodes), rng.u8(1..4));
        let all = random_connected(&mut rng, nodes, extra);
        let max_packet = if seed.is_multiple_of(4) { 100 } else { 1200 };
        let mut network = mesh(seed, &all, host, |_| Settings {
            metric,
            cluster_radius,
            max_packet,
            ..settings(mode, timers)
        });
        for stage in 0..3 {
            let edges: Edges = all.iter().copied().filter(|_| rng.u8(..6) > 0).collect();
            all.iter().for_each(|&(a, b)| network.disconnect(host(a), host(b)));
            edges.iter().for_each(|&(a, b)| network.connect(host(a), host(b)));
            network.loss = 0.2;
            network.run_for(secs(10));
            network.loss = 0.0;
            network.run_for(secs(70));
            assert_all_reachable(&network, &edges, &format!("seed {seed}, stage {stage}"));
        }
    }
}

#[test]
fn fisheye_tcs_that_go_further_are_rarer_and_valid_for_longer() {
    let mut network = mesh(1, &chain(20), host, |_| settings(Mode::Fisheye, Timers::Rfc));
    network.run_for(secs(30));
    network.log = Some(Vec::new());
    for _ in 0..200 {
        network.run_for(secs(1));
        assert_eq!(network.machines()[0].routes().hosts.len(), 19);
    }
    let own = logged(&mut network)
        .into_iter()
        .filter(|(_, from, it)| (*from, it.kind, it.hops) == (host(18), Kind::TC, 0));
    let sent: Vec<_> = own.map(|(.., tc)| (tc.ttl, tc.validity.duration().as_secs())).collect();
    let cycle = [(255, 120), (2, 15), (8, 30), (2, 15), (16, 60), (2, 15), (8, 30), (2, 15), (255, 120)];
    assert!(sent.windows(9).filter(|window| *window == cycle).count() >= 3, "{sent:?}");
}

#[test]
fn an_adaptive_fisheye_tells_near_nodes_of_every_change_and_far_ones_of_few() {
    let mut edges = chain(20);
    edges.insert((1, 20));
    let mut network = mesh(1, &edges, host, |_| settings(Mode::Fisheye, Timers::Adaptive));
    network.run_for(secs(60));
    network.log = Some(Vec::new());
    for _ in 0..40 {
        cut(&mut network, 1, 20);
        network.run_for(secs(1));
        assert!(!network.machines()[3].routes().hosts.contains_key(&host(20)));
        network.connect(host(1), host(20));
        network.with(1, |router, now| router.handle_link_up(now, host(1), host(20)));
        network.with(20, |router, now| router.handle_link_up(now, host(20), host(1)));
        network.run_for(secs(2));
    }
    let log = logged(&mut network);
    let relayed_by = |node| {
        log.iter()
            .filter(|(_, from, it)| (*from, it.kind, it.originator) == (host(node), Kind::TC, host(1)))
            .count()
    };
    assert!(relayed_by(2) >= 80 && (1..12).contains(&relayed_by(18)), "{} {}", relayed_by(2), relayed_by(18));
    network.run_for(secs(45));
    assert_all_reachable(&network, &edges, "at rest");
}

/// Max-Min in synchronous rounds, as published.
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
        let (radius, edges) = (1 + seed as usize % 3, random_connected(&mut Rng::with_seed(seed), 50, 30));
        let cluster =
            |_| Settings { cluster_radius: radius as u8, ..settings(Mode::Cluster, Timers::Adaptive) };
        let mut network = mesh(seed, &edges, host, cluster);
        network.run_for(secs(15));
        let heads: Vec<_> =
            network.machines().iter().map(|router| number(router.clusterhead().unwrap())).collect();
        for (node, chosen) in max_min(&edges, 50, radius).into_iter().enumerate() {
            let footing = network.machines()[node].cluster.as_ref().unwrap().election.ballot.footing;
            assert_eq!(heads[node] == chosen, footing == Footing::Elected, "seed {seed}, node {node}");
            let inside = testing::distances(&edges, node, |other| heads[other] == heads[node]);
            assert!(heads[heads[node]] == heads[node] && usize::from(inside[&heads[node]]) <= radius);
        }
    }
}

#[test]
fn tcs_stay_in_their_cluster_and_only_heads_flood_their_members() {
    let mut network = mesh(1, &grid("8x8"), host, |_| settings(Mode::Cluster, Timers::Rfc));
    network.run_for(secs(60));
    network.log = Some(Vec::new());
    network.run_for(secs(11));
    let head: Vec<_> = network.machines().iter().map(|router| router.clusterhead().unwrap()).collect();
    let (mut announced, mut tcs) = (BTreeMap::new(), 0);
    for (_, from, message) in logged(&mut network) {
        match message.kind {
            Kind::HELLO => assert_eq!(
                <Hello>::parse(Family::V4, &message.body).unwrap().clusterhead(),
                Some(head[number(from)])
            ),
            Kind::TC => {
                assert_eq!(head[number(from)], head[number(message.originator)]);
                tcs += 1;
            }
            Kind::TC_CLUSTER => {
                let members = Tc::parse(Family::V4, &message.body).unwrap().neighbors;
                announced.extend(
                    members.into_iter().chain([message.originator]).map(|it| (it, message.originator)),
                );
            }
            other => assert_eq!(other, Kind::BALLOT),
        }
    }
    assert!(tcs > 50 && (3..20).contains(&BTreeSet::from_iter(&head).len()));
    assert!(announced.into_values().eq(head));
}

#[test]
fn clusters_recover_within_seconds_from_losing_each_head_in_turn() {
    let mut edges = grid("7x7");
    let mut network = mesh(1, &edges, host, |_| settings(Mode::Cluster, Timers::Adaptive));
    network.run_for(secs(20));
    for _ in 0..5 {
        let is_linked = |node: usize| edges.iter().any(|&(a, b)| a == node || b == node);
        let head = network
            .machines()
            .iter()
            .map(|router| number(router.clusterhead().unwrap()))
            .find(|&it| is_linked(it))
            .unwrap();
        edges.extract_if(.., |&(a, b)| a == head || b == head).for_each(|(a, b)| cut(&mut network, a, b));
        network.run_for(secs(8));
        assert_all_reachable(&network, &edges, &format!("without {head}"));
        assert!(tables(&network).iter().all(|table| !table.hosts.contains_key(&host(head))));
    }
}

#[test]
fn a_plain_node_links_to_clustered_ones_and_takes_no_head_for_a_neighbor() {
    let mode = |node| if node == 0 { Mode::Olsr } else { Mode::Cluster };
    let mut network =
        mesh(1, &chain(8), host, |node| Settings { cluster_radius: 4, ..settings(mode(node), Timers::Rfc) });
    network.run_for(secs(60));
    let routers = network.machines();
    assert!(routers[0].neighbor(host(1)).symmetric && routers[1].neighbor(host(0)).symmetric);
    assert_eq!(Vec::from_iter(routers[0].neighborhood.two_hop.behind(host(1))), [host(2)]);
}

/// Uses the route for a second, as a flow would. Returns its path.
fn flow(network: &mut Network<Router>, from: usize, to: usize) -> Vec<usize> {
    for _ in 0..4 {
        for node in path(&tables(network), from, to) {
            network.with(node, |router, now| {
                router.handle_traffic(now, host(to));
                (node != to).then(|| router.request_route(host(to)))
            });
        }
        network.run_for(Duration::from_millis(250));
    }
    path(&tables(network), from, to)
}

#[test]
fn a_route_is_found_on_demand_kept_by_traffic_repaired_and_then_forgotten() {
    let mut network = mesh(1, &grid("5x5"), host, |_| settings(Mode::Reactive, Timers::Rfc));
    network.log = Some(Vec::new());
    network.run_for(secs(20));
    assert!(logged(&mut network).iter().all(|(.., message)| message.kind == Kind::HELLO));
    let routes = |network: &mut Network<Router>| {
        let sent = logged(network).into_iter().filter(|(.., it)| it.kind == Kind::ROUTE && it.hops == 0);
        sent.map(|(_, from, it)| (number(from), Mid::parse(Family::V4, &it.body).unwrap().0))
            .collect::<Vec<_>>()
    };

    let first = flow(&mut network, 0, 24);
    assert_eq!((first.len(), path(&tables(&network), 24, 0).last()), (9, Some(&0)));
    assert_eq!(routes(&mut network), [(0, vec![host(24)]), (24, vec![])]);
    (0..10).for_each(|_| assert_eq!(flow(&mut network, 0, 24), first));
    assert_eq!((routes(&mut network), path(&tables(&network), 24, 0)), (vec![], vec![24]));

    cut(&mut network, first[3], first[4]);
    network.run_for(Duration::from_millis(300));
    assert_eq!(routes(&mut network), [(first[3], vec![host(24)]), (24, vec![])]);
    assert_eq!(path(&tables(&network), 0, 24).last(), Some(&24));
    network.run_for(secs(4));
    assert!(network.machines().iter().all(|router| router.remote_entries() == 0));
}

#[test]
fn a_search_for_nobody_is_tried_three_times_and_searches_are_rate_limited() {
    let mut network = mesh(1, &chain(3), host, |_| settings(Mode::Reactive, Timers::Adaptive));
    network.run_for(secs(5));
    let mut floods_for = |absent: std::ops::Range<usize>| {
        network.log = Some(Vec::new());
        for node in absent {
            network.with(0, |router, _| router.request_route(host(node)));
            network.run_for(Duration::from_millis(1));
        }
        network.run_for(secs(10));
        logged(&mut network).iter().filter(|(.., it)| it.kind == Kind::ROUTE && it.hops == 0).count()
    };
    assert_eq!(floods_for(9..10), 3);
    assert!((10..80).contains(&floods_for(100..3000)));
}

#[test]
fn gateways_are_found_in_every_mode_and_a_dead_one_is_dropped() {
    let default: IpNetwork = "0.0.0.0/0".parse().unwrap();
    for (_, mode) in Mode::ALL {
        let mut network = mesh(1, &chain(12), host, |_| settings(mode, Timers::Adaptive));
        [0, 11]
            .into_iter()
            .for_each(|node| network.with(node, |router, now| router.set_networks(now, &[default])));
        network.run_for(secs(30));
        let gateways =
            |network: &Network<Router>| network.machines()[3].gateways(&tables(network)[3]).remove(&default);
        assert_eq!(gateways(&network), Some(vec![host(0), host(11)]), "{mode:?}");
        cut(&mut network, 0, 1);
        network.run_for(secs(5));
        assert_eq!(gateways(&network), Some(vec![host(11)]), "{mode:?}");
    }
}
