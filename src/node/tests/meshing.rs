//! Tests of the links that nobody configured, and of what a mesh costs at rest.

use std::collections::BTreeSet;
use std::ops::Range;

use super::*;
use crate::config::topology::Topology;
use crate::node::status::Neighbor;
use crate::overlay::Beacon;

fn send_beacon(network: &mut Network<Host>, sender: usize, receivers: Range<usize>) {
    let beacon = Beacon { id: node_id(sender), port: PORT };
    let source = SocketAddr::new(underlay(sender), 1);
    for receiver in receivers {
        network.with(receiver, |host, now| host.node.handle_beacon(now, beacon, source));
    }
}

/// Counts the host's OLSR links, which leaves its shortcuts out.
fn advertised_links(host: &Host) -> usize {
    host.status().neighbors().iter().filter(|link| link.advertised).count()
}

/// Returns whether each of the hosts can reach exactly `count` other members.
fn all_reach(hosts: &[Host], count: usize) -> bool {
    hosts.iter().all(|host| host.status().reachable_count() == count)
}

#[test]
fn a_ring_of_ten_at_rest_sends_under_100_bytes_a_second_from_each_node() {
    let mut network = mesh(10, &ring(10), &without_direct_paths(), 1);
    network.run_for(millis(75_000));
    let rates = send_rates(&mut network, 300);
    println!("ring of ten: at most {} B/s", rates.iter().max().unwrap());
    assert!(rates.iter().all(|&rate| rate < 100), "{rates:?}");
    expect!["[33, 33, 33, 33, 33, 33, 33, 33, 33, 34]"].assert_eq(&format!("{rates:?}"));
    expect!["3479 datagrams, 288275 bytes, digest 019479e8"].assert_eq(&network.traffic().to_string());
}

#[test]
#[ignore = "needs the reference data in ../shared"]
fn leipzig_at_rest_averages_under_200_bytes_a_second() {
    const HOSTS: usize = 210;
    let topology = Topology::parse(&testing::shared_path("topologies/freifunk-leipzig.json")).unwrap();
    let mut network = mesh(HOSTS, &topology.links, &without_direct_paths(), 1);
    network.run_for(millis(60_000));
    assert!(all_reach(network.machines(), HOSTS - 1));
    // Refreshes come after 1,350 to 1,800 s. The measurement is as long as their mean period,
    // and has one of each.
    network.run_for(millis(240_000));
    let average = send_rates(&mut network, 1575).iter().sum::<usize>() / HOSTS;
    println!("Leipzig: on average {average} B/s");
    assert!(average < 200, "{average}");
    expect!["182 B/s"].assert_eq(&format!("{average} B/s"));
    expect!["529898 datagrams, 112775428 bytes, digest c5c7ab48"].assert_eq(&network.traffic().to_string());
}

/// Lets fifty hosts find each other by beacons alone, checks the mesh, and returns its figures.
fn form_mesh_on_a_lan(settings: &Settings) -> String {
    const HOSTS: usize = 50;
    let mut network = mesh(HOSTS, &[], settings, 1);
    on_one_network(&mut network, |_, _| true);
    for round in 0..8 {
        for sender in 0..HOSTS {
            // In the first round the hosts start one by one, so only the earlier ones hear a beacon.
            let receivers = if round == 0 { 0..sender } else { 0..HOSTS };
            send_beacon(&mut network, sender, receivers);
            network.run_for(millis(300));
            let joined = sender.saturating_sub(2);
            for host in &network.machines()[..joined] {
                assert!(host.status().reachable_count() >= joined, "round {round}, node {sender}");
            }
        }
    }
    assert!(all_reach(network.machines(), HOSTS - 1));
    let most_links = network.machines().iter().map(advertised_links).max().unwrap();
    assert!(most_links <= 12, "{most_links}");
    for host in network.machines() {
        assert_eq!(host.status().neighbors().len(), advertised_links(host), "an unused path lives on");
    }

    // The measurement covers one whole period between key rotations, with beacons in the middle of it.
    let first_half = send_rates(&mut network, 60);
    for sender in 0..HOSTS {
        send_beacon(&mut network, sender, 0..HOSTS);
    }
    let second_half = send_rates(&mut network, 60);
    let rates = first_half.iter().zip(second_half).map(|(first, second)| (first + second) / 2);
    let highest_rate = rates.max().unwrap();
    assert!(highest_rate < 2000, "{highest_rate}");
    format!("at most {most_links} links and {highest_rate} B/s; {}", network.traffic())
}

#[test]
fn fifty_nodes_on_a_lan_form_one_mesh_with_few_links_each() {
    expect!["at most 10 links and 722 B/s; 211902 datagrams, 48013580 bytes, digest 07fc936a"]
        .assert_eq(&form_mesh_on_a_lan(&Settings::default()));
}

#[test]
fn fifty_nodes_on_a_lan_form_one_mesh_even_without_direct_paths() {
    expect!["at most 11 links and 483 B/s; 164536 datagrams, 34166525 bytes, digest c3d6f2bd"]
        .assert_eq(&form_mesh_on_a_lan(&without_direct_paths()));
}

#[test]
fn the_mesh_outlives_the_peer_that_it_was_joined_through_even_across_a_restart() {
    let mut network = mesh(12, &star(12), &Settings::default(), 1);
    on_one_network(&mut network, |_, _| true);
    network.run_for(millis(5000));
    for index in 1..12 {
        network.disconnect(underlay(0), underlay(index));
    }
    let survivors_are_whole = |network: &Network<Host>| all_reach(&network.machines()[1..], 10);
    let healing_ms = run_and_time(&mut network, millis(6000), survivors_are_whole);
    assert!(survivors_are_whole(&network));

    for index in 1..12 {
        network.with(index, |host, now| {
            let remembered = host.node.remembered();
            *host = Host::new(now, index, member(index), Settings::default(), SECOND_RUN);
            host.node.recall(now, remembered);
        });
    }
    on_one_network(&mut network, |earlier, _| earlier > 0);
    let restart_ms = run_and_time(&mut network, millis(6000), survivors_are_whole);
    assert!(survivors_are_whole(&network));
    expect!["3052 ms, and 153 ms after the restart"]
        .assert_eq(&format!("{healing_ms} ms, and {restart_ms} ms after the restart"));
    expect!["7652 datagrams, 1187755 bytes, digest e59709d6"].assert_eq(&network.traffic().to_string());
}

#[test]
fn among_hundreds_of_members_that_it_cannot_reach_a_node_tries_few() {
    let mut network = mesh(200, &star(200), &Settings::default(), 1);
    on_one_network(&mut network, |_, _| false);
    network.run_for(millis(20_000));
    start_capture(&mut network);
    network.run_for(millis(60_000));
    let mut attempts = stop_capture(&mut network);
    attempts.retain(|sent| sent.from == underlay(7) && sent.to != Some(underlay(0)));
    let tried: BTreeSet<_> = attempts.iter().map(|sent| sent.to).collect();
    assert!(attempts.len() < 60, "{}", attempts.len());
    assert!(tried.len() <= 8, "{tried:?}");
    for host in &network.machines()[1..] {
        assert_eq!(advertised_links(host), 1);
        assert_eq!(host.status().reachable_count(), 199);
    }
    expect!["24 datagrams to 3 members"].assert_eq(&format!(
        "{} datagrams to {} members",
        attempts.len(),
        tried.len()
    ));
    expect!["105065 datagrams, 34636594 bytes, digest fc7f31c9"].assert_eq(&network.traffic().to_string());
}

#[test]
fn a_conversation_gets_a_shortcut_that_is_not_advertised_and_ends_with_it() {
    fn link_to(network: &Network<Host>, other: usize) -> Option<Neighbor> {
        network.machines()[1].status().neighbors().into_iter().find(|link| link.address == address(other))
    }
    let known_links = |network: &Network<Host>| network.machines()[0].status().topology().links.len();

    let mut network = mesh(30, &star(30), &Settings::default(), 1);
    on_one_network(&mut network, |_, _| true);
    network.run_for(millis(15_000));
    let distant = (2..30).find(|&other| link_to(&network, other).is_none()).unwrap();
    let links_before = known_links(&network);
    for _ in 0..30 {
        assert!(reaches(&mut network, 1, distant));
    }
    assert!(network.machines()[1].node.table().path(node_id(distant)).unwrap().is_direct());
    assert!(!link_to(&network, distant).unwrap().advertised);
    assert_eq!(known_links(&network), links_before);

    network.run_for(millis(70_000));
    assert!(link_to(&network, distant).is_none());
    expect!["32869 datagrams, 3403771 bytes, digest 7ecbf645"].assert_eq(&network.traffic().to_string());
}

#[test]
fn a_shortcut_loses_nothing_while_it_becomes_a_link() {
    let mut network = mesh(3, &star(3), &Settings::default(), 1);
    // As behind NATs, the addresses that hosts 1 and 2 publish lead nowhere, so only hole punching joins
    // them.
    for index in [1, 2] {
        let private = SocketAddr::new([192, 168, index as u8, 1].into(), PORT);
        network.with(index, |host, now| host.node.handle_network_change(now, vec![private].into()));
    }
    network.connect(underlay(1), underlay(2));
    network.run_for(millis(2000));
    for _ in 0..30 {
        assert!(reaches(&mut network, 1, 2));
    }
    let is_link = |network: &Network<Host>| {
        network.machines()[2].node.overlay.link(node_id(1)).unwrap().announced.is_some()
    };
    assert_eq!(next_hop(&network, 2, 1), Some(1));
    assert!(!is_link(&network));

    // Host 1 loses the hub and promotes the shortcut, while host 2 still has its route through the hub.
    network.disconnect(underlay(0), underlay(1));
    let packet = udp_packet(address(2), address(1), b"data");
    for _ in 0..5000 {
        send(&mut network, 2, &packet);
        network.run_for(millis(1));
    }
    network.run_for(millis(100));
    assert!(is_link(&network));
    assert_eq!(take_delivered(&mut network, 1).len(), 5000);
}

#[test]
fn the_meshs_own_addresses_are_neither_offered_nor_dialled() {
    let mut network = mesh(2, &[(0, 1)], &Settings::default(), 1);
    let at = |address: IpAddr| SocketAddr::new(address, PORT);
    let own = vec![at(address(0)), at(address_v6(0)), at([127, 0, 0, 1].into()), at(underlay(0))];
    network.with(0, |host, now| host.node.handle_network_change(now, own.into()));
    network.run_for(millis(2000));
    assert_eq!(network.machines()[1].node.remembered()[0].endpoints, [at(underlay(0))]);
    let overlay = &network.machines()[0].node.overlay;
    assert!(!overlay.is_usable(at(address(1))));
    assert!(overlay.is_usable(at(underlay(1))));
}
