//! The routing modes on real agents, and the simulator's commands.

use serde_json::Value;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        fisheye_carries_all_pairs,
        clusters_carry_all_pairs_and_name_their_heads_in_hellos,
        reactive_routing_carries_all_pairs_and_then_forgets_its_routes,
        gateways_and_names_work_in_every_mode,
        nodes_in_modes_that_do_not_mix_say_so,
        the_simulator_repeats_itself_and_writes_routes_and_plots,
        each_study_runs_and_shows_the_direction_of_its_result,
    ]
}

/// Every node of a 5x5 grid pings all 25 addresses.
fn wait_for_all_pairs(lab: &Lab) {
    let ping_all = "for n in $(seq 25); do ping -c1 -W2 10.44.0.$n & all=\"$all $!\"; done; for one in $all; do wait $one; done";
    for node in 1..=25 {
        wait_until(&format!("n{node} reaches all"), || lab.works(node, ping_all));
    }
}

fn carries_all_pairs_before_and_after_a_cut(mode: &str) -> Lab {
    require(&["ping"]);
    let lab = Lab::up(&format!("grid:5x5 --set routing.mode={mode} --set routing.cluster_radius=2"));
    wait_for_all_pairs(&lab);
    // These cuts part the left of the grid from the right, in every row but the last.
    for node in [2, 7, 12, 17] {
        lab.run(&format!("cut n{node} n{}", node + 1));
    }
    wait_for_all_pairs(&lab);
    assert_eq!(lab.ask(1, "status")["mode"], mode);
    lab
}

fn fisheye_carries_all_pairs() {
    carries_all_pairs_before_and_after_a_cut("fisheye");
}

fn clusters_carry_all_pairs_and_name_their_heads_in_hellos() {
    require(&["tshark"]);
    let lab = carries_all_pairs_before_and_after_a_cut("cluster");
    let heads: std::collections::BTreeSet<_> =
        (1..=25).map(|node| lab.ask(node, "status")["clusterhead"].to_string()).collect();
    assert!((2..13).contains(&heads.len()), "{heads:?}");
    lab.sh(1, "tunhop capture -w olsr.pcap --duration 2s");
    assert!(!lab.fields("olsr.pcap", "olsr.link_type == 12", "olsr.origin_addr").is_empty());
}

fn reactive_routing_carries_all_pairs_and_then_forgets_its_routes() {
    let lab = carries_all_pairs_before_and_after_a_cut("reactive");
    wait_until("only neighbours are left", || {
        lab.ask(1, "routes").as_array().unwrap().iter().all(|route| route["hops"] == 1)
    });
}

fn gateways_and_names_work_in_every_mode() {
    require(&["setpriv", "curl", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let _server = net.spawn(3, "busybox httpd -f -p 127.0.0.1:8000 -h www");
    for mode in ["fisheye", "cluster", "reactive"] {
        let flags = format!("--set routing.mode={mode} --set routing.cluster_radius=1");
        let _agents = [
            net.start(1, &format!("{flags} --no-tun --exit auto --proxy 1080")),
            net.start(2, &format!("{flags} --no-tun")),
            net.start(3, &format!("{flags} {EXIT} --expose 8000")),
        ];
        net.wait_for_exit(Some("n3"));
        let fetch = |url: &str| {
            net.client(&format!("curl -sSf --retry 3 --retry-all-errors -x socks5h://127.0.0.1:1080 {url}"))
        };
        assert!(fetch("http://www.example.test/cgi-bin/ip").contains(VIA_N3), "{mode}");
        assert_eq!(fetch("http://n3.mesh.internal:8000"), "hello\n", "{mode}");
    }
}

fn nodes_in_modes_that_do_not_mix_say_so() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    let agents = [lab.agent(1, "tunhop up"), lab.agent(2, "tunhop up --set routing.mode=cluster")];
    agents[0].wait_for_log("n2 has `routing.mode` cluster and this node olsr");
    agents[1].wait_for_log("n1 has `routing.mode` olsr and this node cluster");
    assert!(lab.sh(1, "tunhop status").contains("give both the same"));
    lab.wait_for_ping(1, "10.44.0.2");
}

fn the_simulator_repeats_itself_and_writes_routes_and_plots() {
    let folder = tempfile::tempdir().unwrap();
    let graph = r#"{"nodes": [{"id": "a\"<b>"}, {"id": 2}, {"id": "c"}, {"id": "alone"}],
        "links": [{"source": "a\"<b>", "target": 2}, {"source": 2, "target": "c"}]}"#;
    std::fs::write(folder.path().join("graph.json"), graph).unwrap();
    let run = |arguments: &str| succeed(shell(&format!("tunhop sim run {arguments}")).current_dir(&folder));
    let read = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();

    let report: Value =
        serde_json::from_str(&run("graph.json --json --routes routes --plots plots")).unwrap();
    assert_eq!(report["nodes"], 4);
    assert!(report["topology_bytes"].as_u64().unwrap() < report["control_bytes"].as_u64().unwrap());
    let routes: Value = serde_json::from_str(&read("routes")).unwrap();
    assert_eq!(routes["a\"<b>"]["c"], "2");
    assert_eq!(routes["alone"].as_object().unwrap().len(), 0);
    assert!(read("plots/run-control.svg").contains("<polyline"));
    let seeded = |seed| run(&format!("random:30 --mode cluster --timers rfc --seed {seed}"));
    assert_eq!(seeded(7), seeded(7));
    assert_ne!(seeded(7), seeded(8));

    std::fs::write(folder.path().join("bad.yaml"), "nodes: 5\nradio:\n  rnage: 3\n").unwrap();
    for (arguments, cause) in [
        ("bad.yaml", "bad.yaml:3: unknown key"),
        ("chain:3 --mode fast", "--mode"),
        ("ring:0", "chain:N"),
        ("chain:3 --set radio.range=9", "is for a radio scenario"),
        ("bad.yaml --lossy", "is for a NetJSON file"),
    ] {
        assert!(fail(shell(&format!("tunhop sim run {arguments}")).current_dir(&folder), 2).contains(cause));
    }
}

fn each_study_runs_and_shows_the_direction_of_its_result() {
    // The means of a study, indexed by figure, then by series, then by point.
    let study = |name: &str| {
        let figures = &serde_json::from_str::<Value>(&succeed(&mut shell(&format!(
            "tunhop sim study {name} --quick --seeds 1 --json"
        ))))
        .unwrap()["figures"];
        let mean = |series: &Value| {
            series["points"].as_array().unwrap().iter().map(|point| point["mean"].as_f64().unwrap()).collect()
        };
        let of_figure = |figure: &Value| figure["series"].as_array().unwrap().iter().map(mean).collect();
        figures.as_array().unwrap().iter().map(of_figure).collect::<Vec<Vec<Vec<f64>>>>()
    };
    let flooding = study("flooding");
    assert!(flooding[0][0][1] * 3.0 < flooding[0][2][1]);
    assert_eq!(flooding[1][0], [1.0, 1.0]);
    let by_size = &study("clusters")[0];
    assert!(by_size[0][1] < by_size[1][1]);
    assert!(by_size[0][1] < by_size[2][1]);
    let packets = &study("mprdv")[1];
    assert!(packets[0] < packets[2]);
    assert!(packets[2] < packets[4]);
    assert!(packets[2] < packets[6], "MPRDV sends less than AODV");
    let by_speed = &study("mobility")[0];
    for on_demand in [1, 4, 5] {
        assert!(by_speed[on_demand][0] < by_speed[on_demand][1], "series {on_demand}");
    }
    let by_flows = &study("tcp")[3];
    assert!(by_flows[2][0] < by_flows[2][1], "AODV's overhead grows");
    assert!(by_flows[0][1] < by_flows[0][0] * 1.1, "OLSR's does not");
    let refused = &study("jitter")[1][0];
    assert!(refused[1] < refused[0]);
}
