//! Snapshots of convergence time and control traffic, so that any change of behaviour shows in review.

use std::fmt::Write;
use std::hash::Hasher;
use std::time::Duration;

use expect_test::expect;
use rustc_hash::FxHasher;

use super::{cut, mesh, secs};
use crate::config::topology::Topology;
use crate::olsr::{Dialect, Mode, Router, Settings, Timers};
use crate::plain;
use crate::testing::{Network, host};
use crate::time::Time;

const NODES: usize = 25;
const STEP: Duration = Duration::from_millis(100);

/// Runs for a minute, in which node 0 sends to the far corner. Returns when every node first had all its
/// routes.
fn run_a_minute(network: &mut Network<Router>, mode: Mode) -> Option<Duration> {
    let start = network.now;
    let far_corner = host(NODES - 1);
    let is_converged = |routers: &[Router]| match mode {
        Mode::Reactive => routers[0].routes().hosts.contains_key(&far_corner),
        _ => routers.iter().all(|router| router.routes().hosts.len() == NODES - 1),
    };
    let mut converged_after = None;
    while network.now < start + secs(60) {
        network.with(0, |router, now| {
            router.handle_traffic(now, far_corner);
            router.request_route(far_corner);
        });
        network.run_for(STEP);
        if converged_after.is_none() && is_converged(network.machines()) {
            converged_after = Some(network.now - start);
        }
    }
    converged_after
}

/// Describes a 5x5 grid that starts, and then loses a link and some packets. The hash covers the time and
/// the bytes of every packet.
fn figures(settings: &Settings) -> String {
    let edges = Topology::parse("grid:5x5").unwrap().links.into_iter().collect();
    let mut network = mesh(1, &edges, host, |_| settings.clone());
    network.log = Some(Vec::new());
    network.with(12, |router, now| router.set_networks(now, &["192.0.2.0/24".parse().unwrap()]));
    let converged_after = run_a_minute(&mut network, settings.mode).unwrap();

    network.loss = 0.05;
    cut(&mut network, 11, 12);
    run_a_minute(&mut network, settings.mode);

    let log = network.log.take().unwrap();
    let bytes: usize = log.iter().map(|(_, datagram)| datagram.bytes.len()).sum();
    let mut hasher = FxHasher::default();
    for (time, datagram) in &log {
        hasher.write_u128((*time - Time::ZERO).as_nanos());
        hasher.write(&datagram.bytes);
    }
    format!("{converged_after:?}, {} packets, {bytes} bytes, hash {:016x}", log.len(), hasher.finish())
}

#[test]
fn each_mode_converges_in_its_recorded_time_with_its_recorded_traffic() {
    let mut table = String::new();
    for (mode_name, mode) in Mode::ALL {
        for (timers_name, timers) in Timers::ALL {
            let settings = Settings { mode, timers, cluster_radius: 2, ..Settings::default() };
            writeln!(table, "{mode_name}, {timers_name}: {}", figures(&settings)).unwrap();
        }
    }
    expect![[r#"
        olsr, adaptive: 100ms, 2787 packets, 429076 bytes, hash b1a3cade0c307712
        olsr, rfc: 7.1s, 7105 packets, 816916 bytes, hash b0e4381b13c7b327
        fisheye, adaptive: 1.1s, 2603 packets, 240128 bytes, hash f70e77c16610ef87
        fisheye, rfc: 7.1s, 6089 packets, 540248 bytes, hash 9475650cc707cdbc
        cluster, adaptive: 1s, 5997 packets, 379708 bytes, hash 2f0749eabed80b98
        cluster, rfc: 18.5s, 4453 packets, 309504 bytes, hash c7ad7a35e4265dcb
        reactive, adaptive: 600ms, 2316 packets, 115276 bytes, hash c5ea32531a8fb44f
        reactive, rfc: 4.1s, 2493 packets, 84836 bytes, hash 12c458dc91efe242
    "#]]
    .assert_eq(&table);
}

#[test]
fn each_plain_dialect_converges_in_its_recorded_time_with_its_recorded_traffic() {
    let mut table = String::new();
    for dialect in [Dialect::Rfc, Dialect::Lq] {
        let settings = plain::routing(&Settings::default(), dialect);
        writeln!(table, "{dialect:?}: {}", figures(&settings)).unwrap();
    }
    expect![[r#"
        Rfc: 7.8s, 5575 packets, 349900 bytes, hash f71cf171cd2f72a7
        Lq: 9s, 5869 packets, 501648 bytes, hash ab677c0925da3eae
    "#]]
    .assert_eq(&table);
}
