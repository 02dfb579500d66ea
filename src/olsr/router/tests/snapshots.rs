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
        olsr, adaptive: 1s, 2658 packets, 235000 bytes, hash 5297c8628584ced6
        olsr, rfc: 7.1s, 7206 packets, 831440 bytes, hash 25f73b12368cf3f3
        fisheye, adaptive: 1.1s, 2970 packets, 227836 bytes, hash b0de828cef6cb7bd
        fisheye, rfc: 7.1s, 6471 packets, 559508 bytes, hash 2043f12e48311019
        cluster, adaptive: 1s, 5955 packets, 397444 bytes, hash 43457150c5b908e9
        cluster, rfc: 18.3s, 4511 packets, 314384 bytes, hash 7536b6653d85c0c1
        reactive, adaptive: 600ms, 2327 packets, 129072 bytes, hash 2a1c35a80f5b39f5
        reactive, rfc: 4.1s, 2499 packets, 85560 bytes, hash c09c15c8325b6595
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
        Rfc: 7.8s, 5771 packets, 354740 bytes, hash 078f1f633a4f865f
        Lq: 9.2s, 6048 packets, 513516 bytes, hash e0b21537099bbcf7
    "#]]
    .assert_eq(&table);
}
