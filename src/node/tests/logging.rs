//! Tests that the debug log explains each change of a route, a gateway and an extra link.

use tracing::Level;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;

use super::*;
use crate::node::{Exit, GatewayPolicy};
use crate::testing::LogBuffer;

/// Returns the lines that all hosts log from `module` while `scenario` runs.
fn debug_log_of(module: &str, scenario: impl FnOnce()) -> String {
    // While there is only one subscriber, tracing lets whichever thread first reaches a log statement decide
    // for all whether it is on. A second one keeps the tests that run in parallel from turning ours off.
    let _second_subscriber = tracing::Dispatch::new(tracing_subscriber::registry());
    let buffer = LogBuffer::default();
    let writer = buffer.clone();
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(move || writer.clone())
        .with_ansi(false)
        .with_level(false)
        .with_target(false)
        .without_time();
    // A filter on the layer alone would lose the line after each `enabled!` that it turns down.
    let filter = Targets::new().with_target(format!("tunhop::{module}"), Level::DEBUG);
    tracing::subscriber::with_default(tracing_subscriber::registry().with(lines).with(filter), scenario);
    buffer.text()
}

#[test]
fn the_log_explains_routes_that_change_go_and_return() {
    let mut network = mesh(3, &ring(3), &without_direct_paths(), 1);
    network.run_for(millis(2000));
    let log = debug_log_of("node::table", || {
        for (a, b) in [(0, 2), (1, 2)] {
            network.disconnect(underlay(a), underlay(b));
            network.run_for(millis(10_000));
        }
        network.connect(underlay(1), underlay(2));
        network.run_for(millis(10_000));
    });
    expect![[r#"
        route changed peer=n3 next_hop=n2 previous=n3 hops=2 reason="the link to the old next hop is down"
        route changed peer=n1 next_hop=n2 previous=n1 hops=2 reason="the link to the old next hop is down"
        route removed peer=n3 next_hop=n3 hops=1 reason="the link to the old next hop is down"
        route removed peer=n1 next_hop=n2 hops=2 reason="the link to the old next hop is down"
        route removed peer=n2 next_hop=n2 hops=1 reason="the link to the old next hop is down"
        route removed peer=n3 next_hop=n2 hops=2 reason="OLSR has no route"
        route added peer=n3 next_hop=n3 hops=1 reason="it is OLSR's best route"
        route added peer=n1 next_hop=n2 hops=2 reason="it is OLSR's best route"
        route added peer=n2 next_hop=n2 hops=1 reason="it is OLSR's best route"
        route added peer=n3 next_hop=n2 hops=2 reason="it is OLSR's best route"
    "#]]
    .assert_eq(&log);
}

#[test]
fn the_log_explains_changes_of_the_gateway_and_the_exit() {
    let set_exit = |network: &mut Network<Host>, exit| {
        let policy = GatewayPolicy { exit, ..Default::default() };
        network.with(0, |host, now| host.node.set_gateway_policy(now, policy));
    };
    let mut network = settled_chain(3);
    set_exit(&mut network, Exit::Auto);
    let log = debug_log_of("node::gateways", || {
        let announcements: [(usize, &[&str]); 3] = [(2, &["0.0.0.0/0"]), (1, &["0.0.0.0/0"]), (1, &[])];
        for (gateway, prefixes) in announcements {
            announce(&mut network, gateway, prefixes);
            network.run_for(millis(1000));
        }
        set_exit(&mut network, Exit::None);
        network.run_for(millis(1000));
    });
    expect![[r#"
        gateway changed prefix=0.0.0.0/0 gateway=n3 previous=none reason="it is the nearest gateway on offer"
        exit changed prefix=0.0.0.0/0 gateway=n3 previous=none reason="it is the nearest gateway on offer"
        gateway changed prefix=0.0.0.0/0 gateway=n2 previous=n3 reason="it is nearer, and the previous gateway was not in use"
        exit changed prefix=0.0.0.0/0 gateway=n2 previous=n3 reason="it is nearer, and the previous gateway was not in use"
        gateway changed prefix=0.0.0.0/0 gateway=n3 previous=n2 reason="the previous gateway is unreachable, withdrawn or refused"
        exit changed prefix=0.0.0.0/0 gateway=n3 previous=n2 reason="the previous gateway is unreachable, withdrawn or refused"
        gateway changed prefix=0.0.0.0/0 gateway=none previous=n3 reason="the policy or their certificates rule out its gateways"
        exit changed prefix=0.0.0.0/0 gateway=none previous=n3 reason="the policy or their certificates rule out its gateways"
    "#]].assert_eq(&log);
}

#[test]
fn the_log_explains_an_extra_link_that_is_dialled_and_dropped() {
    let mut network = chain_of(members(3), &Settings::default(), 1);
    let log = debug_log_of("node::extra_links", || {
        // Hosts 0 and 2 have endpoints to publish, and no way to each other but through host 1.
        for index in [0, 2] {
            let own = vec![SocketAddr::new(underlay(index), PORT)];
            network.with(index, |host, now| host.node.handle_network_change(now, own.into()));
        }
        network.run_for(millis(5000));
    });
    expect![[r#"
        extra link dialled peer=n2 reason="it is a successor on the ring of members"
        extra link dialled peer=n1 reason="it is a successor on the ring of members"
        extra link dialled peer=n3 reason="it is a successor on the ring of members"
        extra link dialled peer=n2 reason="it is a successor on the ring of members"
        extra link dropped peer=n1 reason="it did not answer"
        extra link dropped peer=n3 reason="it did not answer"
    "#]]
    .assert_eq(&log);
}
