//! Tests of whole runs. A run is deterministic, so the snapshots hold its exact figures.

use std::fmt::Write;

use expect_test::expect;

use super::report::Loss;
use super::{Report, World};
use crate::config::{Flag, scenario};

/// Runs what `tunhop sim run TOPOLOGY --set KEY=VALUE... --seed SEED` runs.
fn run(topology: &str, keys: &[(&str, &str)], seed: u64) -> Report {
    let to_flag =
        |&(key, value): &(&str, &str)| Flag { name: "--set".into(), key: key.into(), value: value.into() };
    let (scenario, _ids) = scenario::load(topology, keys.iter().map(to_flag).collect()).unwrap();
    let mut world = World::new(scenario, seed);
    world.run(|_| {});
    world.report()
}

/// Returns the path of a file in config/scenarios.
fn example_scenario(name: &str) -> String {
    format!("{}/config/scenarios/{name}.yaml", env!("CARGO_MANIFEST_DIR"))
}

/// Returns a run's convergence time, control traffic and delivery, as one line of a snapshot.
fn summary(report: &Report) -> String {
    format!(
        "converged {:?}, control {} packets {} bytes, topology {} bytes, delivered {}/{}, delay {:?}, lost {:?}",
        report.converged_s,
        report.control_packets,
        report.control_bytes,
        report.topology_bytes,
        report.delivered,
        report.sent,
        report.delay_ms,
        report.lost,
    )
}

#[test]
#[ignore = "needs the reference data in ../shared"]
fn community_meshes_end_with_every_pair_reachable_in_each_proactive_mode() {
    let mut figures = String::new();
    for name in ["ninux-roma", "freifunk-leipzig"] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, crate::testing::shared_file(&format!("topologies/{name}.json"))).unwrap();
        let path = file.path().to_str().unwrap();
        for mode in ["olsr", "fisheye", "cluster"] {
            for timers in ["adaptive", "rfc"] {
                let case = format!("{name} {mode} {timers}");
                let report = run(path, &[("routing.mode", mode), ("routing.timers", timers)], 1);
                assert_eq!(report.reachable_pairs, report.connected_pairs, "{case}");
                assert!(report.connected_pairs > 19_000, "{case}");
                assert!(report.converged_s.is_some(), "{case}");
                writeln!(figures, "{case}: {}", summary(&report)).unwrap();
            }
        }
    }
    expect![[r#"
        ninux-roma olsr adaptive: converged Some(0.2), control 6255 packets 2244476 bytes, topology 2172792 bytes, delivered 243/270, delay Some(8.333333333333334), lost {NoRoute: 27}
        ninux-roma olsr rfc: converged Some(8.0), control 17849 packets 5525184 bytes, topology 5289852 bytes, delivered 243/270, delay Some(8.333333333333334), lost {NoRoute: 27}
        ninux-roma fisheye adaptive: converged Some(1.1), control 4996 packets 1622508 bytes, topology 1555860 bytes, delivered 243/270, delay Some(8.333333333333334), lost {NoRoute: 27}
        ninux-roma fisheye rfc: converged Some(8.0), control 14392 packets 2841244 bytes, topology 2619948 bytes, delivered 243/270, delay Some(8.333333333333334), lost {NoRoute: 27}
        ninux-roma cluster adaptive: converged Some(2.4), control 18778 packets 1245936 bytes, topology 1103584 bytes, delivered 243/270, delay Some(8.333333333333334), lost {NoRoute: 27}
        ninux-roma cluster rfc: converged Some(21.4), control 11943 packets 1261588 bytes, topology 1050604 bytes, delivered 243/270, delay Some(8.333333333333334), lost {NoRoute: 27}
        freifunk-leipzig olsr adaptive: converged Some(0.1), control 11165 packets 5921008 bytes, topology 5797276 bytes, delivered 270/270, delay Some(8.7), lost {}
        freifunk-leipzig olsr rfc: converged Some(6.6), control 26683 packets 10994676 bytes, topology 10610708 bytes, delivered 270/270, delay Some(8.7), lost {}
        freifunk-leipzig fisheye adaptive: converged Some(1.1), control 6755 packets 2914596 bytes, topology 2808504 bytes, delivered 270/270, delay Some(8.7), lost {}
        freifunk-leipzig fisheye rfc: converged Some(6.6), control 21610 packets 6167980 bytes, topology 5803884 bytes, delivered 270/270, delay Some(8.7), lost {}
        freifunk-leipzig cluster adaptive: converged Some(5.2), control 28574 packets 2314392 bytes, topology 2084080 bytes, delivered 270/270, delay Some(8.592592592592593), lost {}
        freifunk-leipzig cluster rfc: converged Some(21.2), control 16773 packets 2271584 bytes, topology 1927820 bytes, delivered 270/270, delay Some(8.6), lost {}
    "#]].assert_eq(&figures);
}

#[test]
fn a_small_grid_converges_in_each_mode_with_each_kind_of_timers() {
    let mut figures = String::new();
    for mode in ["olsr", "fisheye", "cluster", "reactive"] {
        for timers in ["adaptive", "rfc"] {
            let keys = [("routing.mode", mode), ("routing.timers", timers), ("start_within", "2s")];
            let report = run("grid:4x4", &keys, 1);
            assert!(report.converged_s.is_some(), "{mode} {timers}");
            writeln!(figures, "{mode} {timers}: {}", summary(&report)).unwrap();
        }
    }
    expect![[r#"
        olsr adaptive: converged Some(0.1), control 555 packets 92620 bytes, topology 84896 bytes, delivered 270/270, delay Some(3.2), lost {}
        olsr rfc: converged Some(6.6), control 1568 packets 149444 bytes, topology 124056 bytes, delivered 270/270, delay Some(3.2), lost {}
        fisheye adaptive: converged Some(1.1), control 394 packets 48536 bytes, topology 41456 bytes, delivered 270/270, delay Some(3.2), lost {}
        fisheye rfc: converged Some(6.6), control 1430 packets 113808 bytes, topology 88904 bytes, delivered 270/270, delay Some(3.2), lost {}
        cluster adaptive: converged Some(1.6), control 1482 packets 88368 bytes, topology 75092 bytes, delivered 270/270, delay Some(3.2), lost {}
        cluster rfc: converged Some(18.9), control 1355 packets 108864 bytes, topology 84676 bytes, delivered 270/270, delay Some(3.2), lost {}
        reactive adaptive: converged Some(0.1), control 264 packets 8180 bytes, topology 1620 bytes, delivered 270/270, delay Some(3.9722252296296294), lost {}
        reactive rfc: converged Some(1.8), control 656 packets 23472 bytes, topology 1620 bytes, delivered 270/270, delay Some(3.917182574074074), lost {}
    "#]].assert_eq(&figures);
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
    // In 40 s each node sends 20 HELLOs. Each of the middle two sends 8 TCs, which the other relays.
    assert_eq!(report.messages["HELLO"].transmissions, 80);
    assert_eq!(report.messages["TC"].originated, 16);
    assert_eq!(report.messages["TC"].transmissions, 32);
    // A TC has a message header, an ANSN and two addresses.
    assert_eq!(report.topology_bytes, 32 * (12 + 4 + 2 * 4));
    assert_eq!(report.links, 3);
    assert_eq!(report.shortest_pairs, 12);
    assert_eq!(report.routes, 3.0);
    assert_eq!(report.delivery, Some(1.0));
    assert_eq!(report.stretch, Some(1.0));
    assert!((1.0..=3.0).contains(&report.delay_ms.unwrap()));
    expect!["converged Some(4.1), control 112 packets 3456 bytes, topology 768 bytes, delivered 270/270, delay Some(2.0), lost {}"].assert_eq(&summary(&report));
}

#[test]
fn a_packet_with_no_route_is_lost_and_a_mesh_with_no_relay_never_converges() {
    let report = run("chain:6", &[("routing.willingness", "0")], 1);
    assert_eq!(report.converged_s, None);
    assert_eq!(report.reachable_pairs, 10);
    assert_eq!(report.connected_pairs, 30);
    assert!(report.delivered < report.sent);
    assert_eq!(report.lost[&Loss::NoRoute], report.sent - report.delivered);
    expect!["converged None, control 54 packets 1656 bytes, topology 0 bytes, delivered 108/270, delay Some(1.0), lost {NoRoute: 162}"].assert_eq(&summary(&report));
}

#[test]
fn link_qualities_steer_routes_and_lose_packets_only_when_asked() {
    let triangle = r#"{
        "nodes": [{"id": 1}, {"id": 2}, {"id": 3}],
        "links": [
            {"source": 1, "target": 2},
            {"source": 2, "target": 3},
            {"source": 3, "target": 1, "properties": {"source_tq": 0.6, "target_tq": 0.6}}
        ]
    }"#;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, triangle).unwrap();
    let path = file.path().to_str().unwrap();
    let run_with = |metric, lossy| run(path, &[("routing.metric", metric), ("lossy", lossy)], 1);

    assert_eq!(run_with("quality", "false").shortest_pairs, 4);
    assert_eq!(run_with("hops", "false").shortest_pairs, 6);
    assert_eq!(run_with("hops", "false").delivery, Some(1.0));
    assert_eq!(run_with("quality", "true").delivery, Some(1.0));
    let over_the_lossy_link = run_with("hops", "true");
    assert!(over_the_lossy_link.delivery < Some(0.95));
    expect!["converged Some(0.1), control 27 packets 864 bytes, topology 0 bytes, delivered 196/270, delay Some(1.0), lost {Link: 74}"].assert_eq(&summary(&over_the_lossy_link));
}

#[test]
fn a_seed_decides_a_radio_run() {
    let mut figures = String::new();
    for name in ["olsr", "mprdv"] {
        let keys = [("duration", "30s"), ("flows.start_within", "5s")];
        let run_with = |seed| run(&example_scenario(name), &keys, seed);
        let first = run_with(1);
        assert!(first.delivery > Some(0.5), "{name}: {:?}", first.delivery);
        assert_eq!(first, run_with(1));
        assert_ne!(first, run_with(2));
        writeln!(figures, "{name}: {}", summary(&first)).unwrap();
    }
    expect![[r#"
        olsr: converged None, control 2186 packets 149040 bytes, topology 91132 bytes, delivered 3017/3612, delay Some(113.11164296353994), lost {NoRoute: 123, Link: 443, QueueFull: 29}
        mprdv: converged None, control 2565 packets 121168 bytes, topology 25988 bytes, delivered 2249/2920, delay Some(283.29595165584703), lost {NoRoute: 671}
    "#]].assert_eq(&figures);
}

#[test]
fn the_other_modes_send_less_topology_than_the_olsr_mode_on_a_large_grid() {
    let topology_bytes = ["reactive", "cluster", "fisheye", "olsr"].map(|mode| {
        let keys = [("routing.mode", mode), ("routing.timers", "rfc"), ("routing.metric", "hops")];
        run("grid:14x14", &keys, 1).topology_bytes
    });
    assert!(topology_bytes.is_sorted());
    expect!["[45056, 2183460, 5545800, 12835764]"].assert_eq(&format!("{topology_bytes:?}"));
}
