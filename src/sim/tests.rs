//! Tests of whole runs. A run is deterministic, so the snapshots hold its exact figures.

use std::fmt::Write;

use expect_test::expect;

use super::graph::Graph;
use super::report::Loss;
use super::{Report, Scenario, Trace, World};
use crate::config::{Flag, scenario};

fn load(topology: &str, keys: &[(&str, &str)]) -> Scenario {
    let to_flag =
        |&(key, value): &(&str, &str)| Flag { name: "--set".into(), key: key.into(), value: value.into() };
    let (scenario, _ids) = scenario::load(topology, keys.iter().map(to_flag).collect()).unwrap();
    scenario
}

/// Runs what `tunhop sim run TOPOLOGY --set KEY=VALUE... --seed SEED` runs.
fn run(topology: &str, keys: &[(&str, &str)], seed: u64) -> Report {
    let mut world = World::new(load(topology, keys), seed);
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
        ninux-roma olsr adaptive: converged Some(1.1), control 22260 packets 6968560 bytes, topology 6847004 bytes, delivered 243/270, delay Some(8.333333333333334), lost {NoRoute: 27}
        ninux-roma olsr rfc: converged Some(8.0), control 17849 packets 5525184 bytes, topology 5289852 bytes, delivered 243/270, delay Some(8.333333333333334), lost {NoRoute: 27}
        ninux-roma fisheye adaptive: converged Some(1.4), control 27026 packets 7489764 bytes, topology 7349144 bytes, delivered 243/270, delay Some(8.333333333333334), lost {NoRoute: 27}
        ninux-roma fisheye rfc: converged Some(8.0), control 14392 packets 2841244 bytes, topology 2619948 bytes, delivered 243/270, delay Some(8.333333333333334), lost {NoRoute: 27}
        ninux-roma cluster adaptive: converged Some(7.4), control 25865 packets 4105040 bytes, topology 3948376 bytes, delivered 243/270, delay Some(8.555555555555555), lost {NoRoute: 27}
        ninux-roma cluster rfc: converged Some(21.7), control 11898 packets 1264416 bytes, topology 1053320 bytes, delivered 243/270, delay Some(8.333333333333334), lost {NoRoute: 27}
        freifunk-leipzig olsr adaptive: converged Some(1.2), control 44441 packets 18884408 bytes, topology 18651512 bytes, delivered 270/270, delay Some(8.7), lost {}
        freifunk-leipzig olsr rfc: converged Some(7.0), control 26791 packets 11255380 bytes, topology 10871084 bytes, delivered 270/270, delay Some(8.7), lost {}
        freifunk-leipzig fisheye adaptive: converged Some(1.6), control 43820 packets 15901372 bytes, topology 15670968 bytes, delivered 270/270, delay Some(8.7), lost {}
        freifunk-leipzig fisheye rfc: converged Some(7.0), control 21860 packets 6443312 bytes, topology 6079108 bytes, delivered 270/270, delay Some(8.7), lost {}
        freifunk-leipzig cluster adaptive: converged Some(7.7), control 42306 packets 8643020 bytes, topology 8381448 bytes, delivered 270/270, delay Some(8.803703703703704), lost {}
        freifunk-leipzig cluster rfc: converged Some(21.3), control 17156 packets 2329680 bytes, topology 1983912 bytes, delivered 270/270, delay Some(8.77037037037037), lost {}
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
        olsr adaptive: converged Some(0.1), control 676 packets 151524 bytes, topology 144996 bytes, delivered 270/270, delay Some(3.2), lost {}
        olsr rfc: converged Some(6.6), control 1599 packets 153196 bytes, topology 127716 bytes, delivered 270/270, delay Some(3.2), lost {}
        fisheye adaptive: converged Some(1.1), control 723 packets 145344 bytes, topology 138628 bytes, delivered 270/270, delay Some(3.2), lost {}
        fisheye rfc: converged Some(6.6), control 1460 packets 118160 bytes, topology 93124 bytes, delivered 270/270, delay Some(3.2), lost {}
        cluster adaptive: converged Some(2.1), control 2827 packets 375436 bytes, topology 358772 bytes, delivered 270/270, delay Some(3.325925925925926), lost {}
        cluster rfc: converged Some(18.8), control 1345 packets 109148 bytes, topology 85104 bytes, delivered 270/270, delay Some(3.2), lost {}
        reactive adaptive: converged Some(0.1), control 276 packets 25496 bytes, topology 20808 bytes, delivered 270/270, delay Some(3.9364475037037034), lost {}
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
    expect!["converged None, control 70 packets 7488 bytes, topology 6248 bytes, delivered 108/270, delay Some(1.0), lost {NoRoute: 162}"].assert_eq(&summary(&report));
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
    expect!["converged Some(0.1), control 31 packets 2972 bytes, topology 2344 bytes, delivered 196/270, delay Some(1.0), lost {Link: 74}"].assert_eq(&summary(&over_the_lossy_link));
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
        olsr: converged None, control 2368 packets 179556 bytes, topology 120544 bytes, delivered 3059/3612, delay Some(24.430652715920235), lost {NoRoute: 77, Link: 364, QueueTimeout: 112}
        mprdv: converged None, control 2931 packets 129356 bytes, topology 32548 bytes, delivered 2880/2920, delay Some(490.32733431875005), lost {QueueFull: 2, Unfinished: 38}
    "#]].assert_eq(&figures);
}

#[test]
fn the_other_modes_send_less_topology_than_the_olsr_mode_on_a_large_grid() {
    let topology_bytes = ["reactive", "cluster", "fisheye", "olsr"].map(|mode| {
        let keys = [("routing.mode", mode), ("routing.timers", "rfc"), ("routing.metric", "hops")];
        run("grid:14x14", &keys, 1).topology_bytes
    });
    assert!(topology_bytes.is_sorted());
    expect!["[45056, 2172032, 5654316, 12940248]"].assert_eq(&format!("{topology_bytes:?}"));
}

#[test]
fn default_timers_deliver_as_much_as_the_rfcs_on_a_radio_at_rest_and_moving() {
    let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    std::fs::write(&file, "nodes: 50").unwrap();
    let mut figures = String::new();
    for speed in ["0", "5", "20"] {
        let [default, rfc] = ["adaptive", "rfc"].map(|timers| {
            let keys = [("routing.timers", timers), ("movement.max_speed", speed), ("signing", "true")];
            run(file.path().to_str().unwrap(), &keys, 1)
        });
        assert!(default.delivery.unwrap() >= rfc.delivery.unwrap() - 0.02, "{speed} m/s");
        writeln!(figures, "{speed} m/s: {}\nRFC timers: {}", summary(&default), summary(&rfc)).unwrap();
    }
    expect![[r#"
        0 m/s: converged Some(6.1), control 6090 packets 1244652 bytes, topology 1114228 bytes, delivered 243/270, delay Some(3.103646086419753), lost {NoRoute: 27}
        RFC timers: converged Some(8.2), control 5901 packets 2457344 bytes, topology 2343448 bytes, delivered 243/270, delay Some(3.973665905349794), lost {NoRoute: 27}
        5 m/s: converged None, control 13518 packets 3413896 bytes, topology 3201720 bytes, delivered 270/270, delay Some(5.539492044444444), lost {}
        RFC timers: converged None, control 6401 packets 2752096 bytes, topology 2621676 bytes, delivered 270/270, delay Some(6.751837437037036), lost {}
        20 m/s: converged None, control 14888 packets 4599188 bytes, topology 4285788 bytes, delivered 270/270, delay Some(26.480577385185185), lost {}
        RFC timers: converged None, control 7068 packets 3138672 bytes, topology 2968508 bytes, delivered 269/270, delay Some(11.318098602230483), lost {HopLimit: 1}
    "#]].assert_eq(&figures);
}

#[test]
fn on_a_slow_radio_default_timers_end_right_and_send_less_than_the_rfcs() {
    let keys = [
        ("nodes", "12"),
        ("area.width", "500"),
        ("area.height", "500"),
        ("radio.bit_rate", "16000"),
        ("duration", "900s"),
        ("warm_up", "600s"),
        ("signing", "true"),
        ("flows.count", "0"),
    ];
    let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    std::fs::write(&file, "movement: {max_speed: 0}").unwrap();
    for seed in 1..=5 {
        let [default, rfc] = ["adaptive", "rfc"].map(|timers| {
            run(file.path().to_str().unwrap(), &[&keys[..], &[("routing.timers", timers)]].concat(), seed)
        });
        assert_eq!(default.reachable_pairs, default.connected_pairs, "seed {seed}");
        assert!(default.control_bytes < rfc.control_bytes, "seed {seed}");
    }
}

#[test]
fn the_baselines_seek_routes_along_a_chain_and_send_nothing_unasked() {
    let mut figures = String::new();
    for protocol in ["aodv", "dsr"] {
        let idle = run("chain:8", &[("protocol", protocol), ("flows.count", "0")], 1);
        assert_eq!(idle.control_packets, 0, "{protocol}");
        let report = run("chain:8", &[("protocol", protocol)], 1);
        assert_eq!(report.delivery, Some(1.0), "{protocol}");
        assert_eq!(report.stretch, Some(1.0), "{protocol}");
        assert_eq!(Vec::from_iter(report.messages.keys().copied()), ["RREP", "RREQ"], "{protocol}");
        writeln!(figures, "{protocol}: {}", summary(&report)).unwrap();
    }
    expect![[r#"
        aodv: converged None, control 54 packets 1236 bytes, topology 1236 bytes, delivered 270/270, delay Some(13.497357677777778), lost {}
        dsr: converged None, control 33 packets 978 bytes, topology 978 bytes, delivered 270/270, delay Some(4.040317825925927), lost {}
    "#]].assert_eq(&figures);
}

#[test]
fn the_baselines_mend_broken_routes_and_never_loop() {
    for protocol in ["aodv", "dsr"] {
        for seed in 1..=3 {
            let keys = [
                ("protocol", protocol),
                ("duration", "60s"),
                ("flows.start_within", "5s"),
                ("flows.count", "10"),
            ];
            let report = run(&example_scenario("mprdv"), &keys, seed);
            let case = format!("{protocol}, seed {seed}: {}", summary(&report));
            assert!(report.messages["RERR"].originated > 0, "{case}");
            assert!(report.delivery > Some(0.9), "{case}");
            assert!(!report.lost.contains_key(&Loss::HopLimit), "{case}");
        }
    }
}

#[test]
fn one_tcp_flow_between_neighbors_fills_most_of_the_radio() {
    let keys = [
        ("nodes", "2"),
        ("area.width", "100"),
        ("area.height", "100"),
        ("duration", "20s"),
        ("flows.count", "1"),
        ("flows.start_within", "0s"),
        ("flows.transport", "tcp"),
        ("flows.size", "1000"),
    ];
    let report = run(&example_scenario("olsr"), &keys, 1);
    // In its 10 s the channel carries 2.5 MB, of which preambles, backoffs, headers and ACKs take a third.
    assert!((1_400_000..2_000_000).contains(&report.tcp_bytes.unwrap()), "{:?}", report.tcp_bytes);
    assert_eq!(report.hops, Some(1.0));
}

#[test]
fn a_trace_has_the_packets_and_the_places_of_the_run_with_its_seed() {
    let keys = [("duration", "25s"), ("movement.max_speed", "20")];
    let report = run(&example_scenario("olsr"), &keys, 2);
    let trace = serde_json::to_value(Trace::of(&load(&example_scenario("olsr"), &keys), 2)).unwrap();
    assert_eq!(trace["packets"].as_array().unwrap().len() as u64, report.sent);

    let walks: Vec<Vec<[f64; 3]>> = serde_json::from_value(trace["waypoints"].clone()).unwrap();
    let final_place = |walk: &Vec<[f64; 3]>| {
        let &[from, to] = walk.array_windows().find(|[_, to]| to[0] >= 25.0).unwrap();
        let share = (25.0 - from[0]) / (to[0] - from[0]);
        [1, 2].map(|axis| from[axis] + share * (to[axis] - from[axis]))
    };
    let places = Vec::from_iter(walks.iter().map(final_place));
    assert_eq!(Graph::within_range(&places, 250.0).edges().count(), report.links);
}
