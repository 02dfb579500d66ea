//! Links that nobody configured, and what a mesh costs at rest.

use super::*;
use crate::overlay::Beacon;

/// Ethernet, IPv4 and UDP.
const HEADERS: usize = 42;

/// Bytes a second from each node, with all headers.
fn rates(network: &mut Network<Host>, seconds: u64) -> Vec<usize> {
    let mut bytes = vec![0; network.machines().len()];
    for _ in 0..seconds {
        network.log = Some(Vec::new());
        network.run_for(millis(1000));
        for (_, datagram) in network.log.take().unwrap() {
            let IpAddr::V4(from) = datagram.from else { unreachable!() };
            bytes[from.to_bits() as usize & 0xffff] += HEADERS + datagram.bytes.len();
        }
    }
    bytes.into_iter().map(|bytes| bytes / seconds as usize).collect()
}

/// Tells each node its address, and lets `can_talk` pairs do so.
fn on_one_network(network: &mut Network<Host>, can_talk: impl Fn(usize, usize) -> bool) {
    for node in 0..network.machines().len() {
        network.with(node, |host, now| {
            host.node.handle_network_change(now, vec![SocketAddr::new(host.underlay, PORT)])
        });
        (0..node)
            .filter(|&other| can_talk(other, node))
            .for_each(|other| network.connect(underlay(other), underlay(node)));
    }
}

fn send_beacon(network: &mut Network<Host>, speaker: usize, hearers: std::ops::Range<usize>) {
    let beacon = Beacon { id: NodeId::from_address(address(speaker)).unwrap(), port: PORT };
    for hearer in hearers {
        network.with(hearer, |host, now| host.node.handle_beacon(now, beacon, (underlay(speaker), 1).into()));
    }
}

fn star(nodes: usize) -> Vec<(usize, usize)> {
    (1..nodes).map(|node| (0, node)).collect()
}

fn links(host: &Host) -> usize {
    host.node.neighbors().iter().filter(|link| link.advertised).count()
}

#[test]
fn a_ring_of_ten_at_rest_sends_under_300_bytes_a_second_from_each_node() {
    let mut network = mesh(10, &ring(10), &fixed(), 1);
    network.run_for(millis(20_000));
    let rates = rates(&mut network, 300);
    println!("ring of ten: at most {} B/s", rates.iter().max().unwrap());
    assert!(rates.iter().all(|&rate| rate < 300), "{rates:?}");
}

#[test]
#[ignore = "needs the reference data in ../shared"]
fn leipzig_at_rest_averages_under_a_kilobyte_a_second() {
    let path = "topologies/freifunk-leipzig.json";
    testing::shared_file(path);
    let topology =
        crate::config::topology::Topology::parse(&format!("{}/../shared/{path}", env!("CARGO_MANIFEST_DIR")))
            .unwrap();
    let mut network = mesh(210, &topology.links, &fixed(), 1);
    network.run_for(millis(60_000));
    assert!(network.machines().iter().all(|host| host.node.reachable_count() == 209));
    // One whole period between refreshes.
    let average = rates(&mut network, 1200).iter().sum::<usize>() / 210;
    println!("Leipzig: on average {average} B/s");
    assert!(average < 1000, "{average}");
}

#[test]
fn fifty_nodes_on_a_lan_form_one_mesh_with_few_links_each() {
    for direct_paths in [true, false] {
        let mut network = mesh(50, &[], &if direct_paths { Settings::default() } else { fixed() }, 1);
        on_one_network(&mut network, |_, _| true);
        // The first time round, each hears only those that start after it.
        for (round, speaker) in (0..8).flat_map(|round| (0..50).map(move |speaker| (round, speaker))) {
            send_beacon(&mut network, speaker, 0..if round == 0 { speaker } else { 50 });
            network.run_for(millis(300));
            let is_whole = network.machines()[..speaker.saturating_sub(2)]
                .iter()
                .all(|host| host.node.reachable_count() >= speaker - 2);
            assert!(is_whole, "round {round}, node {speaker}");
        }
        assert!(network.machines().iter().all(|host| host.node.reachable_count() == 49 && links(host) <= 12));
        assert!(
            network.machines().iter().all(|host| host.node.neighbors().len() == links(host)),
            "an unused path lives on"
        );
        // One whole period between key rotations, with beacons in the middle of it.
        let first = rates(&mut network, 60);
        (0..50).for_each(|speaker| send_beacon(&mut network, speaker, 0..50));
        let rates: Vec<_> = rates(&mut network, 60).iter().zip(first).map(|(a, b)| (a + b) / 2).collect();
        assert!(rates.iter().all(|&rate| rate < 2000), "{rates:?}");
    }
}

#[test]
fn the_mesh_outlives_the_peer_that_it_was_joined_through_even_across_a_restart() {
    let mut network = mesh(12, &star(12), &Settings::default(), 1);
    on_one_network(&mut network, |_, _| true);
    network.run_for(millis(5000));
    (1..12).for_each(|node| network.disconnect(underlay(0), underlay(node)));
    network.run_for(millis(6000));
    assert!(network.machines()[1..].iter().all(|host| host.node.reachable_count() == 10));

    for node in 1..12 {
        network.with(node, |host, now| {
            let remembered = host.node.remembered();
            *host = Host::new(now, node, member(node), Settings::default(), 99);
            host.node.recall(now, remembered);
        });
    }
    on_one_network(&mut network, |other, _| other > 0);
    network.run_for(millis(6000));
    assert!(network.machines()[1..].iter().all(|host| host.node.reachable_count() == 10));
}

#[test]
fn among_hundreds_of_members_that_it_cannot_reach_a_node_tries_few() {
    let mut network = mesh(200, &star(200), &Settings::default(), 1);
    on_one_network(&mut network, |_, _| false);
    network.run_for(millis(20_000));
    network.log = Some(Vec::new());
    network.run_for(millis(60_000));
    let log = network.log.take().unwrap();
    let probes: Vec<_> = log
        .iter()
        .filter(|(_, sent)| sent.from == underlay(7) && sent.to != Some(underlay(0)))
        .map(|(_, sent)| sent.to)
        .collect();
    assert!(
        probes.len() < 60 && std::collections::BTreeSet::from_iter(&probes).len() <= 8,
        "{}",
        probes.len()
    );
    assert!(
        network.machines()[1..].iter().all(|host| links(host) == 1 && host.node.reachable_count() == 199)
    );
}

#[test]
fn a_conversation_gets_a_shortcut_that_is_not_advertised_and_ends_with_it() {
    let mut network = mesh(30, &star(30), &Settings::default(), 1);
    on_one_network(&mut network, |_, _| true);
    network.run_for(millis(15_000));
    let link_to = |network: &Network<Host>, other| {
        network.machines()[1].node.neighbors().into_iter().find(|link| link.address == address(other))
    };
    let stranger = (2..30).find(|&other| link_to(&network, other).is_none()).unwrap();
    let known_links = |network: &Network<Host>| network.machines()[0].node.topology().links.len();
    let before = known_links(&network);
    assert!((0..30).all(|_| reaches(&mut network, 1, stranger)));
    assert!(network.machines()[1].node.table.path(member(stranger).certificate.id).unwrap().is_direct());
    assert!(!link_to(&network, stranger).unwrap().advertised && known_links(&network) == before);
    network.run_for(millis(70_000));
    assert!(link_to(&network, stranger).is_none());
}

#[test]
fn the_meshs_own_addresses_are_neither_offered_nor_dialled() {
    let mut network = mesh(2, &[(0, 1)], &Settings::default(), 1);
    let at = |address: IpAddr| SocketAddr::new(address, PORT);
    let own =
        vec![at(address(0)), at("fd44::1".parse().unwrap()), at([127, 0, 0, 1].into()), at(underlay(0))];
    network.with(0, |host, now| host.node.handle_network_change(now, own));
    network.run_for(millis(2000));
    assert_eq!(network.machines()[1].node.remembered()[0].endpoints, [at(underlay(0))]);
    let overlay = &network.machines()[0].node.overlay;
    assert!(!overlay.is_usable(at(address(1))) && overlay.is_usable(at(underlay(1))));
}
