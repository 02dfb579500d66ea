//! Tests that routers above a link layer send and calculate no more than a change calls for.

use fastrand::Rng;

use super::*;
use crate::config::topology::random_connected;
use crate::olsr::Routes;
use crate::olsr::wire::{Envelope, Topic};

fn on_overlay(_: usize) -> Settings {
    Settings { has_link_layer: true, ..Settings::default() }
}

/// Returns a random mesh at rest, in which every node has a node info.
fn settled_mesh(seed: u64, nodes: usize) -> (Network<Router>, Edges) {
    let edges = random_connected(&mut Rng::with_seed(seed), nodes, nodes);
    let mut network = mesh(seed, &edges, host, on_overlay);
    for node in 0..nodes {
        network.with(node, |router, now| router.set_node_info(now, vec![0; 100]));
    }
    network.run_for(secs(100));
    (network, edges)
}

/// One part of a bulletin on one link.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Crossing {
    from: IpAddr,
    to: Option<IpAddr>,
    topic: Topic,
    version: u64,
}

/// Returns the parts of bulletins in the network's log, and the bytes of its outlines and summaries.
fn crossings(network: &mut Network<Router>) -> (Vec<Crossing>, usize) {
    let mut crossings = Vec::new();
    let mut comparing = 0;
    for (_, Datagram { from, to, bytes }) in network.log.take().unwrap() {
        for item in Envelope::parse(Family::V4, &bytes).unwrap().items {
            let topic = Topic::of(&item.message);
            crossings.extend(item.stamp.map(|stamp| Crossing { from, to, topic, version: stamp.version }));
            if [Kind::OUTLINE, Kind::SUMMARY].contains(&topic.kind) {
                comparing += item.size();
            }
        }
    }
    (crossings, comparing)
}

#[test]
fn a_flood_crosses_no_link_twice_and_needs_no_repair() {
    for seed in 0..10 {
        let (mut network, _) = settled_mesh(seed, 30);
        network.log = Some(Vec::new());
        network.with(0, |router, now| router.set_node_info(now, vec![1; 100]));
        network.run_for(secs(10));
        let (crossings, comparing) = crossings(&mut network);
        assert_eq!(BTreeSet::from_iter(&crossings).len(), crossings.len(), "seed {seed}");
        assert!(
            (1..30).all(|node| crossings.iter().any(|crossing| crossing.to == Some(host(node)))),
            "seed {seed}"
        );
        assert_eq!(comparing, 0, "seed {seed}");
    }
}

#[test]
fn a_newcomer_with_many_neighbors_is_handed_each_bulletin_once() {
    const NODES: usize = 60;
    let (mut network, _) = settled_mesh(1, NODES);
    let newcomer = host(NODES);
    network.add(Router::new(network.now, newcomer, &[], on_overlay(NODES), 1), &[newcomer]);
    network.log = Some(Vec::new());
    for neighbor in 0..8 {
        network.connect(newcomer, host(neighbor));
        network.with(neighbor, |router, now| router.handle_link_up(now, host(neighbor), newcomer));
        network.with(NODES, |router, now| router.handle_link_up(now, newcomer, host(neighbor)));
    }
    network.run_for(secs(10));
    let (mut node_infos, _) = crossings(&mut network);
    node_infos.retain(|crossing| crossing.to == Some(newcomer) && crossing.topic.kind == Kind::NODE_INFO);
    assert_eq!(node_infos.len(), NODES);
    assert_eq!(network.machines()[NODES].node_infos().count(), NODES);
}

#[test]
fn repairing_one_lost_bulletin_takes_that_bulletin_and_a_fraction_of_a_summary() {
    const NODES: usize = 300;
    /// A summary takes 16 bytes for each bulletin, and each node has at least two.
    const WHOLE_SUMMARY: usize = NODES * 2 * 16;
    let (mut network, edges) = settled_mesh(1, NODES);
    let links_of = |node| Edges::from_iter(edges.iter().copied().filter(|&(a, b)| a == node || b == node));
    let leaf = (1..NODES).find(|&node| links_of(node).len() == 1).unwrap();
    keep_only(&mut network, &links_of(leaf), &Edges::new(), host);
    network.with(0, |router, now| router.set_node_info(now, vec![1; 100]));
    network.run_for(Duration::from_millis(500));
    keep_only(&mut network, &links_of(leaf), &links_of(leaf), host);

    network.log = Some(Vec::new());
    network.run_for(secs(60));
    let (crossings, comparing) = crossings(&mut network);
    let topic = Topic { originator: host(0), kind: Kind::NODE_INFO };
    assert_eq!(
        Vec::from_iter(crossings.iter().map(|crossing| (crossing.to, crossing.topic))),
        [(Some(host(leaf)), topic)]
    );
    assert!((1..WHOLE_SUMMARY / 5).contains(&comparing), "{comparing}");
}

#[test]
fn routes_that_are_not_calculated_again_are_still_right() {
    let mut spared = 0;
    for seed in 0..20 {
        let mut rng = Rng::with_seed(seed);
        let (mut network, edges) = settled_mesh(seed, 25);
        let edges = Vec::from_iter(edges);
        let mut known = vec![Routes::default(); 25];
        for step in 0..60 {
            let (a, b) = *rng.choice(&edges).unwrap();
            match rng.u8(..8) {
                0 => cut(&mut network, a, b),
                1 => network.connect(host(a), host(b)),
                _ => {
                    network.with(a, |router, now| router.set_link_cost(now, host(b), rng.u32(1..5) * 25_000))
                }
            }
            network.run_for(Duration::from_millis(rng.u64(..2000)));
            for (node, known) in known.iter_mut().enumerate() {
                network.with(node, |router, _| {
                    let has_news = router.poll_changes().routes;
                    match router.poll_routes(known) {
                        Some(routes) => *known = routes,
                        None => spared += usize::from(has_news),
                    }
                    assert_eq!(*known, router.routes(), "seed {seed}, step {step}, node {node}");
                });
            }
        }
    }
    assert!(spared > 3000, "{spared}");
}
