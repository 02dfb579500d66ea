//! Tests of the reactive mode on a simulated broadcast network.

use std::net::IpAddr;
use std::time::Duration;

use expect_test::expect;

use crate::olsr::modes::discovery::RouteMessage;
use crate::olsr::modes::tests::{grid, number, path, settings, tables};
use crate::olsr::router::tests::{chain, cut, logged, mesh, secs};
use crate::olsr::wire::{Family, Kind};
use crate::olsr::{Mode, Router, Timers};
use crate::testing::{Network, host};

/// Returns the originator and the sought nodes of each ROUTE flood in the log, and empties the log.
fn route_floods(network: &mut Network<Router>) -> Vec<(usize, Vec<IpAddr>)> {
    let originals = logged(network).into_iter().filter(|sent| sent.is_original(Kind::ROUTE));
    originals
        .map(|sent| (number(sent.from), RouteMessage::parse(Family::V4, &sent.message.body).unwrap().sought))
        .collect()
}

/// Uses the route for a second, as a flow would. Returns its path.
fn flow(network: &mut Network<Router>, from: usize, to: usize) -> Vec<usize> {
    for _ in 0..4 {
        for node in path(&tables(network), from, to) {
            network.with(node, |router, now| {
                router.handle_traffic(now, host(to));
                if node != to {
                    router.request_route(host(to));
                }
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
    assert!(logged(&mut network).iter().all(|sent| sent.message.kind == Kind::HELLO));

    let first = flow(&mut network, 0, 24);
    assert_eq!(first.len(), 9);
    assert_eq!(path(&tables(&network), 24, 0).last(), Some(&0));
    assert_eq!(route_floods(&mut network), [(0, vec![host(24)]), (24, vec![])]);
    for _ in 0..10 {
        assert_eq!(flow(&mut network, 0, 24), first);
    }
    assert_eq!(route_floods(&mut network), []);
    assert_eq!(path(&tables(&network), 24, 0), [24], "the unused way back has expired");

    cut(&mut network, first[3], first[4]);
    network.run_for(Duration::from_millis(300));
    assert_eq!(route_floods(&mut network), [(first[3], vec![host(24)]), (24, vec![])]);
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
        route_floods(&mut network).len()
    };
    assert_eq!(floods_for(9..10), 3);
    let floods = floods_for(100..3000);
    assert!((10..80).contains(&floods));
    expect!["36"].assert_eq(&floods.to_string());
}
