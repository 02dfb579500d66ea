//! Real packets in each routing mode.

use std::collections::BTreeSet;

use super::*;
use crate::olsr::{Metric, Mode};

fn in_mode(mode: Mode) -> Settings {
    Settings { routing: olsr::Settings { mode, cluster_radius: 1, ..Default::default() }, ..fixed() }
}

#[test]
fn on_demand_a_flow_loses_nothing_to_discovery_or_to_a_repair_that_a_relay_makes() {
    // 0 - 1 - 2 - 3, and from 1 the longer way by 4 and 5.
    let edges = [(0, 1), (1, 2), (2, 3), (1, 4), (4, 5), (3, 5)];
    let mut network = mesh(6, &edges, &in_mode(Mode::Reactive), 1);
    network.delay = 1000..1001;
    network.run_for(millis(2000));
    let packets: Vec<_> =
        (0..2000u16).map(|number| udp_packet(address(0), address(3), &number.to_be_bytes())).collect();
    for (index, packet) in packets.iter().enumerate() {
        if index == 1500 {
            network.with(2, |host, _| host.node.stop());
            network.disconnect(underlay(1), underlay(2));
            network.disconnect(underlay(2), underlay(3));
            network.run_for(millis(5));
        }
        network.with(0, |host, now| host.send(now, packet));
        network.run_for(millis(if index == 1499 { 20 } else { 5 }));
    }
    network.run_for(millis(100));
    assert_eq!(BTreeSet::from_iter(take_delivered(&mut network, 3)), BTreeSet::from_iter(packets));
    assert_eq!(network.machines()[0].node.routes().iter().find(|route| route.node == "n4").unwrap().hops, 4);
    network.run_for(millis(6000));
    assert!(network.machines()[0].node.routes().iter().all(|route| route.hops == 1));
}

#[test]
fn on_demand_packets_for_a_dead_member_wait_within_bounds_and_draw_an_error() {
    let mut network = chain_of((0..4).map(member).collect(), &in_mode(Mode::Reactive), 1);
    network.run_for(millis(2000));
    network.disconnect(underlay(2), underlay(3));
    (0..1000)
        .for_each(|_| network.with(0, |host, now| host.send(now, &udp_packet(address(0), address(3), b""))));
    network.run_for(millis(4000));
    assert_eq!(
        (network.machines()[0].drops("queue_full"), network.machines()[0].drops("no_route")),
        (872, 128)
    );
    assert!(!take_delivered(&mut network, 0).is_empty());
}

#[test]
fn members_say_when_their_modes_or_metrics_do_not_work_together() {
    let mismatches = |mode, metric| {
        let mut network = chain_of((0..2).map(member).collect(), &fixed(), 1);
        let other = Settings { routing: olsr::Settings { mode, metric, ..Default::default() }, ..fixed() };
        network.with(0, |host, now| *host = Host::new(now, 0, member(0), other, 2));
        network.run_for(millis(2000));
        assert!(reaches(&mut network, 0, 1));
        network.machines().iter().flat_map(|host| host.node.mismatches()).collect::<Vec<_>>()
    };
    assert!(mismatches(Mode::Fisheye, Metric::Quality).is_empty());
    assert!(
        mismatches(Mode::Cluster, Metric::Quality)[1]
            .starts_with("n1 has `routing.mode` cluster and this node olsr")
    );
    assert_eq!(mismatches(Mode::Reactive, Metric::Quality).len(), 2);
    assert!(
        mismatches(Mode::Olsr, Metric::Hops)[0]
            .starts_with("n2 has `routing.metric` quality and this node hops")
    );
}
