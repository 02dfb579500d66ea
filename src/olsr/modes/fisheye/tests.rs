//! Tests of the fisheye mode on a simulated broadcast network.

use expect_test::expect;

use crate::olsr::modes::tests::{assert_all_reachable, settings};
use crate::olsr::router::tests::{chain, cut, logged, mesh, secs};
use crate::olsr::wire::{Kind, Topic};
use crate::olsr::{Mode, Timers};
use crate::testing::host;

#[test]
fn fisheye_tcs_that_go_further_are_rarer_and_valid_for_longer() {
    let mut network = mesh(1, &chain(20), host, |_| settings(Mode::Fisheye, Timers::Rfc));
    network.run_for(secs(30));
    network.log = Some(Vec::new());
    for _ in 0..200 {
        network.run_for(secs(1));
        assert_eq!(network.machines()[0].routes().hosts.len(), 19);
    }
    let own =
        logged(&mut network).into_iter().filter(|sent| sent.from == host(18) && sent.is_original(Kind::TC));
    // Each TC is given as its TTL and its validity in seconds.
    let sent: Vec<_> = own.map(|tc| (tc.message.ttl, tc.message.validity.duration().as_secs())).collect();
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
    let tc_of_node_1 = Topic { originator: host(1), kind: Kind::TC };
    let relayed_by = |node| {
        log.iter().filter(|sent| sent.from == host(node) && Topic::of(&sent.message) == tc_of_node_1).count()
    };
    let near = relayed_by(2);
    let far = relayed_by(18);
    assert!(near >= 80, "{near}");
    assert!((1..12).contains(&far), "{far}");
    expect!["near 131, far 7"].assert_eq(&format!("near {near}, far {far}"));
    network.run_for(secs(45));
    assert_all_reachable(&network, &edges, "at rest");
}
