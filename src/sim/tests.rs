use std::time::Duration;

use super::*;
use crate::config::{Flag, scenario};

fn run(subject: &str, keys: &[(&str, &str)], seed: u64) -> Report {
    let flags =
        keys.iter().map(|&(key, value)| Flag { name: "--set".into(), key: key.into(), value: value.into() });
    let mut world = World::new(scenario::load(subject, flags.collect()).unwrap().0, seed);
    world.run(drop);
    world.report()
}

fn example(name: &str) -> String {
    format!("{}/config/scenarios/{name}.yaml", env!("CARGO_MANIFEST_DIR"))
}

#[test]
#[ignore = "needs the reference data in ../shared"]
fn community_meshes_end_with_every_pair_reachable_in_each_proactive_mode() {
    for name in ["ninux-roma", "freifunk-leipzig"] {
        crate::testing::shared_file(&format!("topologies/{name}.json"));
        for (mode, timers) in
            ["olsr", "fisheye", "cluster"].into_iter().flat_map(|mode| [(mode, "adaptive"), (mode, "rfc")])
        {
            let path = format!("{}/../shared/topologies/{name}.json", env!("CARGO_MANIFEST_DIR"));
            let report = run(&path, &[("routing.mode", mode), ("routing.timers", timers)], 1);
            assert_eq!(report.reachable_pairs, report.connected_pairs, "{name} {mode} {timers}");
            assert!(report.connected_pairs > 19_000 && report.converged_s.is_some());
        }
    }
}

#[test]
fn a_chain_gives_the_figures_that_can_be_worked_out_by_hand() {
    let keys = [
        ("routing.timers", "rfc"),
        ("routing.metric", "hops"),
        ("routing.maxjitter", "0"),
        ("warm_up", "20s"),
    ];
    let report = run("chain:4", &keys, 1);
    // Over 40 s: 20 HELLOs from each node, and 8 TCs from each of the middle two, which the other relays.
    let (hellos, tcs) = (report.messages["HELLO"], report.messages["TC"]);
    assert_eq!((hellos.transmissions, tcs.originated, tcs.transmissions), (80, 16, 32));
    assert_eq!(report.topology_bytes, 32 * (12 + 4 + 2 * 4));
    assert_eq!((report.links, report.shortest_pairs, report.routes), (3, 12, 3.0));
    assert_eq!((report.delivery, report.stretch), (Some(1.0), Some(1.0)));
    assert!((1.0..=3.0).contains(&report.delay_ms.unwrap()));
}

#[test]
fn a_packet_with_no_route_is_lost_and_a_mesh_with_no_relay_never_converges() {
    let report = run("chain:6", &[("routing.willingness", "0")], 1);
    assert_eq!((report.converged_s, report.reachable_pairs, report.connected_pairs), (None, 10, 30));
    assert!(
        report.delivered < report.sent
            && report.lost[&report::Loss::NoRoute] == report.sent - report.delivered
    );
}

#[test]
fn link_qualities_steer_routes_and_lose_packets_only_when_asked() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let graph = r#"{"nodes": [{"id": 1}, {"id": 2}, {"id": 3}], "links": [{"source": 1, "target": 2}, {"source": 2, "target": 3},
        {"source": 3, "target": 1, "properties": {"source_tq": 0.6, "target_tq": 0.6}}]}"#;
    std::fs::write(&file, graph).unwrap();
    let with = |metric, lossy| {
        run(file.path().to_str().unwrap(), &[("routing.metric", metric), ("lossy", lossy)], 1)
    };
    assert_eq!((with("quality", "false").shortest_pairs, with("hops", "false").shortest_pairs), (4, 6));
    assert_eq!((with("hops", "false").delivery, with("quality", "true").delivery), (Some(1.0), Some(1.0)));
    assert!(with("hops", "true").delivery < Some(0.95));
}

#[test]
fn a_seed_decides_a_radio_run() {
    for name in ["olsr", "mprdv"] {
        let with = |seed| run(&example(name), &[("duration", "30s"), ("flows.start_within", "5s")], seed);
        let first = with(1);
        assert!(first.delivery > Some(0.5), "{name}: {:?}", first.delivery);
        assert!(first == with(1) && first != with(2));
    }
}

#[test]
fn the_other_modes_send_less_topology_than_plain_olsr_on_a_large_grid() {
    let bytes = |mode| {
        let keys = [("routing.mode", mode), ("routing.timers", "rfc"), ("routing.metric", "hops")];
        run("grid:14x14", &keys, 1).topology_bytes
    };
    assert!(["reactive", "cluster", "fisheye", "olsr"].map(bytes).is_sorted());
}

#[test]
fn a_walker_stays_within_its_area_and_its_speed() {
    let movement = Movement { speed: 1.0..=20.0, pause: Duration::ZERO..=Duration::from_secs(2) };
    let mut walker = movement::Walker::new(fastrand::Rng::with_seed(1), [300.0, 100.0]);
    let path: Vec<_> =
        (0..2000).map(|at| walker.position(crate::testing::seconds(at), [300.0, 100.0], &movement)).collect();
    assert!(path.iter().all(|[x, y]| (0.0..=300.0).contains(x) && (0.0..=100.0).contains(y)));
    let fastest =
        path.windows(2).map(|step| graph::squared_distance(step[0], step[1]).sqrt()).fold(0.0, f64::max);
    assert!((15.0..=20.0).contains(&fastest));
}
