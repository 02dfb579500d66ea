//! Tests that send real packets in each routing mode.

use std::collections::BTreeSet;

use super::*;
use crate::olsr::{Metric, Mode};

fn in_mode(mode: Mode) -> Settings {
    let routing = olsr::Settings { mode, cluster_radius: 1, ..Default::default() };
    Settings { routing, ..without_direct_paths() }
}

/// Sends the packets from host 0, one every 5 ms.
fn stream(network: &mut Network<Host>, packets: &[Vec<u8>]) {
    for packet in packets {
        send(network, 0, packet);
        network.run_for(millis(5));
    }
}

#[test]
fn on_demand_a_flow_loses_nothing_to_discovery_or_to_a_repair_that_a_relay_makes() {
    // The short path is 0-1-2-3, and the long one is 0-1-4-5-3.
    let edges = [(0, 1), (1, 2), (2, 3), (1, 4), (4, 5), (3, 5)];
    let mut network = mesh(6, &edges, &in_mode(Mode::Reactive), 1);
    network.delay = 1000..1001;
    network.run_for(millis(2000));
    let packets: Vec<_> =
        (0..2000u16).map(|number| udp_packet(address(0), address(3), &number.to_be_bytes())).collect();

    stream(&mut network, &packets[..1500]);
    // The pause lets the last packet leave host 2 before it stops.
    network.run_for(millis(15));
    network.with(2, |host, _| host.node.stop());
    network.disconnect(underlay(1), underlay(2));
    network.disconnect(underlay(2), underlay(3));
    network.run_for(millis(5));
    stream(&mut network, &packets[1500..]);
    network.run_for(millis(100));
    assert_eq!(BTreeSet::from_iter(take_delivered(&mut network, 3)), BTreeSet::from_iter(packets));
    let routes = network.machines()[0].status().routes();
    assert_eq!(routes.iter().find(|route| route.node == "n4").unwrap().hops, 4);

    // Without traffic, only the routes to neighbours last.
    network.run_for(millis(6000));
    for route in network.machines()[0].status().routes() {
        assert_eq!(route.hops, 1);
    }
    expect!["8067 datagrams, 734042 bytes, digest b24a3dd0"].assert_eq(&network.traffic().to_string());
}

#[test]
fn on_demand_packets_for_a_dead_member_wait_within_bounds_and_draw_an_error() {
    let mut network = chain_of(members(4), &in_mode(Mode::Reactive), 1);
    network.run_for(millis(2000));
    network.disconnect(underlay(2), underlay(3));
    for _ in 0..1000 {
        send(&mut network, 0, &udp_packet(address(0), address(3), b""));
    }
    network.run_for(millis(4000));
    assert_eq!(network.machines()[0].drops("queue_full"), 872);
    assert_eq!(network.machines()[0].drops("no_route"), 128);
    assert!(!take_delivered(&mut network, 0).is_empty());
    expect!["226 datagrams, 27710 bytes, digest 4da69028"].assert_eq(&network.traffic().to_string());
}

/// Returns the warnings of host 0, which has `mode` and `metric`, and then of host 1, which has the defaults.
fn mismatches(mode: Mode, metric: Metric) -> Vec<String> {
    let mut network = chain_of(members(2), &without_direct_paths(), 1);
    let routing = olsr::Settings { mode, metric, ..Default::default() };
    let settings = Settings { routing, ..without_direct_paths() };
    network.with(0, |host, now| *host = Host::new(now, 0, member(0), settings, 2));
    network.run_for(millis(2000));
    assert!(reaches(&mut network, 0, 1));
    network.machines().iter().flat_map(|host| host.status().mismatches()).collect()
}

#[test]
fn members_say_when_their_modes_or_metrics_do_not_work_together() {
    assert!(mismatches(Mode::Fisheye, Metric::Quality).is_empty());
    let of_cluster = mismatches(Mode::Cluster, Metric::Quality);
    assert!(of_cluster[1].starts_with("n1 has `routing.mode` cluster and this node olsr"));
    assert_eq!(mismatches(Mode::Reactive, Metric::Quality).len(), 2);
    let of_hops = mismatches(Mode::Olsr, Metric::Hops);
    assert!(of_hops[0].starts_with("n2 has `routing.metric` quality and this node hops"));
}
